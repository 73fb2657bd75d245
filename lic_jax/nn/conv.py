"""Convolution layers: plain, masked, sub-pixel and transposed."""

from __future__ import annotations

import dataclasses

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array

from lic_jax.nn import extent, initializers
from lic_jax.nn.convolve import convolve
from lic_jax.nn.resample import depth_to_space


@dataclasses.dataclass(frozen=True)
class Style:
    """What a method sets once for all of its layers."""

    gain: float = 1.0  # Kernels start uniform with variance gain / fan-in.
    slope: float = 0.2  # Of the leaky ReLU.
    remat: bool = False  # Blocks recompute their insides in the backward pass.

    def leaky(self, x: Array) -> Array:
        return nn.leaky_relu(x, self.slope)


class _Weighted(nn.Module):
    style: Style
    size: int
    features: int

    def kernel(self, x: Array, features: int) -> Array:
        start = initializers.uniform((3 * self.style.gain / (self.size**2 * x.shape[-1])) ** 0.5)
        return self.param("kernel", start, (self.size, self.size, x.shape[-1], features))

    def biased(self, x: Array) -> Array:
        # In float32, since its gradient is a sum over all positions, which bfloat16 would lose.
        return (x + self.param("bias", initializers.zeros, x.shape[-1:])).astype(x.dtype)

    def same(self, x: Array, kernel: Array, stride: int = 1) -> Array:
        """Pads (size - 1) / 2 zeros on every side, unlike "SAME" at stride 2."""
        edge = self.size // 2
        return convolve(extent.mask(x) if edge else x, kernel, stride, ((edge, edge), (edge, edge)))


class Conv(_Weighted):
    stride: int = 1
    use_bias: bool = True

    @nn.compact
    def __call__(self, x: Array) -> Array:
        x = self.same(x, self.kernel(x, self.features), self.stride)
        return self.biased(x) if self.use_bias else x


def causal_mask(size: int) -> np.ndarray:
    """[size, size]: true for the taps that come before the centre in raster order."""
    return (np.arange(size * size) < size * size // 2).reshape(size, size)


class MaskedConv(_Weighted):
    """Sees only the rows above and the samples to the left."""

    @nn.compact
    def __call__(self, x: Array) -> Array:
        edge = self.size // 2
        kernel = self.kernel(x, self.features) * causal_mask(self.size)[..., None, None]
        padding = ((edge, 0), (edge, edge))
        return self.biased(convolve(extent.mask(x), kernel[: edge + 1], 1, padding))


class SubpixelConv(_Weighted):
    """Doubles both sides: a convolution to four times the channels, then depth-to-space."""

    @nn.compact
    def __call__(self, x: Array) -> Array:
        return depth_to_space(self.biased(self.same(x, self.kernel(x, 4 * self.features))))


def phase_taps(size: int, phase: int) -> list[tuple[int, int]]:
    """The (input offset, kernel index) pairs that make output 2 j + phase of a transposed conv."""
    pairs = ((offset, phase + size // 2 - 2 * offset) for offset in range(-size, size))
    return [(offset, index) for offset, index in pairs if 0 <= index < size]


class TransposedConv(_Weighted):
    """Doubles both sides: out[n] = sum_j x[j] w[n - 2 j + (size - 1) / 2] along each axis.

    Each of the four output phases is an ordinary convolution. `lax.conv_transpose` gives the same
    result, but its backward pass is some thirty times slower on a CPU.
    """

    @nn.compact
    def __call__(self, x: Array) -> Array:
        kernel, x = self.kernel(x, self.features), extent.mask(x)
        taps = [phase_taps(self.size, phase) for phase in (0, 1)]
        parts = [
            (
                kernel[rows[0][1] :: -2, columns[0][1] :: -2],
                ((-rows[0][0], rows[-1][0]), (-columns[0][0], columns[-1][0])),
            )
            for rows in taps
            for columns in taps
        ]
        if self.features >= 32:
            phases = jnp.concatenate([convolve(x, part, 1, pad) for part, pad in parts], axis=-1)
        else:  # Too narrow to fill a vector unit four times over: one kernel, with zero taps.
            before, after = max(-t[0][0] for t in taps), max(t[-1][0] for t in taps)
            joined = [
                jnp.pad(part, [(before - b, after - a) for b, a in pad] + [(0, 0)] * 2)
                for part, pad in parts
            ]
            phases = convolve(x, jnp.concatenate(joined, -1), 1, ((before, after), (before, after)))
        return self.biased(depth_to_space(phases))
