"""The compiled trellis search. `networks/trellis.py` has the same in JAX, and explains it.

At each coefficient there are four kinds of branch, 2 x (the state is odd) + (the symbol is odd).
Each has one point that it would take, and a cost in bits.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lic_jax.native.compiler import Float32s, Int16s, Kernel, UInt8s, float32, int64
from lic_jax.pyramid import design
from lic_jax.pyramid.design import FROM_ODD, FROM_PARITY, STATES, UNIT

_KINDS = 4
_NEVER = float32(1e9)
_BITS_PER_SQUARE = float32(design.BITS_PER_SQUARE)
_LARGEST = float32(32000)  # A point must fit 16 bits.


class _RowBuffers(NamedTuple):
    """Room for the search of one row."""

    prices: Float32s  # [design.PRICES, width], with the coefficients added to their shifts.
    costs: Float32s  # [_KINDS, width]
    branch_points: Int16s  # [_KINDS, width]
    decisions: UInt8s  # [width]


def _branch(
    size: float, odd: float, parity: float, zero: float, one: float, two: float, more: float
) -> tuple[float, float]:
    """The best point and its cost for one kind of branch, given a coefficient's size and prices.

    All is in float32 and without jumps, so that the caller's loop is vectorized.
    """
    below = np.floor((size + odd) * float32(0.5))  # The symbol just below the coefficient.
    has_parity = below - float32(2) * np.floor(below * float32(0.5)) == parity
    point = float32(2) * (below if has_parity else below + float32(1)) - odd
    price = one if point == float32(1) else two if point == float32(2) else more
    cost = _BITS_PER_SQUARE * (point - size) * (point - size) + price
    cost_of_zero = _BITS_PER_SQUARE * size * size + odd * zero
    is_zero = (parity == float32(0)) & ((cost_of_zero <= cost) | (point <= float32(0)))
    return float32(0) if is_zero else point, cost_of_zero if is_zero else cost


def _branches(prices: Float32s, width: int, costs: Float32s, branch_points: Int16s) -> None:
    for kind in range(_KINDS):
        odd, parity = float32(kind >> 1), float32(kind & 1)
        for x in range(width):
            value, zero, one = prices[x], prices[width + x], prices[2 * width + x]
            two, more = prices[3 * width + x], prices[4 * width + x]
            point, cost = _branch(min(abs(value), _LARGEST), odd, parity, zero, one, two, more)
            costs[kind * width + x] = cost
            branch_points[kind * width + x] = np.int32(-point if value < float32(0) else point)


def _better(even: float, odd: float, state: int) -> tuple[float, int]:
    """The cheaper of the two totals that lead into a state, and the decision as its bit."""
    return min(even, odd), int64(odd < even) << state


def _search_row(
    costs: Float32s,
    branch_points: Int16s,
    start: int,  # Of the row in those two,
    step: int,  # and from one kind of branch to the next.
    width: int,
    decisions: UInt8s,
    points: Int16s,
    to: int,  # Where the row starts in `points`.
) -> None:
    # The states' totals are plain variables, so that they stay in registers.
    t0 = float32(0)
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
        decisions[x] = c0 | c1 | c2 | c3 | c4 | c5 | c6 | c7

    # Back along the decisions, from the cheapest end.
    state, least = 0, t0
    for other, total in enumerate((t0, t1, t2, t3, t4, t5, t6, t7)):
        if total < least:
            state, least = other, total
    for x in range(width - 1, -1, -1):
        odd, parity = int64(state >= STATES // 2), (int64(decisions[x]) >> state) & 1
        points[to + x] = branch_points[(2 * odd + parity) * step + start + x]
        state = ((state ^ (odd * FROM_ODD) ^ (parity * FROM_PARITY)) << 1) | odd


@Kernel
def _search(
    costs: Float32s, branch_points: Int16s, size: int, width: int, decisions: UInt8s, points: Int16s
) -> int:
    for row in range(size // width):
        _search_row(costs, branch_points, row * width, size, width, decisions, points, row * width)
    return 0


def search(costs: np.ndarray, branch_points: np.ndarray) -> np.ndarray:
    """The int16 points [..., width] of the cheapest paths, from both arrays as [4, ..., width]."""
    if costs.shape != branch_points.shape or len(costs) != _KINDS:
        raise ValueError("the search needs a cost and a point for each kind of branch")
    points, width = np.empty(costs.shape[1:], np.int16), costs.shape[-1]
    _search(costs, branch_points, points.size, width, np.empty(width, np.uint8), points)
    return points


@Kernel
def _quantize(
    values: Float32s,  # [BANDS, height, width], like `points`.
    outputs: Int16s,  # [height, width + 2, channels]
    height: int,
    width: int,
    channels: int,
    price_lines: Float32s,
    buffers: _RowBuffers,
    points: Int16s,
) -> int:
    prices, costs, branch_points, decisions = buffers
    for y in range(height):
        for band in range(design.BANDS):
            row = (band * height + y) * width
            for index in range(design.PRICES):
                slope, start = price_lines[2 * index] / float32(UNIT), price_lines[2 * index + 1]
                first = (y * (width + 2) + 1) * channels + index * design.BANDS + band
                for x in range(width):
                    output = float32(outputs[first + x * channels])
                    prices[index * width + x] = output * slope + start
            for x in range(width):
                prices[x] += values[row + x]
            _branches(prices, width, costs, branch_points)
            _search_row(costs, branch_points, 0, width, width, decisions, points, row)
    return 0


def quantize(values: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """The int16 points for float32 values [BANDS, h, w].

    `outputs` are the guide's, int16 [h, w + 2, C] with the side borders of their grid.
    """
    _, height, width = values.shape
    if outputs.shape[:2] != (height, width + 2):
        raise ValueError("the prices do not fit the values")
    buffers = _RowBuffers(
        prices=np.empty((design.PRICES, width), np.float32),
        costs=np.empty((_KINDS, width), np.float32),
        branch_points=np.empty((_KINDS, width), np.int16),
        decisions=np.empty(width, np.uint8),
    )
    values, points = np.ascontiguousarray(values), np.empty(values.shape, np.int16)
    price_lines = np.array(design.PRICE_LINES, np.float32)
    _quantize(values, outputs, height, width, outputs.shape[2], price_lines, buffers, points)
    return points
