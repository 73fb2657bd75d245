"""Codes integers under Gaussian mixtures, as yes-or-no questions on a fixed bank of tables.

Every symbol has a distribution of its own, but TFC takes all of its tables up front. So each symbol
is located by asking "is it at least t?": first at the centre, then in doubling strides outwards,
then by halving. A round asks one question of every symbol that is still open.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from lic_jax.entropy.tables import BERNOULLI_ROWS, ONE, CodingTables
from lic_jax.errors import LicError
from lic_jax.native.compiler import Float32s, Int32s, Int64s, Kernel, int64

MAX_SYMBOL = 1 << 24
MAX_COMPONENTS = 7  # The masses of more would overflow 64 bits.
_SCALE_FLOOR = 451  # 0.11, in 2^-12.

# The fields of a symbol's record. The symbol lies in [LOW, HIGH), and the current question is
# whether it is at least SPLIT. BELOW_x is the mass below x, and LIKELY the likelier answer.
_CENTRE, _LOW, _HIGH, _BELOW_LOW, _BELOW_HIGH, _SPLIT, _BELOW_SPLIT, _LIKELY = range(8)
_WEIGHT, _MEAN, _SCALE = range(8, 11)  # Of the first component. The others follow it.


def check_components(count: int) -> None:
    """Refuses a number of components that cannot be coded."""
    if not 1 <= count <= MAX_COMPONENTS:
        raise LicError(f"a mixture has 1 to {MAX_COMPONENTS} components, got {count}")


def _curve_at(curve: Int64s, x: int) -> int:
    """A curve of the tables at x / 2^16, for x >= 0."""
    x = min(x, (16 << 16) - 1)
    index, part = x >> 10, x & 1023
    return (curve[index] * (1024 - part) + curve[index + 1] * part) >> 10


@Kernel
def _prepare(
    raw: Float32s,  # [positions, components, (logit, mean, scale), width]
    positions: int,
    components: int,
    width: int,
    channels: Int64s,  # [count]: those of the `width` that are coded.
    count: int,
    exp: Int64s,
    records: Int64s,
    pending: Int32s,
) -> int:
    """Starts each symbol's record, and lists all symbols as pending. Returns their number."""
    for i in range(positions * count):
        source = (i // count) * 3 * components * width + channels[i % count]
        at = i * (_WEIGHT + 3 * components)
        best = 0
        for k in range(1, components):
            if raw[source + 3 * k * width] > raw[source + 3 * best * width]:
                best = k
        top_logit, total = int64(raw[source + 3 * best * width] * ONE), 0
        for k in range(components):
            logit = int64(raw[source + 3 * k * width] * ONE)
            weight = _curve_at(exp, (top_logit - logit) << 4)
            records[at + _WEIGHT + 3 * k] = weight
            records[at + _MEAN + 3 * k] = int64(raw[source + (3 * k + 1) * width] * ONE)
            scale = abs(int64(raw[source + (3 * k + 2) * width] * ONE))
            records[at + _SCALE + 3 * k] = max(scale, _SCALE_FLOOR)
            total += weight
        records[at + _CENTRE] = (records[at + _MEAN + 3 * best] + ONE // 2) >> 12
        records[at + _LOW] = -MAX_SYMBOL
        records[at + _HIGH] = MAX_SYMBOL
        records[at + _BELOW_LOW] = -(total << 22)  # What `_mass_below` gives far from the centre.
        records[at + _BELOW_HIGH] = (total << 40) + (total << 22)
        pending[i] = i
    return positions * count


def _mass_below(records: Int64s, at: int, components: int, value: int, tail: Int64s) -> int:
    """The mass of the integers below `value`. A component has 2^40 times its weight in all."""
    # Each integer near the centre gets 2^-30 more, as the estimate floors its likelihood.
    mass, floor = 0, min(max(value - records[at + _CENTRE], -4096), 4096) << 10
    for k in range(components):
        distance = (value << 12) - ONE // 2 - records[at + _MEAN + 3 * k]
        beyond = _curve_at(tail, (abs(distance) << 16) // records[at + _SCALE + 3 * k])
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
    return min(max(16 * shift + (((doubled >> shift) + 1) >> 1) - 1, 0), BERNOULLI_ROWS - 1)


@Kernel
def _ask(
    records: Int64s,
    components: int,
    pending: Int32s,
    count: int,
    tail: Int64s,
    rows: Int32s,
    values: Int32s,
    writing: int,
    answers: Int32s,
) -> int:
    """Picks each pending symbol's question and row. A writer answers too: 1 if as expected."""
    for j in range(count):
        at = int64(pending[j]) * (_WEIGHT + 3 * components)
        centre, low, high = records[at + _CENTRE], records[at + _LOW], records[at + _HIGH]
        middle, split = (low + high) >> 1, centre
        if low >= centre:
            split = min(low + max(low - centre, 1), middle)
        elif high <= centre:
            split = max(high - max(centre - high, 1), middle)
        below = _mass_below(records, at, components, split, tail)
        no = max(below - records[at + _BELOW_LOW], 0) + 1
        yes = max(records[at + _BELOW_HIGH] - below, 0) + 1
        records[at + _SPLIT] = split
        records[at + _BELOW_SPLIT] = below
        records[at + _LIKELY] = yes >= no
        rows[j] = _bernoulli_row(min(yes, no), yes + no)
        if writing:
            answers[j] = (values[pending[j]] >= split) == (yes >= no)
    return 0


@Kernel
def _narrow(
    records: Int64s, components: int, pending: Int32s, count: int, answers: Int32s, values: Int32s
) -> int:
    """Applies the answers, stores the values that are now certain, and counts the rest."""
    left = 0
    for j in range(count):
        i = pending[j]
        at = int64(i) * (_WEIGHT + 3 * components)
        no = int64(answers[j] != records[at + _LIKELY])  # Yes raises LOW, and no lowers HIGH.
        records[at + _LOW + no] = records[at + _SPLIT]
        records[at + _BELOW_LOW + no] = records[at + _BELOW_SPLIT]
        if records[at + _HIGH] - records[at + _LOW] > 1:
            pending[left] = i
            left += 1
        else:
            values[i] = records[at + _LOW]
    return left


def code(
    tables: CodingTables,
    parameters: np.ndarray,
    components: int,
    channels: np.ndarray,
    values: np.ndarray | None,
    exchange: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray],
) -> np.ndarray:
    """Codes `values` [P, len(channels)], or decodes them if None, given parameters [P, 3 K C].

    `exchange(rows, answers, their positions)` writes or reads answers, and returns them.
    """
    positions, coded = len(parameters), len(channels)
    width, writing = parameters.shape[1] // (3 * components), values is not None
    if values is None:
        symbols = np.empty((positions, coded), np.int32)
    else:
        symbols = values.astype(np.int32, order="C")
    records = np.empty((symbols.size, _WEIGHT + 3 * components), np.int64)
    pending, rows, answers = np.empty((3, symbols.size), np.int32)
    exp, tail = tables.curves["exp"], tables.curves["normal_tail"]
    count = _prepare(
        parameters, positions, components, width, channels, coded, exp, records, pending
    )
    while count:
        _ask(records, components, pending, count, tail, rows, symbols, writing, answers)
        given = exchange(rows[:count], answers[:count], pending[:count] // coded)
        count = _narrow(records, components, pending, count, given, symbols)
    return symbols
