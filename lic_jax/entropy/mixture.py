"""Codes integers under Gaussian mixtures, as yes-or-no questions on a fixed bank of tables.

Every symbol has a distribution of its own, but TFC takes all of its tables up front. So each symbol
is located by asking "is it at least t?": first at the centre, then in doubling strides outwards,
then by halving. A round asks one question of every symbol that is still open.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from lic_jax.entropy.tables import Tables
from lic_jax.errors import LicError
from lic_jax.native import compiler

MAX_SYMBOL = 1 << 24
_i32 = np.int32
_i64: Any = np.int64  # In compiled code, the same as int.

MAX_COMPONENTS = 7  # The masses of more would overflow 64 bits.

# The fields of a symbol's record. Then come each component's weight, mean and scale.
_CENTRE, _LOW, _HIGH, _BELOW_LOW, _BELOW_HIGH, _SPLIT, _BELOW_SPLIT, _LIKELY = range(8)
_WEIGHT, _MEAN, _SCALE = range(8, 11)


def check_components(count: int) -> None:
    if not 1 <= count <= MAX_COMPONENTS:
        raise LicError(f"a mixture has 1 to {MAX_COMPONENTS} components, got {count}")


def _curve(table: Any, x: int) -> int:
    """The curve at x / 2^16, for x >= 0."""
    x = min(x, (16 << 16) - 1)
    index, part = x >> 10, x & 1023
    return (table[index] * (1024 - part) + table[index + 1] * part) >> 10


@compiler.kernel(np.float32, int, int, int, _i64, int, _i64, _i64, _i32)
def _prepare(
    raw: Any,
    positions: int,
    components: int,
    width: int,
    channels: Any,
    count: int,
    exp: Any,
    records: Any,
    open_: Any,
) -> int:
    for i in range(positions * count):
        source = (i // count) * 3 * components * width + channels[i % count]
        at = i * (_WEIGHT + 3 * components)
        best = 0
        for k in range(1, components):
            if raw[source + 3 * k * width] > raw[source + 3 * best * width]:
                best = k
        top, total = _i64(raw[source + 3 * best * width] * 4096), 0
        for k in range(components):
            weight = _curve(exp, (top - _i64(raw[source + 3 * k * width] * 4096)) << 4)
            records[at + _WEIGHT + 3 * k] = weight
            records[at + _MEAN + 3 * k] = _i64(raw[source + (3 * k + 1) * width] * 4096)
            scale = abs(_i64(raw[source + (3 * k + 2) * width] * 4096))
            records[at + _SCALE + 3 * k] = max(scale, 451)
            total += weight
        records[at + _CENTRE] = (records[at + _MEAN + 3 * best] + 2048) >> 12
        records[at + _LOW], records[at + _HIGH] = -MAX_SYMBOL, MAX_SYMBOL
        records[at + _BELOW_LOW], records[at + _BELOW_HIGH] = (
            -(total << 22),
            (total << 40) + (total << 22),
        )
        open_[i] = i
    return positions * count


def _mass_below(records: Any, at: int, components: int, value: int, tail: Any) -> int:
    # Each integer near the centre gets 2^-30 more, as the estimate floors its likelihood.
    mass, floor = 0, min(max(value - records[at + _CENTRE], -4096), 4096) << 10
    for k in range(components):
        distance = (value << 12) - 2048 - records[at + _MEAN + 3 * k]
        beyond = _curve(tail, (abs(distance) << 16) // records[at + _SCALE + 3 * k])
        mass += records[at + _WEIGHT + 3 * k] * (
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


@compiler.kernel(_i64, int, _i32, int, _i64, _i32, _i32, int, _i32)
def _ask(
    records: Any,
    components: int,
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
        at = _i64(open_[j]) * (_WEIGHT + 3 * components)
        centre, low, high = records[at + _CENTRE], records[at + _LOW], records[at + _HIGH]
        middle, split = (low + high) >> 1, centre
        if low >= centre:
            split = min(low + max(low - centre, 1), middle)
        elif high <= centre:
            split = max(high - max(centre - high, 1), middle)
        below = _mass_below(records, at, components, split, tail)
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


@compiler.kernel(_i64, int, _i32, int, _i32, _i32)
def _narrow(
    records: Any, components: int, open_: Any, count: int, answers: Any, values: Any
) -> int:
    """Applies the answers, stores the values that are now certain, and counts the rest."""
    left = 0
    for j in range(count):
        i = open_[j]
        at = _i64(i) * (_WEIGHT + 3 * components)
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
    components: int,
    channels: np.ndarray,
    values: np.ndarray | None,
    exchange: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray],
) -> np.ndarray:
    """Codes `values` [P, len(channels)], or decodes them if None, given parameters [P, 3 K C].

    `exchange(rows, answers, their positions)` writes or reads answers, and returns them.
    """
    shape = len(parameters), len(channels)
    size, known = shape[0] * shape[1], values is not None
    result = np.empty(shape, _i32) if values is None else values.astype(_i32, order="C")
    records = np.empty((size, _WEIGHT + 3 * components), _i64)
    open_, rows, answers = np.empty((3, size), _i32)
    layout = shape[0], components, parameters.shape[1] // (3 * components), channels, shape[1]
    count = _prepare(parameters, *layout, tables.curves["exp"], records, open_)
    tail = tables.curves["normal_tail"]
    while count:
        _ask(records, components, open_, count, tail, rows, result, known, answers)
        given = exchange(rows[:count], answers[:count], open_[:count] // shape[1])
        count = _narrow(records, components, open_, count, given, result)
    return result
