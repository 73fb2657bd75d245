"""The one convolution that every layer calls, with forms of its own for a CPU.

XLA's own gradients are convolutions with dilated inputs or image-sized kernels, which its CPU
backend runs several times slower than the forward pass. Other platforms keep XLA's.
"""

from __future__ import annotations

import contextlib
import contextvars
import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import Array, lax

from lic_jax.nn.cpu import direct, winograd
from lic_jax.nn.cpu.direct import Padding

_plain = contextvars.ContextVar("plain", default=False)


@contextlib.contextmanager
def plain() -> Iterator[None]:
    """What is traced in here has XLA's own convolutions, for code that reads the program."""
    token = _plain.set(True)
    try:
        yield
    finally:
        _plain.reset(token)


def convolve(x: Array, kernel: Array, stride: int, padding: Padding) -> Array:
    """Correlates x [B, H, W, I] with kernel [h, w, I, O], in the dtype of x. Stride is 1 or 2."""
    kernel = kernel.astype(x.dtype)
    if kernel.shape[:2] == (1, 1):
        x = x[:, ::stride, ::stride]
        return (x.reshape(-1, x.shape[-1]) @ kernel[0, 0]).reshape(*x.shape[:3], -1)
    return (_by_xla if _plain.get() else _convolve)(x, kernel, stride, padding)


def _by_xla(x: Array, kernel: Array, stride: int, padding: Padding) -> Array:
    return direct.correlate(x, kernel, (stride, stride), padding)


def _on_cpu(x: Array, kernel: Array, stride: int, padding: Padding) -> Array:
    if winograd.pays(x, kernel, stride) and sum(padding[0]) == len(kernel) - 1:
        return winograd.correlate(x, kernel, stride, padding)
    return _by_xla(x, kernel, stride, padding)


# This and `_backward` are jitted so that layers of one shape are traced once.
@functools.partial(jax.jit, static_argnums=(2, 3))
def _by_platform(x: Array, kernel: Array, stride: int, padding: Padding) -> Array:
    cpu, by_xla = (functools.partial(f, stride=stride, padding=padding) for f in (_on_cpu, _by_xla))
    return lax.platform_dependent(x, kernel, cpu=cpu, default=by_xla)


def _primal(x: Array, kernel: Array, stride: int, padding: Padding) -> Array:
    form = _by_platform if winograd.pays(x, kernel, stride) else _by_xla
    return form(x, kernel, stride, padding)


def _unit_stride_gradients(
    x: Array, kernel: Array, g: Array, before: tuple[int, ...]
) -> tuple[Array, Array]:
    """The gradients of x and of the kernel, from the output's, g.

    `before` is the padding above and to the left.
    """
    if winograd.pays_backward(x, kernel, g):
        return winograd.gradients(x, kernel, g, before)
    rows, columns = (
        (taps - 1 - pad, size - out + pad)
        for taps, pad, size, out in zip(
            kernel.shape, before, x.shape[1:], g.shape[1:], strict=False
        )
    )
    flipped = kernel[::-1, ::-1].swapaxes(2, 3)
    kernel_gradient = direct.kernel_gradient(x, g, kernel.shape[:2], before)
    return _on_cpu(g, flipped, 1, (rows, columns)), kernel_gradient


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


_convolve = jax.custom_vjp(_primal, nondiff_argnums=(2, 3))


def _forward(
    x: Array, kernel: Array, stride: int, padding: Padding
) -> tuple[Array, tuple[Array, Array]]:
    return _primal(x, kernel, stride, padding), (x, kernel)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _backward(
    stride: int, padding: Padding, saved: tuple[Array, Array], g: Array
) -> tuple[Array, Array]:
    def by_xla(x: Array, kernel: Array, g: Array) -> tuple[Array, Array]:
        return jax.vjp(functools.partial(_by_xla, stride=stride, padding=padding), x, kernel)[1](g)

    if stride == 2 and any(side % 2 for side in saved[0].shape[1:3]):
        return by_xla(*saved, g)
    cpu = functools.partial(_cpu_gradients, stride, padding)
    return lax.platform_dependent(*saved, g, cpu=cpu, default=by_xla)


_convolve.defvjp(_forward, _backward)
