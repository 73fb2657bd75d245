"""The encoder's network. It moves each coefficient, and prices the points that it could become.

It learns to predict what a choice does to the whole loss: to its own bits, to the bits of all that
it is context for, and to the picture after the decoder's corrections.
"""

from __future__ import annotations

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lic_jax.nn.conv import Conv
from lic_jax.pyramid import design
from lic_jax.pyramid.networks import planes, trellis, wavelet
from lic_jax.pyramid.networks.context import Known, Logistic

_TEMPERATURE = 2.0  # Bits. A candidate that is far dearer than the best needs no exact price.


class Guide(nn.Module):
    width: int
    dtype: Any

    @nn.compact
    def __call__(self, detail: Array, parent: Array | None, child: Array | None) -> Array:
        """The prices of `trellis.candidates`, from the planes of three levels."""
        _, _, height, width = detail.shape
        own = planes.magnitude(detail)
        above = below = jnp.zeros_like(own)
        if parent is not None:
            above = planes.magnitude(parent).repeat(2, 2).repeat(2, 3)[..., :height, :width]
        if child is not None:
            below = wavelet.blur(planes.magnitude(child))[..., ::2, ::2]
        near = planes.from_planes(planes.signed(detail), own).astype(self.dtype)
        around = planes.from_planes(wavelet.blur(own), above, below).astype(self.dtype)
        hidden = Conv(3, self.width, name="near")(near)
        hidden = nn.relu(hidden + Conv(1, self.width, name="around")(around))
        hidden += nn.relu(Conv(1, self.width, name="middle")(hidden))
        out = planes.DenseToPlanes(design.PRICES * design.BANDS, name="out")(hidden)
        return as_prices(out.reshape(-1, *detail.shape))


def as_prices(outputs: Array) -> Array:
    slopes, starts = np.array(design.PRICE_LINES, np.float32).T.reshape(2, -1, 1, 1, 1, 1)
    return outputs * slopes + starts


def _excess(options: trellis.Candidates) -> tuple[Array, Array]:
    """Each candidate's weight, and its cost over the weighted mean."""
    weights = nn.softmax(jax.lax.stop_gradient(options.costs) / -_TEMPERATURE, axis=0)
    return weights, options.costs - (weights * options.costs).sum(0)


def soft_choice(options: trellis.Candidates) -> Array:
    """The candidates' mean, with more weight on the cheap ones: a smooth form of the search."""
    return (nn.softmax(options.costs / -_TEMPERATURE, axis=0) * options.points).sum(0)


def _gradient_only(x: Array) -> Array:
    return x - jax.lax.stop_gradient(x)


def listening(known: Known, options: trellis.Candidates) -> Known:
    """The same values, through which the loss's slopes reach the guide. See `lesson`."""
    weights, excess = _excess(options)
    forms = zip(known, Known.of(options.points), strict=True)
    return Known(*(v - _gradient_only((weights * excess * (all_ - v)).sum(0)) for v, all_ in forms))


def lesson(points: Array, options: trellis.Candidates, distribution: Logistic) -> Array:
    """Zero bits per picture, whose gradient fits the candidates' costs to their true ones.

    The fit minimises half the weighted variance of cost - truth. The truth is a candidate's own
    bits, the square of its distance from the chosen point, and the loss's slopes times that
    distance. The last part is only known in the backward pass, where `listening` adds it.
    """
    weights, excess = _excess(options)
    truth = jax.lax.stop_gradient(distribution).bits(options.points, trellis.ODD > 0)
    truth += design.BITS_PER_SQUARE * (options.points - points) ** 2
    misses = jax.lax.stop_gradient(weights * (excess - truth))
    return _gradient_only((misses * excess).sum((0, 1, 3, 4)))
