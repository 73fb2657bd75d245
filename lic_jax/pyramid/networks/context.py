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

_FIRST_SCALE = 128.0  # Of the low band.


class Quantized(NamedTuple):
    """A level's quantized bands as planes, in the three forms that the networks read."""

    value: Array  # [BANDS, B, h, w]
    signed: Array  # sign(value) x magnitude
    magnitude: Array  # log2(1 + |value|)

    @classmethod
    def of(cls, value: Array) -> Quantized:
        """All three forms of these points."""
        return cls(value, planes.signed(value), planes.magnitude(value))

    def features(self) -> Array:
        """What contexts read, [B, h, w, FEATURES]: both logarithms, and two products.

        The products say how each colour difference follows luma.
        """
        luma, *colours = jnp.split(self.signed, 3)
        products = [(luma * colour).sum(0, keepdims=True) / 4 for colour in colours]
        return planes.from_planes(self.signed, self.magnitude, *products)


class DeadZoneLogistic(NamedTuple):
    """The distribution of points: a logistic whose bin around zero is widened."""

    mean: Array
    scale: Array
    widths: tuple[Array, Array]  # What the dead zone adds, in an even and in an odd state.

    def bits(self, points: Array, odd: Array | np.ndarray) -> Array:
        """The cost of each point, given whether its trellis state is odd."""
        size, mean = jnp.abs(points), jnp.where(points < 0, -self.mean, self.mean)
        width = jnp.where(odd, self.widths[1], self.widths[0])
        upper = size + jnp.where(odd & (size == 0), 0.5, 1) + width
        lower = jnp.where(size == 0, -upper, jnp.maximum(size - 1, 0.5) + width)
        upper, lower = (upper - mean) / self.scale, (lower - mean) / self.scale
        side = jnp.where(upper + lower > 0, -1, 1)  # The sigmoid is precise only below zero.
        return -jnp.log2(jnp.abs(nn.sigmoid(side * upper) - nn.sigmoid(side * lower)) + 1e-9)


def _slow_features(features: Array) -> Array:
    """A running mean over the rows above, five columns wide."""
    rows = np.arange(features.shape[1])
    age = rows[:, None] - rows - 1
    weights = np.where(age < 0, 0, (1 - 1 / design.MEMORY) ** np.abs(age)) / (5 * design.MEMORY)
    first, *rest = shifts(features[..., -design.SLOW_FEATURES :], 5, axis=2)
    return jnp.einsum("ij,bjwc->biwc", weights.astype(features.dtype), sum(rest, first))


class Context(nn.Module):
    """The autoregressive network that gives a level's points their distribution."""

    width: int  # Channels of the layers that all bands share,
    head_width: int  # and of each group's own.

    @nn.compact
    def __call__(
        self, quantized: Quantized, features: Array, low: Array, prior: Array
    ) -> DeadZoneLogistic:
        """The distribution, as planes, of `quantized`, whose `features` these are.

        `low` is the low band less its blur, as planes. `prior` is what the trunk says about each
        position, [B, h, w, width + BANDS].
        """
        _, height, width, _ = features.shape
        padded = jnp.pad(features, ((0, 0), (2, 0), (2, 2), (0, 0)))
        near = [padded[:, 2 + i :, 2 + j :][:, :height, :width] for i, j in design.NEIGHBOURS]
        coarse = planes.from_planes(planes.signed(low), planes.magnitude(low)).astype(prior.dtype)
        first = prior + Conv(3, prior.shape[-1], name="low")(coarse)
        first += Conv(1, prior.shape[-1], name="near")(join(*near, _slow_features(features)))
        # The last channels skip the networks, as a linear prediction of each band.
        hidden, linear = nn.relu(first[..., : self.width]), first[..., self.width :]
        hidden += nn.relu(Conv(1, self.width, name="middle")(hidden))

        outputs = []
        for index, bands in enumerate(design.GROUPS):
            signed = features[..., : bands.start]  # Of the earlier groups.
            magnitude = features[..., design.BANDS : design.BANDS + bands.start]
            head = Conv(1, self.head_width, name=f"head{index}")(join(hidden, signed, magnitude))
            out = planes.DenseToPlanes(len(bands) * design.OUTPUTS, name=f"out{index}")
            outputs.append(out(nn.relu(head)).reshape(-1, len(bands), *features.shape[:3]))
        offset, log_scale, even, odd, gate, *slopes = jnp.concatenate(outputs, axis=1)

        scale = jnp.exp(log_scale.clip(*design.LOG_SCALES))
        relative = offset + (0.125 + gate / 4) * planes.to_planes(linear)
        mean = relative * (0.5 + jax.lax.stop_gradient(scale))
        for slope, predictor in zip(slopes, _predictors(quantized.value), strict=True):
            mean += slope * predictor / 4
        return DeadZoneLogistic(mean, scale, (0.5 + nn.soft_sign(even), 0.5 + nn.soft_sign(odd)))


def _predictors(value: Array) -> tuple[Array, Array, Array]:
    """For each coefficient: the one to its left, the one above it, and for colour its luma."""
    left, above = shifts(value, 3, axis=3)[0], shifts(value, 3, axis=2)[0]
    return left, above, jnp.concatenate([jnp.zeros_like(value[:3]), value[:3], value[:3]])


def low_band_bits(points: Array) -> Array:
    """The cost of each point of the low band [3, B, h, w], whose code has no weights."""
    above = jnp.pad(points[..., :-1, :1], ((0, 0), (0, 0), (1, 0), (0, 0)))
    mean = jnp.concatenate([above, points[..., :-1]], axis=-1)
    misses = jnp.abs(points - mean).reshape(*points.shape[:2], -1)

    def adapt(scale: Array, miss: Array) -> tuple[Array, Array]:
        return (scale + 1.5 * miss + 1) / 2, scale

    first = jnp.full(points.shape[:2], _FIRST_SCALE)
    scales = jax.lax.scan(adapt, first, jnp.moveaxis(misses, -1, 0))[1]
    scale, zero = jnp.moveaxis(scales, 0, -1).reshape(points.shape), jnp.zeros(())
    return DeadZoneLogistic(mean, scale, (zero, zero)).bits(points, zero > 0)
