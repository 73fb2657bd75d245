"""Codes integers under Gaussian mixtures, as yes-or-no questions on a fixed bank of tables.

Every symbol has a distribution of its own, but TFC takes all of its tables up front. So each symbol
is located by asking "is it at least t?": first at the centre, then in doubling strides outwards,
then by halving. A round asks one question of every symbol that is still open.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from lic_jax.bitstream import native
from lic_jax.bitstream.tables import Tables

MAX_SYMBOL = 1 << 24
_i32 = np.int32
_i64: Any = np.int64  # In compiled code, the same as int.

# The fields of a symbol's record. WEIGHT, MEAN and SCALE each have three components.
_WEIGHT, _MEAN, _SCALE = 0, 3, 6
_CENTRE, _LOW, _HIGH, _BELOW_LOW, _BELOW_HIGH, _SPLIT, _BELOW_SPLIT, _LIKELY, _FIELDS = range(9, 18)


def _curve(table: Any, x: int) -> int:
    """The curve at x / 2^16, for x >= 0."""
    x = min(x, (16 << 16) - 1)
    index, part = x >> 10, x & 1023
    return (table[index] * (1024 - part) + table[index + 1] * part) >> 10


@native.kernel(np.float32, int, int, _i64, int, _i64, _i64, _i32)
def _prepare(
    raw: Any,
    positions: int,
    width: int,
    channels: Any,
    count: int,
    exp: Any,
    records: Any,
    open_: Any,
) -> int:
    for i in range(positions * count):
        source, at = (i // count) * 9 * width + channels[i % count], i * _FIELDS
        best = 0
        for k in range(1, 3):
            if raw[source + 3 * k * width] > raw[source + 3 * best * width]:
                best = k
        top, total = _i64(raw[source + 3 * best * width] * 4096), 0
        for k in range(3):
            weight = _curve(exp, (top - _i64(raw[source + 3 * k * width] * 4096)) << 4)
            records[at + _WEIGHT + k] = weight
            records[at + _MEAN + k] = _i64(raw[source + (3 * k + 1) * width] * 4096)
            records[at + _SCALE + k] = max(abs(_i64(raw[source + (3 * k + 2) * width] * 4096)), 451)
            total += weight
        records[at + _CENTRE] = (records[at + _MEAN + best] + 2048) >> 12
        records[at + _LOW], records[at + _HIGH] = -MAX_SYMBOL, MAX_SYMBOL
        records[at + _BELOW_LOW], records[at + _BELOW_HIGH] = (
            -(total << 22),
            (total << 40) + (total << 22),
        )
        open_[i] = i
    return positions * count


def _mass_below(records: Any, at: int, value: int, tail: Any) -> int:
    # Each integer near the centre gets 2^-30 more, as the estimate floors its likelihood.
    mass, floor = 0, min(max(value - records[at + _CENTRE], -4096), 4096) << 10
    for k in range(3):
        distance = (value << 12) - 2048 - records[at + _MEAN + k]
        beyond = _curve(tail, (abs(distance) << 16) // records[at + _SCALE + k])
        mass += records[at + _WEIGHT + k] * (
            floor + (beyond if distance < 0 else (1 << 40) - beyond)
        )
    return mass


def _bernoulli_row(rare: int, total: int) -> int:
    """The row whose count is nearest to 2^16 rare / total; see `tables.bernoulli_count`."""
    if total >> 44:
        rare, total = rare >> 18, total >> 18
    doubled, shift = (rare << 17) // total, 0
    while doubled >> shift >= 64:
        shift += 1
    return min(max(16 * shift + (((doubled >> shift) + 1) >> 1) - 1, 0), 191)


@native.kernel(_i64, _i32, int, _i64, _i32, _i32, int, _i32)
def _ask(
    records: Any,
    open_: Any,
    count: int,
    tail: Any,
    rows: Any,
    values: Any,
    known: int,
    answers: Any,
) -> int:
    """Picks each question and its row. With `known` values it answers too: 1 if as expected."""
    for j in range(count):
        at = _i64(open_[j]) * _FIELDS
        centre, low, high = records[at + _CENTRE], records[at + _LOW], records[at + _HIGH]
        middle, split = (low + high) >> 1, centre
        if low >= centre:
            split = min(low + max(low - centre, 1), middle)
        elif high <= centre:
            split = max(high - max(centre - high, 1), middle)
        below = _mass_below(records, at, split, tail)
        no = max(below - records[at + _BELOW_LOW], 0) + 1
        yes = max(records[at + _BELOW_HIGH] - below, 0) + 1
        records[at + _SPLIT], records[at + _BELOW_SPLIT], records[at + _LIKELY] = (
            split,
            below,
            yes >= no,
        )
        rows[j] = _bernoulli_row(min(yes, no), yes + no)
        if known:
            answers[j] = (values[open_[j]] >= split) == (yes >= no)
    return 0


@native.kernel(_i64, _i32, int, _i32, _i32)
def _narrow(records: Any, open_: Any, count: int, answers: Any, values: Any) -> int:
    """Applies the answers, stores the values that are now certain, and counts the rest."""
    left = 0
    for j in range(count):
        i = open_[j]
        at = _i64(i) * _FIELDS
        no = _i64(answers[j] != records[at + _LIKELY])
        records[at + _LOW + no] = records[at + _SPLIT]
        records[at + _BELOW_LOW + no] = records[at + _BELOW_SPLIT]
        if records[at + _HIGH] - records[at + _LOW] > 1:
            open_[left] = i
            left += 1
        else:
            values[i] = records[at + _LOW]
    return left


def code(
    tables: Tables,
    parameters: np.ndarray,
    channels: np.ndarray,
    values: np.ndarray | None,
    exchange: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray],
) -> np.ndarray:
    """Codes `values` [P, len(channels)], or decodes them if None, given parameters [P, 9 C].

    `exchange(rows, answers, indices of their values)` writes or reads answers, and returns them.
    """
    shape = len(parameters), len(channels)
    size, known = shape[0] * shape[1], values is not None
    result = np.empty(shape, _i32) if values is None else values.astype(_i32, order="C")
    records, (open_, rows, answers) = np.empty((size, _FIELDS), _i64), np.empty((3, size), _i32)
    layout = shape[0], parameters.shape[1] // 9, channels, shape[1]
    count = _prepare(parameters, *layout, tables.curves["exp"], records, open_)
    while count:
        _ask(records, open_, count, tables.curves["normal_tail"], rows, result, known, answers)
        count = _narrow(
            records, open_, count, exchange(rows[:count], answers[:count], open_[:count]), result
        )
    return result
