"""The one convolution that every layer calls."""

from __future__ import annotations

from jax import Array, lax

Padding = tuple[tuple[int, int], tuple[int, int]]


def convolve(x: Array, kernel: Array, stride: int, padding: Padding) -> Array:
    """Correlates x [B, H, W, I] with kernel [h, w, I, O], in the dtype of x."""
    kernel = kernel.astype(x.dtype)
    if kernel.shape[:2] == (1, 1):
        x = x[:, ::stride, ::stride]
        return (x.reshape(-1, x.shape[-1]) @ kernel[0, 0]).reshape(*x.shape[:3], -1)
    return lax.conv_general_dilated(
        x, kernel, (stride, stride), padding, dimension_numbers=("NHWC", "HWIO", "NHWC")
    )
