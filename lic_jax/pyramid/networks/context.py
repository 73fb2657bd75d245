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
        # The difference of two sigmoids, as a product that is precise in both tails. Mirroring one
        # tail would not do: at a mean near 0, XLA's copies of that choice can disagree.
        mass = nn.sigmoid((upper - mean) / self.scale) * nn.sigmoid((mean - lower) / self.scale)
        return -jnp.log2(mass * (1 - jnp.exp((lower - upper) / self.scale)) + 1e-9)


def _running_mean(x: Array, memory: int) -> Array:
    """Of [B, h, w, C] over the rows above, five columns wide. `memory` is its time constant."""
    rows = np.arange(x.shape[1])
    age = rows[:, None] - rows - 1
    weights = np.where(age < 0, 0, (1 - 1 / memory) ** np.abs(age)) / (5 * memory)
    first, *rest = shifts(x, 5, axis=2)
    return jnp.einsum("ij,bjwc->biwc", weights.astype(x.dtype), sum(rest, first))


def _correlations(signed: Array) -> Array:
    """How luma's bands have lately followed their neighbours, [B, h, w, len(PAIRS)].

    It tells the direction of a texture. A ReLU network is poor at forming such products itself.
    """
    _, _, height, width = signed.shape
    luma = jnp.pad(jax.lax.stop_gradient(signed[:3]), ((0, 0), (0, 0), (1, 0), (1, 1)))
    products = [
        luma[band, :, 1:, 1:-1] * luma[other, :, 1 + i :, 1 + j :][:, :height, :width] / 2
        for band, other, i, j in design.PAIRS
    ]
    means = _running_mean(planes.from_planes(jnp.stack(products)), design.PAIR_MEMORY)
    return 4 * nn.soft_sign(means)


class Context(nn.Module):
    """The autoregressive network that gives a level's points their distribution."""

    width: int  # Channels of the layers that all bands share,
    head_width: int  # and of each group's own.
    correlations: bool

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
        slow = [_running_mean(features[..., -design.SLOW_FEATURES :], design.MEMORY)]
        if self.correlations:
            slow.append(_correlations(quantized.signed).astype(features.dtype))
        first += Conv(1, prior.shape[-1], name="near")(join(*near, *slow))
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
        # The gradient of plain unpacking would pad each part to the size of all.
        offset, log_scale, even, odd, gate, *slopes = jnp.unstack(jnp.concatenate(outputs, axis=1))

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


def without_skipped(bits: Array, points: Array) -> Array:
    """The planes of bits, with 0 for each colour of a strip that a file leaves out."""
    _, batch, height, width = points.shape
    if width < design.LEAST_TO_SKIP:
        return bits
    padded = jnp.pad(points[3:] != 0, ((0, 0), (0, 0), (0, -height % design.STRIP), (0, 0)))
    present = padded.reshape(2, 3, batch, -1, design.STRIP * width).any((1, 4))
    by_row = present.repeat(3, 0).repeat(design.STRIP, 2)[..., :height, None]
    return jnp.concatenate([bits[:3], jnp.where(by_row, bits[3:], 0)])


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
