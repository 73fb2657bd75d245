"""The distribution of each coefficient, given the coarser levels and all that came before it."""

from __future__ import annotations

from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lic_jax.nn.blocks import join
from lic_jax.nn.conv import Conv
from lic_jax.nn.resample import shifts
from lic_jax.pyramid import design
from lic_jax.pyramid.networks import planes


class Known(NamedTuple):
    """A level's quantized bands as planes, in the three forms that the networks read."""

    value: Array
    signed: Array
    magnitude: Array

    @classmethod
    def of(cls, value: Array) -> Known:
        return cls(value, planes.signed(value), planes.magnitude(value))

    def features(self) -> Array:
        """[B, h, w, FEATURES]. The products say how each colour difference follows luma."""
        luma, *colours = jnp.split(self.signed, 3)
        products = [(luma * colour).sum(0, keepdims=True) / 4 for colour in colours]
        return planes.from_planes(self.signed, self.magnitude, *products)


class Logistic(NamedTuple):
    """Its cell around zero is widened, by one amount in an even state and another in an odd one."""

    mean: Array
    scale: Array
    widths: tuple[Array, Array]

    def bits(self, points: Array, odd: Array | np.ndarray) -> Array:
        size, mean = jnp.abs(points), jnp.where(points < 0, -self.mean, self.mean)
        width = jnp.where(odd, self.widths[1], self.widths[0])
        upper = size + jnp.where(odd & (size == 0), 0.5, 1) + width
        lower = jnp.where(size == 0, -upper, jnp.maximum(size - 1, 0.5) + width)
        upper, lower = (upper - mean) / self.scale, (lower - mean) / self.scale
        side = jnp.where(upper + lower > 0, -1, 1)  # The sigmoid is precise only below zero.
        return -jnp.log2(jnp.abs(nn.sigmoid(side * upper) - nn.sigmoid(side * lower)) + 1e-9)


def _history(features: Array) -> Array:
    """A running mean over the rows above, five columns wide."""
    age = np.subtract.outer(*[np.arange(features.shape[1])] * 2) - 1
    weights = np.where(age < 0, 0, (1 - 1 / design.MEMORY) ** np.abs(age)) / (5 * design.MEMORY)
    first, *rest = shifts(features[..., -design.SLOW_FEATURES :], 5, axis=2)
    return jnp.einsum("ij,bjwc->biwc", weights.astype(features.dtype), sum(rest, first))


class Context(nn.Module):
    width: int
    head_width: int

    @nn.compact
    def __call__(self, known: Known, features: Array, low: Array, trunk: Array) -> Logistic:
        """`low` is the low band less its blur, as planes. `trunk` has width + BANDS channels."""
        _, height, width, _ = features.shape
        padded = jnp.pad(features, ((0, 0), (2, 0), (2, 2), (0, 0)))
        near = [padded[:, 2 + i :, 2 + j :][:, :height, :width] for i, j in design.NEIGHBOURS]
        coarse = planes.from_planes(planes.signed(low), planes.magnitude(low)).astype(trunk.dtype)
        first = trunk + Conv(3, trunk.shape[-1], name="low")(coarse)
        first += Conv(1, trunk.shape[-1], name="near")(join(*near, _history(features)))
        # The last channels skip the networks, as a linear prediction of each band.
        hidden, linear = nn.relu(first[..., : self.width]), first[..., self.width :]
        hidden += nn.relu(Conv(1, self.width, name="middle")(hidden))

        outputs = []
        for index, bands in enumerate(design.GROUPS):
            earlier = (features[..., start : start + bands.start] for start in (0, design.BANDS))
            head = Conv(1, self.head_width, name=f"head{index}")(join(hidden, *earlier))
            out = planes.DenseToPlanes(len(bands) * design.OUTPUTS, name=f"out{index}")
            outputs.append(out(nn.relu(head)).reshape(-1, len(bands), *features.shape[:3]))
        offset, log_scale, even, odd, gate, *slopes = jnp.concatenate(outputs, axis=1)

        scale = jnp.exp(log_scale.clip(*design.LOG_SCALES))
        relative = offset + (0.125 + gate / 4) * planes.to_planes(linear)
        mean = relative * (0.5 + jax.lax.stop_gradient(scale))
        for slope, partner in zip(slopes, _partners(known.value), strict=True):
            mean += slope * partner / 4
        return Logistic(mean, scale, (0.5 + nn.soft_sign(even), 0.5 + nn.soft_sign(odd)))


def _partners(value: Array) -> tuple[Array, Array, Array]:
    """For each coefficient: the one to its left, the one above it, and for colour its luma."""
    left, above = shifts(value, 3, axis=3)[0], shifts(value, 3, axis=2)[0]
    return left, above, jnp.concatenate([jnp.zeros_like(value[:3]), value[:3], value[:3]])
