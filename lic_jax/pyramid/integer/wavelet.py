"""The CDF 9/7 wavelet and the blur, on float32 planes [channel, H, W].

Each step is one addition or one multiplication, which IEEE 754 rounds alike on every machine.
"""

from __future__ import annotations

import math

import numpy as np

from lic_jax.entropy.payload import Size
from lic_jax.native.compiler import Float32s, Kernel, float32
from lic_jax.pyramid import design

_SCALES = np.array([design.NORM, 1 / design.NORM], np.float32)  # Of the low and the high half.
_LIFTS = np.array(design.LIFTS, np.float32).ravel()


def _lifting_step(
    x: Float32s, low: int, high: int, count: int, stride: int, step: int, factor: float
) -> None:
    """Even steps add two low neighbours to each high sample, and odd ones the other way round.

    The halves start at `low` and `high`, have `count` values, and neighbours lie `stride` apart.
    """
    to, source = (low, high) if step % 2 else (high, low)
    inner, edge = (stride, 0) if step % 2 else (0, count - stride)
    for i in range(count - stride):
        x[to + inner + i] += (x[source + i] + x[source + stride + i]) * factor
    for i in range(edge, edge + stride):  # At the border, one neighbour stands in for both.
        x[to + i] += (x[source + i] + x[source + i]) * factor


def _copy(
    to: Float32s, at: int, to_step: int, x: Float32s, start: int, step: int, count: int, stride: int
) -> None:
    """Copies `count` values in runs of `stride`. A step of 2 leaves out every other run."""
    if stride == 1:  # The same, in a form that the compiler can vectorize.
        for i in range(count):
            to[at + i * to_step] = x[start + i * step]
        return
    for run in range(count // stride):
        for i in range(stride):
            to[at + run * stride * to_step + i] = x[start + run * stride * step + i]


@Kernel
def _lifting(
    whole: Float32s, halves: Float32s, lines: int, count: int, stride: int, undo: int
) -> int:
    """Transforms `whole` into `halves` [2, lines, count]. `undo` goes back, and spoils them."""
    for line in range(lines):
        starts = line * count, (lines + line) * count
        for half, start in enumerate(starts):
            if undo:
                for i in range(start, start + count):
                    halves[i] *= _SCALES[1 - half]
            else:
                place = 2 * line * count + half * stride
                _copy(halves, start, 1, whole, place, 2, count, stride)
        for index in range(4):
            step, factor = (3 - index, -_LIFTS[3 - index]) if undo else (index, _LIFTS[index])
            _lifting_step(halves, starts[0], starts[1], count, stride, step, factor)
        for half, start in enumerate(starts):
            if undo:
                place = 2 * line * count + half * stride
                _copy(whole, place, 2, halves, start, 1, count, stride)
            else:
                for i in range(start, start + count):
                    halves[i] *= _SCALES[half]
    return 0


def _layout(half: tuple[int, ...], axis: int) -> tuple[int, int, int]:
    """The lines, count and stride of `_lifting`, for halves of this shape."""
    return math.prod(half[:axis]), math.prod(half[axis:]), math.prod(half[axis + 1 :])


def lift(x: np.ndarray, axis: int) -> np.ndarray:
    """Splits x along an axis into its low and high half, which lie on a new first axis.

    An odd length repeats its last sample.
    """
    if x.shape[axis] % 2:
        x = np.concatenate([x, x.take([-1], axis)], axis)
    half = tuple(n // 2 if a == axis else n for a, n in enumerate(x.shape))
    halves = np.empty((2, *half), np.float32)
    _lifting(np.ascontiguousarray(x), halves, *_layout(half, axis), False)
    return halves


def unlift(halves: np.ndarray, axis: int) -> np.ndarray:
    """The inverse of `lift`, with an even length. It overwrites `halves`."""
    half = halves.shape[1:]
    whole = np.empty([2 * n if a == axis else n for a, n in enumerate(half)], np.float32)
    _lifting(whole, halves, *_layout(half, axis), True)
    return whole


def split(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Three planes to their low band and the nine bands of detail, at half the size."""
    (low, down), (across, diagonal) = lift(lift(x, 1), 3)
    details = np.stack([across, down, diagonal], axis=1)
    return low.copy(), details.reshape(design.BANDS, *low.shape[1:])


def merge(low: np.ndarray, detail: np.ndarray, size: Size) -> np.ndarray:
    """The inverse of `split`, cropped to [3, *size]."""
    across, down, diagonal = detail[0::3], detail[1::3], detail[2::3]
    bands = np.array([[low, down], [across, diagonal]], np.float32)
    return unlift(unlift(bands, 3), 1)[:, : size[0], : size[1]]


@Kernel
def _blur(
    x: Float32s, planes: int, height: int, width: int, step: int, sums: Float32s, out: Float32s
) -> int:
    """Blurs every `step`th row. `sums` has room for one row and two more samples on each side."""
    at = 0
    for plane in range(planes):
        top, last = plane * height, (plane + 1) * height - 1
        for row in range((height + step - 1) // step):
            y = top + row * step
            # Where the five rows start.
            a, b, c = max(y - 2, top) * width, max(y - 1, top) * width, y * width
            d, e = min(y + 1, last) * width, min(y + 2, last) * width
            for i in range(width):
                sums[i + 2] = x[a + i] + x[b + i] + x[c + i] + x[d + i] + x[e + i]
            sums[0] = sums[1] = sums[2]
            sums[width + 2] = sums[width + 3] = sums[width + 1]
            for i in range(width):
                total = sums[i] + sums[i + 1] + sums[i + 2] + sums[i + 3] + sums[i + 4]
                out[at + i] = total * float32(1 / 25)
            at += width
    return 0


def blur(x: np.ndarray, step: int = 1) -> np.ndarray:
    """The mean of the 5x5 square around each `step`th sample, with the edge repeated."""
    out = np.empty(x[:, ::step].shape, np.float32)
    _blur(np.ascontiguousarray(x), *x.shape, step, np.empty(x.shape[2] + 4, np.float32), out)
    return out[:, :, ::step]
