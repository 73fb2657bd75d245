"""The encoder's network. It moves each coefficient, and prices the points that it could become.

It learns to predict what a choice does to the whole loss: to its own bits, to the bits of all that
it is context for, and to the picture after the decoder's corrections.
"""

from __future__ import annotations

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from lic_jax.nn.conv import Conv, Style
from lic_jax.pyramid import design
from lic_jax.pyramid.networks import planes, trellis, wavelet
from lic_jax.pyramid.networks.context import DeadZoneLogistic, Quantized

_TEMPERATURE = 2.0  # Bits. A candidate that is far dearer than the best needs no exact price.


class Guide(nn.Module):
    """The network that steers the trellis search of one level."""

    width: int  # Channels.
    deep: bool  # Whether it has a second 3x3 convolution.
    dtype: DTypeLike

    @nn.compact
    def __call__(self, detail: Array, parent: Array | None, child: Array | None) -> Array:
        """The prices [PRICES, BANDS, B, h, w] of the planes `detail`.

        `parent` and `child` are the planes of the next coarser and the next finer level.
        """
        _, _, height, width = detail.shape
        own = planes.magnitude(detail)
        coarser = finer = jnp.zeros_like(own)
        if parent is not None:
            coarser = planes.magnitude(parent).repeat(2, 2).repeat(2, 3)[..., :height, :width]
        if child is not None:
            finer = wavelet.blur(planes.magnitude(child))[..., ::2, ::2]
        near = planes.from_planes(planes.signed(detail), own).astype(self.dtype)
        around = planes.from_planes(wavelet.blur(own), coarser, finer).astype(self.dtype)
        hidden = Conv(3, self.width, name="near")(near)
        hidden = nn.relu(hidden + Conv(1, self.width, name="around")(around))
        hidden += nn.relu(Conv(1, self.width, name="middle")(hidden))
        if self.deep:
            inner = nn.relu(Conv(3, self.width // 2, name="inner")(hidden))
            hidden += Conv(1, self.width, style=Style(gain=0.001), name="outer")(inner)
        out = planes.DenseToPlanes(design.PRICES * design.BANDS, name="out")(hidden)
        return as_prices(out.reshape(-1, *detail.shape))


def as_prices(outputs: Array) -> Array:
    """The prices that the network's outputs [PRICES, BANDS, B, h, w] stand for."""
    slopes, starts = np.array(design.PRICE_LINES, np.float32).T.reshape(2, -1, 1, 1, 1, 1)
    return outputs * slopes + starts


def _excess(candidates: trellis.Candidates) -> tuple[Array, Array]:
    """Each candidate's weight, and its cost over the weighted mean."""
    weights = nn.softmax(jax.lax.stop_gradient(candidates.costs) / -_TEMPERATURE, axis=0)
    return weights, candidates.costs - (weights * candidates.costs).sum(0)


def soft_choice(candidates: trellis.Candidates) -> Array:
    """The candidates' mean, with more weight on the cheap ones: a smooth form of the search."""
    return (nn.softmax(candidates.costs / -_TEMPERATURE, axis=0) * candidates.points).sum(0)


def _gradient_only(x: Array) -> Array:
    """Zero, with the gradient of x."""
    return x - jax.lax.stop_gradient(x)


def with_cost_gradient(chosen: Quantized, candidates: trellis.Candidates) -> Quantized:
    """The same values, through which the loss's slopes reach the guide.

    This is the half of `cost_fitting_term` that only the backward pass knows.
    """
    weights, excess = _excess(candidates)
    forms = []
    for form, alternatives in zip(chosen, Quantized.of(candidates.points), strict=True):
        forms.append(form - _gradient_only((weights * excess * (alternatives - form)).sum(0)))
    return Quantized(*forms)


def cost_fitting_term(
    points: Array, candidates: trellis.Candidates, distribution: DeadZoneLogistic
) -> Array:
    """Zero bits per picture, whose gradient fits the candidates' costs to their true ones.

    The fit minimises half the weighted variance of cost - truth. The truth is a candidate's own
    bits, the square of its distance from the chosen point, and the loss's slopes times that
    distance. `with_cost_gradient` adds that last part, which only the backward pass knows.
    """
    weights, excess = _excess(candidates)
    truth = jax.lax.stop_gradient(distribution).bits(candidates.points, trellis.ODD > 0)
    truth += design.BITS_PER_SQUARE * (candidates.points - points) ** 2
    misses = jax.lax.stop_gradient(weights * (excess - truth))
    return _gradient_only((misses * excess).sum((0, 1, 3, 4)))
