"""Convolution and its kernel's gradient, with every product computed."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

Padding = tuple[tuple[int, int], tuple[int, int]]  # (above, below), (left, right)


def correlate(x: Array, kernel: Array, strides: tuple[int, int], padding: Padding) -> Array:
    """XLA's convolution of x [B, H, W, I] with kernel [h, w, I, O]."""
    numbers = ("NHWC", "HWIO", "NHWC")
    return lax.conv_general_dilated(x, kernel, strides, padding, dimension_numbers=numbers)


def window(x: Array, axis: int, start: int, size: int) -> Array:
    """x[start : start + size] along an axis, with zeros where that is outside."""
    widths = [(0, 0, 0)] * x.ndim
    widths[axis] = (-start, start + size - x.shape[axis], 0)
    return lax.pad(x, jnp.zeros((), x.dtype), widths)


def kernel_gradient(x: Array, g: Array, taps: tuple[int, ...], before: tuple[int, ...]) -> Array:
    """The gradient [*taps, I, O] of a kernel at stride 1, from the input x and the output's, g.

    It is one matrix product of shifted copies, and each axis shifts the side with fewer channels.
    `before` is the padding above and to the left.
    """
    inputs, outputs = x.shape[-1], g.shape[-1]
    left, right = "i", "o"  # What the channels of x and of g stand for, as axes of the kernel.
    for axis, letter, count, pad in zip((2, 1), "wh", taps[::-1], before[::-1], strict=True):
        if x.shape[-1] <= g.shape[-1]:
            x = jnp.concatenate([window(x, axis, t - pad, g.shape[axis]) for t in range(count)], -1)
            left = letter + left
        else:
            g = jnp.concatenate([window(g, axis, pad - t, x.shape[axis]) for t in range(count)], -1)
            right = letter + right
    product = x.reshape(-1, x.shape[-1]).T @ g.reshape(-1, g.shape[-1])
    sizes = {"h": taps[0], "w": taps[1], "i": inputs, "o": outputs}
    return jnp.einsum(f"{left}{right}->hwio", product.reshape([sizes[c] for c in left + right]))
