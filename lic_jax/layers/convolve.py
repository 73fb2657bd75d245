"""The one convolution that every layer calls, with a backward pass that suits a CPU.

XLA's own gradients are convolutions with dilated inputs or image-sized kernels, which its CPU
backend runs several times slower than the forward pass. Other platforms keep XLA's.
"""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

Padding = tuple[tuple[int, int], tuple[int, int]]


def convolve(x: Array, kernel: Array, stride: int, padding: Padding) -> Array:
    """Correlates x [B, H, W, I] with kernel [h, w, I, O], in the dtype of x. Stride is 1 or 2."""
    kernel = kernel.astype(x.dtype)
    if kernel.shape[:2] == (1, 1):
        x = x[:, ::stride, ::stride]
        return (x.reshape(-1, x.shape[-1]) @ kernel[0, 0]).reshape(*x.shape[:3], -1)
    return _convolve(x, kernel, stride, padding)


def _native(x: Array, kernel: Array, stride: int, padding: Padding) -> Array:
    numbers = ("NHWC", "HWIO", "NHWC")
    return lax.conv_general_dilated(x, kernel, (stride, stride), padding, dimension_numbers=numbers)


def _window(x: Array, axis: int, start: int, size: int) -> Array:
    """x[start : start + size] along an axis, with zeros where that is outside."""
    widths = [(0, 0, 0)] * x.ndim
    widths[axis] = (-start, start + size - x.shape[axis], 0)
    return lax.pad(x, jnp.zeros((), x.dtype), widths)


def _kernel_gradient(x: Array, g: Array, taps: tuple[int, ...], before: tuple[int, ...]) -> Array:
    """At stride 1, as one matrix product of shifted copies. Each axis shifts the narrower side."""
    inputs, outputs, left, right = x.shape[-1], g.shape[-1], "i", "o"
    for axis, letter, count, pad in zip((2, 1), "wh", taps[::-1], before[::-1], strict=True):
        if x.shape[-1] <= g.shape[-1]:
            x = jnp.concatenate(
                [_window(x, axis, t - pad, g.shape[axis]) for t in range(count)], -1
            )
            left = letter + left
        else:
            g = jnp.concatenate(
                [_window(g, axis, pad - t, x.shape[axis]) for t in range(count)], -1
            )
            right = letter + right
    product = x.reshape(-1, x.shape[-1]).T @ g.reshape(-1, g.shape[-1])
    sizes = {"h": taps[0], "w": taps[1], "i": inputs, "o": outputs}
    return jnp.einsum(f"{left}{right}->hwio", product.reshape([sizes[c] for c in left + right]))


def _unit_stride_gradients(
    x: Array, kernel: Array, g: Array, before: tuple[int, ...]
) -> tuple[Array, Array]:
    rows, columns = (
        (taps - 1 - pad, size - out + pad)
        for taps, pad, size, out in zip(
            kernel.shape, before, x.shape[1:], g.shape[1:], strict=False
        )
    )
    flipped = kernel[::-1, ::-1].swapaxes(2, 3)
    return _native(g, flipped, 1, (rows, columns)), _kernel_gradient(x, g, kernel.shape[:2], before)


def _cpu_gradients(
    stride: int, padding: Padding, x: Array, kernel: Array, g: Array
) -> tuple[Array, Array]:
    before = padding[0][0], padding[1][0]
    if stride == 1:
        return _unit_stride_gradients(x, kernel, g, before)
    # At stride 2, each plane of even or odd rows and columns meets its own taps at stride 1.
    planes, kernel_gradient = [], jnp.zeros_like(kernel)
    for a in (0, 1):
        for b in (0, 1):
            i, j = (a + before[0]) % 2, (b + before[1]) % 2
            pads = (a + before[0]) // 2, (b + before[1]) // 2
            plane, part = _unit_stride_gradients(x[:, a::2, b::2], kernel[i::2, j::2], g, pads)
            planes.append(plane)
            kernel_gradient = kernel_gradient.at[i::2, j::2].set(part)
    rows = [jnp.concatenate(planes[:2], -1), jnp.concatenate(planes[2:], -1)]
    return jnp.stack(rows, axis=2).reshape(x.shape), kernel_gradient


_convolve = jax.custom_vjp(_native, nondiff_argnums=(2, 3))


def _forward(
    x: Array, kernel: Array, stride: int, padding: Padding
) -> tuple[Array, tuple[Array, Array]]:
    return _native(x, kernel, stride, padding), (x, kernel)


# Jitted so that layers of one shape are traced once.
@functools.partial(jax.jit, static_argnums=(0, 1))
def _backward(
    stride: int, padding: Padding, saved: tuple[Array, Array], g: Array
) -> tuple[Array, Array]:
    def native(x: Array, kernel: Array, g: Array) -> tuple[Array, Array]:
        return jax.vjp(functools.partial(_native, stride=stride, padding=padding), x, kernel)[1](g)

    if stride == 2 and any(side % 2 for side in saved[0].shape[1:3]):
        return native(*saved, g)
    cpu = functools.partial(_cpu_gradients, stride, padding)
    return lax.platform_dependent(*saved, g, cpu=cpu, default=native)


_convolve.defvjp(_forward, _backward)
