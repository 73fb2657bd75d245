"""Convolution with about half the multiplications, by minimal filtering along the rows.

Lavin and Gray, "Fast Algorithms for Convolutional Neural Networks". Four output rows of a kernel
with three take six one-row convolutions in place of twelve. Transforming the columns as well
saves more products, but on a CPU loses as much in moving data.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from lic_jax.layers import direct
from lic_jax.layers.direct import Padding

_ROWS = 4
_POINTS = (0, 1, -1, 2, -2, 0.5, -0.5)
_MIN_CHANNELS, _MIN_MACS = 48, 400_000_000  # Smaller layers gain less than they cost to compile.


def pays(x: Array, kernel: Array, stride: int) -> bool:
    rows, columns, *channels = kernel.shape
    # A masked kernel is wider than this, and must not let rounding errors in from later rows.
    shape = rows == 5 if stride == 2 else 1 < rows <= 5 and columns <= max(rows, 3)
    macs = x.size // x.shape[-1] * kernel.size // stride**2
    return (
        shape
        and x.dtype == jnp.float32
        and x.shape[1] % (_ROWS * stride) == 0
        and min(channels) >= _MIN_CHANNELS
        and macs >= _MIN_MACS
    )


@functools.cache
def _matrices(taps: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Toom-Cook's transforms of the input, the kernel and the output: one row per product."""
    count = _ROWS + taps - 1

    def powers(degree: int) -> np.ndarray:
        finite = np.array(_POINTS[: count - 1])[:, None] ** np.arange(degree)
        return np.vstack([finite, np.eye(degree)[-1]])

    return np.linalg.inv(powers(count)).T.round(12), powers(taps), powers(_ROWS)


def _mix(weights: np.ndarray, parts: Sequence[Array]) -> Array:
    first, *rest = (float(w) * part for w, part in zip(weights, parts, strict=True) if w)
    return sum(rest, first)


def _inputs(padded: Array, taps: int, height: int, phase: int = 0, stride: int = 1) -> list[Array]:
    matrix, every = _matrices(taps)[0], stride * _ROWS
    starts = range(phase, phase + stride * len(matrix), stride)
    rows = [padded[:, start : start + height - every + 1 : every] for start in starts]
    return [_mix(weights, rows) for weights in matrix]


def correlate(x: Array, kernel: Array, stride: int, padding: Padding) -> Array:
    """As `direct.correlate`, for a padding that leaves 1 / stride of the rows."""
    padded, terms = jnp.pad(x, ((0, 0), padding[0], (0, 0), (0, 0))), []
    for phase in range(stride):  # Even and odd rows meet their own taps.
        taps = kernel[phase::stride]
        inputs = _inputs(padded, len(taps), x.shape[1], phase, stride)
        for part, weights, shares in zip(inputs, *_matrices(len(taps))[1:], strict=True):
            row = _mix(weights, list(taps))[None]
            product = direct.correlate(part, row, (1, stride), ((0, 0), padding[1]))
            terms.append(product[:, :, None] * shares.astype(np.float32)[:, None, None])
    out = sum(terms[1:], terms[0])
    return out.reshape(len(x), -1, *out.shape[3:])


def kernel_gradient(x: Array, g: Array, taps: tuple[int, ...], before: tuple[int, ...]) -> Array:
    """As `direct.kernel_gradient`."""
    _, weights, shares = _matrices(taps[0])
    padded = direct.window(x, 1, -before[0], x.shape[1] + taps[0] - 1)
    rows = [g[:, i::_ROWS] for i in range(_ROWS)]
    parts = [
        direct.kernel_gradient(part, _mix(share, rows), (1, taps[1]), (0, before[1]))[0]
        for part, share in zip(_inputs(padded, taps[0], x.shape[1]), shares, strict=True)
    ]
    return jnp.stack([_mix(column, parts) for column in weights.T])
