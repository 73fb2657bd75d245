"""The CDF 9/7 wavelet and the blur, on float32 planes [channel, H, W].

Each step is one addition or one multiplication, which IEEE 754 rounds alike on every machine.
"""

from __future__ import annotations

import numpy as np

from lic_jax.bitstream.payload import Size
from lic_jax.bitstream.pyramid import design

_NORM, _INVERSE_NORM = np.float32(design.NORM), np.float32(1 / design.NORM)


def _part(x: np.ndarray, axis: int, *limits: int | None) -> np.ndarray:
    return x[(*[slice(None)] * axis, slice(*limits))]


def _pair_sums(x: np.ndarray, axis: int, forwards: bool, factor: float) -> np.ndarray:
    """factor (x[i] + x[i + 1]), or with x[i - 1]. At the border, a sample stands in for that."""
    out = np.empty(x.shape, np.float32)
    inner, edge = ((None, -1), (-1, None)) if forwards else ((1, None), (None, 1))
    np.add(_part(x, axis, None, -1), _part(x, axis, 1, None), out=_part(out, axis, *inner))
    np.multiply(_part(x, axis, *edge), 2, out=_part(out, axis, *edge))
    out *= np.float32(factor)
    return out


def lift(x: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """The low and the high half. An odd length first repeats its last sample."""
    if x.shape[axis] % 2:
        x = np.concatenate([x, _part(x, axis, -1, None)], axis)
    low, high = (_part(x, axis, start, None, 2).copy() for start in (0, 1))
    for predict, update in design.LIFTS:
        high += _pair_sums(low, axis, True, predict)
        low += _pair_sums(high, axis, False, update)
    low *= _NORM
    high *= _INVERSE_NORM
    return low, high


def unlift(low: np.ndarray, high: np.ndarray, axis: int, length: int) -> np.ndarray:
    low, high = low * _INVERSE_NORM, high * _NORM
    for predict, update in reversed(design.LIFTS):
        low -= _pair_sums(high, axis, False, update)
        high -= _pair_sums(low, axis, True, predict)
    out = np.empty([2 * n if a == axis else n for a, n in enumerate(low.shape)], np.float32)
    _part(out, axis, 0, None, 2)[:] = low
    _part(out, axis, 1, None, 2)[:] = high
    return _part(out, axis, length)


def split(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Three planes to their low band and the nine bands of detail, at half the size."""
    low, *details = (part for half in lift(x, 1) for part in lift(half, 2))
    return low, np.stack(details, axis=1).reshape(design.BANDS, *low.shape[1:])


def merge(low: np.ndarray, detail: np.ndarray, size: Size) -> np.ndarray:
    across, down, diagonal = detail[0::3], detail[1::3], detail[2::3]
    halves = unlift(low, across, 2, size[1]), unlift(down, diagonal, 2, size[1])
    return unlift(*halves, 1, size[0])


def blur(x: np.ndarray) -> np.ndarray:
    """The mean of a square around each sample, with the edge repeated."""
    reach, size = design.BLUR // 2, x.shape
    x = np.pad(x, ((0, 0), (reach, reach), (reach, reach)), "edge")
    for axis in (1, 2):
        first, second, *rest = (_part(x, axis, i, i + size[axis]) for i in range(design.BLUR))
        x = first + second
        for part in rest:
            x += part
    x *= np.float32(1 / design.BLUR**2)
    return x
