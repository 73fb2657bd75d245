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


def correlate_narrow(x: Array, kernel: Array, padding: Padding) -> Array:
    """At stride 1, for too few outputs to fill a vector unit: each column of taps gets its own."""
    rows, columns, inputs, outputs = kernel.shape
    wide = kernel.swapaxes(1, 2).reshape(rows, 1, inputs, -1)
    parts = correlate(x, wide, (1, 1), (padding[0], (0, 0)))
    width = x.shape[2] + sum(padding[1]) - columns + 1
    first, *rest = (
        window(parts[..., t * outputs : (t + 1) * outputs], 2, t - padding[1][0], width)
        for t in range(columns)
    )
    return sum(rest, first)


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
