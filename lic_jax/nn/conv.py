"""Convolution layers: plain, masked, sub-pixel and transposed."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array

from lic_jax.entropy.phases import depth_to_space, phase_taps
from lic_jax.errors import LicError
from lic_jax.nn import extent, initializers
from lic_jax.nn.convolve import convolve


@dataclasses.dataclass(frozen=True)
class Style:
    """What a method sets once for all of its layers."""

    gain: float = 1.0  # Kernels start uniform with variance gain / fan-in.
    slope: float = 0.2  # Of the leaky ReLU.
    remat: bool = False  # Blocks recompute their insides in the backward pass.

    def leaky(self, x: Array) -> Array:
        """The leaky ReLU with this style's slope."""
        return nn.leaky_relu(x, self.slope)


class Styled(nn.Module):
    """A Flax module that takes a `style` as a keyword."""

    if TYPE_CHECKING:  # Flax and mypy each know only one way to say this.
        _: dataclasses.KW_ONLY
    style: Style = dataclasses.field(default=Style(), kw_only=True)


class _Weighted(Styled):
    """What all convolutions share: a size x size kernel to `features` channels, and a bias."""

    size: int
    features: int

    def kernel(self, x: Array, features: int) -> Array:
        if self.size % 2 == 0 or x.ndim != 4:
            raise LicError(
                f"{type(self).__name__}(size, features) needs an odd size and [B, H, W, C], "
                f"got {self.size} and {x.shape}"
            )
        fan_in = self.size**2 * x.shape[-1]
        start = initializers.uniform((3 * self.style.gain / fan_in) ** 0.5)
        return self.param("kernel", start, (self.size, self.size, x.shape[-1], features))

    def biased(self, x: Array) -> Array:
        # In float32, since its gradient is a sum over all positions, which bfloat16 would lose.
        return (x + self.param("bias", initializers.zeros, x.shape[-1:])).astype(x.dtype)

    def same(self, x: Array, kernel: Array, stride: int = 1) -> Array:
        """Pads (size - 1) / 2 zeros on every side, unlike "SAME" at stride 2."""
        edge = self.size // 2
        return convolve(extent.mask(x) if edge else x, kernel, stride, ((edge, edge), (edge, edge)))


class Conv(_Weighted):
    """[B, H, W, C] to [B, H / stride, W / stride, features], padded with zeros as in PyTorch."""

    stride: int = 1  # Or 2.
    use_bias: bool = True

    @nn.compact
    def __call__(self, x: Array) -> Array:
        if self.stride not in (1, 2):
            raise LicError(f"the stride of a Conv is 1 or 2, got {self.stride}")
        x = self.same(x, self.kernel(x, self.features), self.stride)
        return self.biased(x) if self.use_bias else x


def causal_mask(size: int) -> np.ndarray:
    """[size, size]: true for the taps that come before the centre in raster order."""
    return (np.arange(size * size) < size * size // 2).reshape(size, size)


class MaskedConv(_Weighted):
    """[B, H, W, C] to [B, H, W, features]. Sees only the rows above and the samples to the left."""

    @nn.compact
    def __call__(self, x: Array) -> Array:
        edge = self.size // 2
        kernel = self.kernel(x, self.features) * causal_mask(self.size)[..., None, None]
        padding = ((edge, 0), (edge, edge))
        return self.biased(convolve(extent.mask(x), kernel[: edge + 1], 1, padding))


class SubpixelConv(_Weighted):
    """[B, H, W, C] to [B, 2 H, 2 W, features]: a wider convolution, then depth-to-space."""

    @nn.compact
    def __call__(self, x: Array) -> Array:
        return depth_to_space(self.biased(self.same(x, self.kernel(x, 4 * self.features))))


class TransposedConv(_Weighted):
    """[B, H, W, C] to [B, 2 H, 2 W, features]: out[n] = sum_j x[j] w[n - 2 j + (size - 1) / 2].

    Each of the four output phases is an ordinary convolution. `lax.conv_transpose` gives the same
    result, but its backward pass is some thirty times slower on a CPU.
    """

    @nn.compact
    def __call__(self, x: Array) -> Array:
        kernel, x = self.kernel(x, self.features), extent.mask(x)
        taps = [phase_taps(self.size, phase) for phase in (0, 1)]
        # Along one axis, each phase's taps of the kernel and its padding.
        axis = [(slice(t[0][1], None, -2), (-t[0][0], t[-1][0])) for t in taps]
        parts = [
            (kernel[rows, columns], (row_padding, column_padding))
            for rows, row_padding in axis
            for columns, column_padding in axis
        ]
        if self.features >= 32:
            phases = jnp.concatenate([convolve(x, part, 1, pad) for part, pad in parts], axis=-1)
        else:  # Too narrow to fill a vector unit four times over: one kernel, with zero taps.
            before, after = (max(pad[side] for _, pad in axis) for side in (0, 1))
            joined = [
                jnp.pad(part, [(before - b, after - a) for b, a in pad] + [(0, 0)] * 2)
                for part, pad in parts
            ]
            phases = convolve(x, jnp.concatenate(joined, -1), 1, ((before, after), (before, after)))
        return self.biased(depth_to_space(phases))
