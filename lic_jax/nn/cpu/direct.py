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
    """At stride 1, for too few outputs to fill a vector unit: each tap gets outputs of its own."""
    rows, columns, inputs, outputs = kernel.shape
    if rows == 1 or rows * columns * outputs <= inputs:
        wide = kernel.transpose(2, 0, 1, 3).reshape(inputs, -1)
        parts = (x.reshape(-1, inputs) @ wide).reshape(*x.shape[:3], -1)
        parts = _sum_taps(parts, 1, rows, padding[0])
    else:  # That would take more memory than x, so only each column of taps does.
        wide = kernel.swapaxes(1, 2).reshape(rows, 1, inputs, -1)
        parts = correlate(x, wide, (1, 1), (padding[0], (0, 0)))
    return _sum_taps(parts, 2, columns, padding[1])


def _sum_taps(parts: Array, axis: int, taps: int, padding: tuple[int, int]) -> Array:
    size = parts.shape[axis] + sum(padding) - taps + 1
    first, *rest = (
        window(part, axis, tap - padding[0], size)
        for tap, part in enumerate(jnp.split(parts, taps, axis=-1))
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
