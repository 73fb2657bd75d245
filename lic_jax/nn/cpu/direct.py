"""Convolution and its kernel's gradient, with every product computed."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

Padding = tuple[tuple[int, int], tuple[int, int]]


def correlate(x: Array, kernel: Array, strides: tuple[int, int], padding: Padding) -> Array:
    numbers = ("NHWC", "HWIO", "NHWC")
    return lax.conv_general_dilated(x, kernel, strides, padding, dimension_numbers=numbers)


def window(x: Array, axis: int, start: int, size: int) -> Array:
    """x[start : start + size] along an axis, with zeros where that is outside."""
    widths = [(0, 0, 0)] * x.ndim
    widths[axis] = (-start, start + size - x.shape[axis], 0)
    return lax.pad(x, jnp.zeros((), x.dtype), widths)


def kernel_gradient(x: Array, g: Array, taps: tuple[int, ...], before: tuple[int, ...]) -> Array:
    """At stride 1, as one matrix product of shifted copies. Each axis shifts the narrower side."""
    inputs, outputs, left, right = x.shape[-1], g.shape[-1], "i", "o"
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
