"""Convolution with about half the multiplications, by minimal filtering along the rows.

Lavin and Gray, "Fast Algorithms for Convolutional Neural Networks". Four output rows of a kernel
with three take six one-row convolutions in place of twelve. Transforming the columns as well
saves more products, but moves more data. That pays only in the backward pass, whose two gradients
share the transform.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lic_jax.nn.cpu import direct
from lic_jax.nn.cpu.direct import Padding

_ROWS = 4  # Of the output, that are computed together.
_POINTS = (0, 1, -1, 2, -2, 0.5, -0.5)  # Where the polynomials are evaluated.
_MIN_CHANNELS, _MIN_MACS = 32, 300_000_000  # Smaller layers gain less than they cost to compile.
_MIN_BACKWARD_TILES = 64
_BAND_SIZE = 1 << 21  # The transformed parts take four times the input, so large ones go in bands.


def pays(x: Array, kernel: Array, stride: int) -> bool:
    """Whether `correlate` can run this layer, and faster than XLA."""
    rows, columns, *channels = kernel.shape
    # A masked kernel is wider than this, and must not let rounding errors in from later rows.
    suits = rows == 5 if stride == 2 else 1 < rows <= 5 and columns <= max(rows, 3)
    macs = x.size // x.shape[-1] * kernel.size // stride**2
    return (
        suits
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
    """The weighted sum of the parts, without those whose weight is zero."""
    first, *rest = (float(w) * part for w, part in zip(weights, parts, strict=True) if w)
    return sum(rest, first)


def _band(padded: Array, kernel: Array, stride: int, columns: tuple[int, int]) -> Array:
    """The correlation of rows that bring their own padding above and below."""
    height, every = padded.shape[1] - len(kernel) + 1, stride * _ROWS
    terms = []
    for phase in range(stride):  # Even and odd rows meet their own taps.
        taps = kernel[phase::stride]
        starts = range(phase, phase + stride * (_ROWS + len(taps) - 1), stride)
        rows = [padded[:, start : start + height - every + 1 : every] for start in starts]
        for of_rows, of_taps, shares in zip(*_matrices(len(taps)), strict=True):
            part, row = _mix(of_rows, rows), _mix(of_taps, list(taps))[None]
            product = direct.correlate(part, row, (1, stride), ((0, 0), columns))
            terms.append(product[:, :, None] * shares.astype(np.float32)[:, None, None])
    out = sum(terms[1:], terms[0])
    return out.reshape(len(padded), -1, *out.shape[3:])


def correlate(x: Array, kernel: Array, stride: int, padding: Padding) -> Array:
    """As `direct.correlate`, for a padding that leaves 1 / stride of the rows."""
    (above, below), height, every = padding[0], x.shape[1], stride * _ROWS
    if x.size <= 4 * _BAND_SIZE:
        return _band(jnp.pad(x, ((0, 0), padding[0], (0, 0), (0, 0))), kernel, stride, padding[1])
    most = max(_BAND_SIZE * height // x.size, every)
    count = max(rows for rows in range(every, most + 1, every) if height % rows == 0)

    def add_band(index: Array, out: Array) -> Array:
        rows = index * count + jnp.arange(-above, count + below)
        inside = ((rows >= 0) & (rows < height))[:, None, None]
        band = _band(jnp.where(inside, x.take(rows, 1, mode="clip"), 0), kernel, stride, padding[1])
        return lax.dynamic_update_slice_in_dim(out, band, index * (count // stride), 1)

    width = (x.shape[2] + sum(padding[1]) - kernel.shape[1]) // stride + 1
    # Not zeros: XLA would allocate a constant for every layer at once, at the program's start.
    out = jnp.full((len(x), height // stride, width, kernel.shape[-1]), x[0, 0, 0, 0])
    return lax.fori_loop(0, height // count, add_band, out)


def pays_backward(x: Array, kernel: Array, g: Array) -> bool:
    """Whether `gradients` can run this layer, and faster than the direct form."""
    rows, columns, *channels = kernel.shape
    return (
        1 < rows <= 5
        and 1 < columns <= max(rows, 3)
        and x.dtype == jnp.float32
        and x.shape[:3] == g.shape[:3]
        and x.shape[1] % _ROWS == x.shape[2] % _ROWS == 0
        and min(channels) >= _MIN_CHANNELS
        and x.size // x.shape[-1] >= _MIN_BACKWARD_TILES * _ROWS**2
    )


def _tiles(x: Array, sizes: Sequence[int], before: Sequence[int]) -> Array:
    """[place in a tile, tile x channel], for overlapping tiles that start every `_ROWS` samples."""
    batch, height, width, channels = x.shape
    rows, columns = (
        jnp.arange(size)[:, None] + jnp.arange(0, side, _ROWS) - pad
        for size, side, pad in zip(sizes, (height, width), before, strict=True)
    )
    rows, columns = rows[:, None, None, :, None], columns[:, None, None, :]
    index = (jnp.arange(batch)[:, None, None] * height + rows) * width + columns
    inside = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
    taken = x.reshape(-1, channels).take(index.ravel(), axis=0, mode="clip")
    kept = jnp.where(jnp.broadcast_to(inside, index.shape).reshape(-1, 1), taken, 0)
    return kept.reshape(sizes[0] * sizes[1], -1)


def gradients(x: Array, kernel: Array, g: Array, before: Sequence[int]) -> tuple[Array, Array]:
    """The gradients of x and of the kernel at stride 1, from one transform of the output's, g.

    `before` is the padding above and to the left.
    """
    batch, height, width, inputs = x.shape
    taps, outputs = kernel.shape[:2], kernel.shape[3]
    of_tiles, of_taps, of_blocks = (
        jnp.asarray(np.kron(*pair), jnp.float32) for pair in zip(*map(_matrices, taps), strict=True)
    )
    count = len(of_tiles)
    after = [size - 1 - pad for size, pad in zip(taps, before, strict=True)]
    tiles = of_tiles @ _tiles(g, [_ROWS + size - 1 for size in taps], after)
    tiles = tiles.reshape(count, -1, outputs)
    of_taps = of_taps[:, ::-1]  # Both gradients meet the kernel turned by half.

    # The gradient of x: the transformed g times the transformed kernel, transformed back.
    weights = (of_taps @ kernel.reshape(-1, inputs * outputs)).reshape(count, inputs, outputs)
    blocks = of_blocks.T @ jnp.einsum("npo,nio->npi", tiles, weights).reshape(count, -1)
    blocks = blocks.reshape(_ROWS, _ROWS, batch * height // _ROWS, width // _ROWS, inputs)
    x_gradient = blocks.transpose(2, 0, 3, 1, 4).reshape(x.shape)

    # That of the kernel: the same, with x in the kernel's place.
    blocks = x.reshape(-1, _ROWS, width // _ROWS, _ROWS, inputs).transpose(1, 3, 0, 2, 4)
    blocks = (of_blocks @ blocks.reshape(_ROWS**2, -1)).reshape(count, -1, inputs)
    products = jnp.einsum("npi,npo->nio", blocks, tiles).reshape(count, -1)
    return x_gradient, (of_taps.T @ products).reshape(kernel.shape)
