"""The compiled trellis search. `networks/trellis.py` has the same in JAX.

Each kind of branch at a coefficient has one point that it would take, and a cost in bits.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lic_jax.native import compiler
from lic_jax.native.compiler import (
    Float32s,
    Int16s,
    Int32s,
    Int64s,
    Kernel,
    UInt8s,
    float32,
    int64,
)
from lic_jax.pyramid import design
from lic_jax.pyramid.design import BANDS, UNIT
from lic_jax.pyramid.integer import survivors
from lic_jax.pyramid.paths import BLOCK, KINDS, Trellis

_BITS_PER_SQUARE = float32(design.BITS_PER_SQUARE)
_LARGEST = float32(32000)  # A point must fit 16 bits.
_PRICE_LINES = np.array(design.PRICE_LINES, np.float32)
_PATH = survivors.Job._fields.index("path")

_kinds = functools.cache(Trellis.kinds)
_paths_of_block = functools.lru_cache(maxsize=32)(Trellis.paths_of_block)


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
    cost_of_zero = _BITS_PER_SQUARE * size * size + odd * max(zero, float32(0))
    is_zero = (parity == float32(0)) & ((cost_of_zero <= cost) | (point <= float32(0)))
    return float32(0) if is_zero else point, cost_of_zero if is_zero else cost


@Kernel
def _offer(
    values: Float32s,  # [BANDS, rows, width]
    outputs: Int16s,  # [rows, width + 2, channels]
    rows: int,
    width: int,
    channels: int,
    prices: Float32s,  # Room for [design.PRICES, width].
    costs: Float32s,  # [KINDS, BANDS, rows, width], like the next.
    options: Int16s,
) -> int:
    """Finds each branch's cost and point, from the guide's outputs."""
    for y in range(rows):
        for band in range(BANDS):
            row = (band * rows + y) * width
            for index in range(design.PRICES):
                slope, start = _PRICE_LINES[index, 0] / float32(UNIT), _PRICE_LINES[index, 1]
                first = (y * (width + 2) + 1) * channels + index * BANDS + band
                for x in range(width):
                    output = float32(outputs[first + x * channels])
                    prices[index * width + x] = output * slope + start
            for x in range(width):
                prices[x] += values[row + x]
            for kind in range(KINDS):
                odd, parity = float32(kind >> 1), float32(kind & 1)
                to = kind * BANDS * rows * width + row
                for x in range(width):
                    value, zero, one = prices[x], prices[width + x], prices[2 * width + x]
                    two, more = prices[3 * width + x], prices[4 * width + x]
                    size = min(abs(value), _LARGEST)
                    point, costs[to + x] = _branch(size, odd, parity, zero, one, two, more)
                    options[to + x] = np.int32(-point if value < float32(0) else point)
    return 0


class _Block(NamedTuple):
    """The paths through one block, and room for their search."""

    path_count: int
    length: int
    paths: Int32s  # [path_count, length]
    paths_address: int
    survivors_address: int
    job: Int64s  # A `survivors.Job` on the next three arrays.
    job_address: int
    whole_costs: Int16s
    decisions: UInt8s
    totals: Int16s


def _whole(cost: float) -> np.int32:
    """A cost in the units of `survivors`. NaN becomes the dearest."""
    scaled = cost * float32(survivors.PER_BIT) + float32(0.5)
    return np.int32(scaled if scaled < float32(survivors.DEAREST) else float32(survivors.DEAREST))


def _stays_at_zero(block: _Block, first: int) -> bool:
    """Whether the branch that keeps the state at 0 is the cheapest all along a path."""
    i, end = first, first + block.length
    while i < end and not block.whole_costs[KINDS * block.paths[i]]:
        i += 1
    return i == end


@Kernel
def _search(
    block: _Block,
    states: int,
    kinds: Int32s,  # As `Trellis.kinds`.
    costs: Float32s,  # [KINDS, coefficients], like the next.
    options: Int16s,
    points: Int16s,
) -> int:
    size, whole, totals = block.path_count * block.length, block.whole_costs, block.totals
    for at in range(size):
        a, b, c, d = costs[at], costs[size + at], costs[2 * size + at], costs[3 * size + at]
        least = min(min(a, b), min(c, d))
        whole[KINDS * at], whole[KINDS * at + 1] = _whole(a - least), _whole(b - least)
        whole[KINDS * at + 2], whole[KINDS * at + 3] = _whole(c - least), _whole(d - least)

    for path in range(block.path_count):
        first = path * block.length
        if _stays_at_zero(block, first):  # As most paths of fine colour do.
            for i in range(first, first + block.length):
                points[block.paths[i]] = options[block.paths[i]]
            continue
        block.job[_PATH] = block.paths_address + 4 * first
        compiler.call(block.survivors_address, block.job_address, block.length)
        # Back along the decisions, from the cheapest end.
        register = 0
        for other in range(states):
            if np.int16(totals[other] - totals[register]) < 0:
                register = other
        for i in range(block.length - 1, -1, -1):
            bit = i * states + ((register + (register & 1) * states) >> 1)
            branch = register + states * ((int64(block.decisions[bit >> 3]) >> (bit & 7)) & 1)
            at = block.paths[first + i]
            points[at] = options[kinds[branch] * size + at]
            register = branch >> 1
    return 0


class _Search:
    """Searches blocks of one shape."""

    def __init__(self, trellis: Trellis, rows: int, width: int):
        paths = _paths_of_block(trellis, rows, width)
        whole_costs = np.empty((paths.size, KINDS), np.int16)
        decisions = np.empty((paths.shape[1], trellis.states // 8), np.uint8)
        totals = np.empty(trellis.states, np.int16)
        addresses = (array.ctypes.data for array in (paths, whole_costs, decisions, totals))
        job = np.array(survivors.Job(*addresses), np.int64)
        self._block = _Block(
            len(paths),
            paths.shape[1],
            paths,
            paths.ctypes.data,
            survivors.address(trellis),
            job,
            job.ctypes.data,
            whole_costs,
            decisions,
            totals,
        )
        self.costs = np.empty((KINDS, BANDS, rows, width), np.float32)
        self.options = np.empty(self.costs.shape, np.int16)
        self._points = np.empty((BANDS, rows, width), np.int16)
        code = trellis.states, _kinds(trellis)
        self._run = _search.bind(self._block, *code, self.costs, self.options, self._points)

    def run(self) -> np.ndarray:
        """The points of the cheapest paths through `costs` and `options`, until the next run."""
        self._run()
        return self._points


def _blocks(height: int) -> Iterator[slice]:
    return (slice(top, min(top + BLOCK, height)) for top in range(0, height, BLOCK))


def search(trellis: Trellis, costs: np.ndarray, options: np.ndarray) -> np.ndarray:
    """The int16 points [BANDS, h, w] of the cheapest paths, from [KINDS, BANDS, h, w] of both."""
    points = np.empty(costs.shape[1:], np.int16)
    search_of = functools.cache(lambda rows: _Search(trellis, rows, points.shape[2]))
    for rows in _blocks(points.shape[1]):
        block = search_of(rows.stop - rows.start)
        block.costs[:], block.options[:] = costs[:, :, rows], options[:, :, rows]
        points[:, rows] = block.run()
    return points


def quantize(trellis: Trellis, values: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """The int16 points for float32 values [BANDS, h, w].

    `outputs` are the guide's, int16 [h, w + 2, C] with the side borders of their grid.
    """
    _, height, width = values.shape
    if outputs.shape[:2] != (height, width + 2):
        raise ValueError("the prices do not fit the values")
    points, prices = np.empty(values.shape, np.int16), np.empty((design.PRICES, width), np.float32)
    search_of = functools.cache(lambda rows: _Search(trellis, rows, width))
    for rows in _blocks(height):
        part = np.ascontiguousarray(values[:, rows])
        block = search_of(part.shape[1])
        shape = *part.shape[1:], outputs.shape[2]
        _offer(part, outputs[rows], *shape, prices, block.costs, block.options)
        points[:, rows] = block.run()
    return points


@Kernel
def _follow(
    from_odd: int, from_parity: int, paths: Int32s, count: int, length: int, points: Int16s
) -> int:
    """Replaces each point by the parity of its state."""
    for path in range(count):
        state = 0
        for i in range(path * length, (path + 1) * length):
            odd = state & 1
            parity = ((abs(int64(points[paths[i]])) + odd) >> 1) & 1
            points[paths[i]] = odd
            state = (state >> 1) ^ (odd * from_odd) ^ (parity * from_parity)
    return 0


def odd_states(trellis: Trellis, points: np.ndarray) -> np.ndarray:
    """For int16 points [BANDS, h, w]: 1 where the state is odd, and else 0."""
    odd = np.empty_like(points)
    for rows in _blocks(points.shape[1]):
        part = points[:, rows].copy()
        paths = _paths_of_block(trellis, *part.shape[1:])
        _follow(trellis.from_odd, trellis.from_parity, paths, *paths.shape, part)
        odd[:, rows] = part
    return odd
