"""The compiled trellis search. See `pyramid/networks/trellis.py`.

At each coefficient there are four kinds of branch, 2 x (the state is odd) + (the symbol is odd).
Each has one point that it would take, and a cost.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from lic_jax.native import compiler
from lic_jax.pyramid import design
from lic_jax.pyramid.design import FROM_ODD, FROM_PARITY, STATES
from lic_jax.pyramid.integer.layers import ONE

_f32: Any = np.float32
_i64: Any = np.int64
_i16 = np.int16
_NEVER = _f32(1e9)
_BITS_PER_SQUARE = _f32(design.BITS_PER_SQUARE)
_LARGEST = _f32(32000)  # A point must fit 16 bits.


def _branch(size: Any, odd: Any, parity: Any, zero: Any, one: Any, two: Any, more: Any) -> Any:
    below = np.floor((size + odd) * _f32(0.5))
    same = below - _f32(2) * np.floor(below * _f32(0.5)) == parity
    point = _f32(2) * (below if same else below + _f32(1)) - odd
    price = one if point == _f32(1) else two if point == _f32(2) else more
    cost = _BITS_PER_SQUARE * (point - size) * (point - size) + price
    at_zero = _BITS_PER_SQUARE * size * size + odd * zero
    is_zero = (parity == _f32(0)) & ((at_zero <= cost) | (point <= _f32(0)))
    return _f32(0) if is_zero else point, at_zero if is_zero else cost


def _branches(prices: Any, count: int, costs: Any, options: Any) -> None:
    for kind in range(4):
        odd, parity = _f32(kind >> 1), _f32(kind & 1)
        for at in range(count):
            value, zero, one = prices[at], prices[count + at], prices[2 * count + at]
            two, more = prices[3 * count + at], prices[4 * count + at]
            point, cost = _branch(min(abs(value), _LARGEST), odd, parity, zero, one, two, more)
            costs[kind * count + at] = cost
            options[kind * count + at] = np.int32(-point if value < _f32(0) else point)


def _better(even: Any, odd: Any, state: int) -> tuple[Any, Any]:
    """Of the two ways into a state, the cheaper total, and the choice as a bit."""
    return min(even, odd), _i64(odd < even) << state


def _path(
    costs: Any, options: Any, start: int, step: int, width: int, choices: Any, points: Any, to: int
) -> None:
    """Searches a row. Its kinds of branch lie `step` apart."""
    # The states' totals are plain variables, so that they stay in registers.
    t0 = _f32(0)
    t1 = t2 = t3 = t4 = t5 = t6 = t7 = _NEVER
    for x in range(width):
        at = start + x
        a, b, c, d = costs[at], costs[step + at], costs[2 * step + at], costs[3 * step + at]
        n0, c0 = _better(t0 + a, t4 + b, 0)
        n1, c1 = _better(t2 + a, t6 + b, 1)
        n2, c2 = _better(t4 + a, t0 + b, 2)
        n3, c3 = _better(t6 + a, t2 + b, 3)
        n4, c4 = _better(t3 + c, t7 + d, 4)
        n5, c5 = _better(t1 + c, t5 + d, 5)
        n6, c6 = _better(t7 + c, t3 + d, 6)
        n7, c7 = _better(t5 + c, t1 + d, 7)
        t0, t1, t2, t3, t4, t5, t6, t7 = n0, n1, n2, n3, n4, n5, n6, n7
        choices[x] = c0 | c1 | c2 | c3 | c4 | c5 | c6 | c7
    state, least = 0, t0
    for other, total in enumerate((t0, t1, t2, t3, t4, t5, t6, t7)):
        if total < least:
            state, least = other, total
    for x in range(width - 1, -1, -1):
        odd, parity = _i64(state >= STATES // 2), _i64(choices[x]) >> state & 1
        points[to + x] = options[(2 * odd + parity) * step + start + x]
        state = (state ^ odd * FROM_ODD ^ parity * FROM_PARITY) << 1 | odd


@compiler.kernel(_f32, _i16, int, int, np.uint8, _i16)
def _search(costs: Any, options: Any, count: int, width: int, choices: Any, points: Any) -> int:
    for row in range(count // width):
        _path(costs, options, row * width, count, width, choices, points, row * width)
    return 0


def search(costs: np.ndarray, options: np.ndarray) -> np.ndarray:
    """The int16 points [..., width] of the cheapest paths, from both arrays as [4, ..., width]."""
    if costs.shape != options.shape or len(costs) != 4:
        raise ValueError("the search needs a cost and a point for each kind of branch")
    points, width = np.empty(costs.shape[1:], _i16), costs.shape[-1]
    _search(costs, options, points.size, width, np.empty(width, np.uint8), points)
    return points


@compiler.kernel(_f32, _i16, int, int, int, _f32, _f32, _f32, _i16, np.uint8, _i16)
def _quantize(
    values: Any, outputs: Any, height: int, width: int, channels: int, lines: Any,
    prices: Any, costs: Any, options: Any, choices: Any, points: Any,
) -> int:  # fmt: skip
    for y in range(height):
        for band in range(design.BANDS):
            row = (band * height + y) * width
            for kind in range(design.PRICES):
                slope, start = lines[2 * kind] / _f32(ONE), lines[2 * kind + 1]
                first = (y * (width + 2) + 1) * channels + kind * design.BANDS + band
                for x in range(width):
                    prices[kind * width + x] = _f32(outputs[first + x * channels]) * slope + start
            for x in range(width):
                prices[x] += values[row + x]
            _branches(prices, width, costs, options)
            _path(costs, options, 0, width, width, choices, points, row)
    return 0


def quantize(values: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """The points for planes of values. `outputs` are the guide's, with their side borders."""
    (_, height, width), points = values.shape, np.empty(values.shape, _i16)
    if outputs.shape[:2] != (height, width + 2):
        raise ValueError("the prices do not fit the values")
    scratch = (design.PRICES, _f32), (4, _f32), (4, _i16), (1, np.uint8)
    _quantize(
        *(np.ascontiguousarray(values), outputs, height, width, outputs.shape[2]),
        np.array(design.PRICE_LINES, _f32),
        *(np.empty(count * width, kind) for count, kind in scratch),
        points,
    )
    return points
