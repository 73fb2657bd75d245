"""The compiled loops that write or read points, with their contexts and the range code.

A wavefront, or front, is the positions of a strip with equal column + 3 x row. They do not depend
on each other, so they go through the networks together. Writing and reading share every line but
those of `_code_answer`. docs/pyramid_format.md specifies the arithmetic.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lic_jax.native import compiler
from lic_jax.native.compiler import Float64s, Int16s, Int32s, Int64s, Kernel, float32, int64
from lic_jax.pyramid import design
from lic_jax.pyramid.design import BANDS, FEATURES, SLOW_FEATURES, UNIT
from lic_jax.pyramid.integer import product
from lic_jax.pyramid.integer.tables import (
    CERTAIN,
    EXP_ZERO,
    LOG_ENTRIES,
    TAIL_END,
    TAIL_STEPS,
    Lookups,
)

MAX_SYMBOL = 16383
WORDS_PER_SYMBOL = 32  # At worst: a word for each question.
PAIRS = len(design.PAIRS)
SLOW_WIDTH = SLOW_FEATURES + PAIRS + 1  # Layers take an even number of inputs.
_PAIRS = np.array(design.PAIRS)
_GROUP_STARTS = np.array([*(group.start for group in design.GROUPS), BANDS])
_LEAST_LOG_SCALE, _MOST_LOG_SCALE = (int(UNIT * limit) for limit in design.LOG_SCALES)
_TAIL_LIMIT = TAIL_STEPS * TAIL_END << 10

# The fields of a range coder's state. For a reader, LOW is the offset into the range. AT is the
# index of the next word, and END the number of words.
LOW, SIZE, AT, END, WRITING = range(5)
# The networks' outputs for a band. The last three weigh the points to the left, above and in luma.
_OFFSET, _LOG_SCALE, _EVEN_WIDTH, _ODD_WIDTH, _GATE, _LEFT, _ABOVE, _LUMA = range(design.OUTPUTS)


class BinaryCoder(NamedTuple):
    """A range coder of yes-or-no answers."""

    state: Int64s  # By the fields above.
    words: Int32s  # The stream, 16 bits in each.


class LevelArrays(NamedTuple):
    """What the strips of one level share."""

    height: int
    width: int
    points: Int16s  # [BANDS, height, width]
    features: Int16s  # [height + 2, width + 4, FEATURES], with zeros above and on both sides.
    features_address: int
    likelihoods: Float64s  # [height, width]
    column_sums: Int32s  # [width, SLOW_WIDTH]: the running sums behind the slow features.
    correlations: int  # Whether those go on with the PAIRS,
    products: Int16s  # [2, width + 4, PAIRS]: whose products the even and the odd rows leave here.


class Strip(NamedTuple):
    """Some rows of a level."""

    top: int
    rows: int
    skipped: Int16s  # For each group, whether the file leaves it out.
    path_of: Int32s  # [rows, BANDS]: the path through the trellis that each lies on,
    states: Int32s  # and each path's state.
    from_odd: int  # As in `Trellis`.
    from_parity: int
    prior_address: int  # Of int16 [rows + 2, width + 2, prior_channels].
    prior_channels: int


class FrontLayers(NamedTuple):
    """The context's layers as jobs for `product`, and their arrays, with a row per position."""

    product_address: int
    jobs: Int64s  # Addresses: of the slow, near and middle layers, then of two for each group.
    slow_job: Int64s  # The first two again, whose inputs move with the front.
    near_job: Int64s
    slow: Int16s  # [positions, SLOW_WIDTH]
    hidden: Int16s  # Each row has the signed logarithms, the unsigned ones, and the hidden values.
    hidden_width: int
    linear_start: int  # Where in such a row the linear predictions are.
    outputs: Int16s  # Each row is [design.OUTPUTS, the bands of the current group].
    outputs_width: int


def _share(no: int, yes: int) -> int:
    """The probability of no, in 2^-16, from the masses of both answers."""
    return ((max(no, 0) + 1) << 16) // (max(no, 0) + max(yes, 0) + 2)


def _code_answer(coder: BinaryCoder, share: int, answer: bool) -> tuple[bool, float]:
    """Writes the answer, or reads one in its place. Returns it, and its probability."""
    state, words = coder
    share = min(max(share, 1), 65535)
    low, size, at = state[LOW], state[SIZE], state[AT]
    split = (size * share) >> 16
    if not state[WRITING]:
        answer = low >= split
    if answer:
        low = low + split if state[WRITING] else low - split
        size -= split
    else:
        size = split
    if size <= 0x10000:
        if state[WRITING]:
            words[at] = low >> 16  # With its carry, which is passed on at the end.
            low = (low & 0xFFFF) << 16
        else:
            low = (low << 16) | (words[at] if at < state[END] else 0)
        size <<= 16
        state[AT] = at + 1
    state[LOW], state[SIZE] = low, size
    return answer, (65536 - share if answer else share) / 65536


def _mass_from(tail: Int32s, symbol: int, odd: int, mean: int, inverse: int, width: int) -> int:
    """The mass of the symbols from this positive one up, under a logistic with a dead zone.

    `odd` is the parity of the trellis state, and `inverse` that of the scale, in 2^-16. The mean
    and the dead zone's `width` count 2^-10.
    """
    distance = (max(1024 * (2 * symbol - odd - 1), 512) + width - mean) * inverse >> 11
    place = min(abs(distance), _TAIL_LIMIT)
    step, part = place >> 10, place & 1023
    mass = (tail[step] * (1024 - part) + tail[step + 1] * part) >> 10
    return mass if distance >= 0 else CERTAIN - mass


def _code_symbol(
    coder: BinaryCoder, tail: Int32s, symbol: int, odd: int, mean: int, inverse: int, width: int
) -> tuple[int, float]:
    """Writes the symbol, or reads one in its place. Returns it, and its probability.

    It asks whether the symbol is not zero, whether it is negative, and then searches for its size.
    """
    above = _mass_from(tail, 1, odd, mean, inverse, width)
    below = _mass_from(tail, 1, odd, -mean, inverse, width)
    nonzero, likelihood = _code_answer(coder, (CERTAIN - above - below) >> 14, symbol != 0)
    if not nonzero:
        return 0, likelihood
    negative, chance = _code_answer(coder, _share(above, below), symbol < 0)
    likelihood *= chance
    mean = -mean if negative else mean
    low, high = 1, MAX_SYMBOL + 1
    from_low, from_high = below if negative else above, 0
    while high - low > 1:
        middle = min(2 * low, (low + high) >> 1)
        from_middle = _mass_from(tail, middle, odd, mean, inverse, width)
        share = _share(from_low - from_middle, from_middle - from_high)
        at_least_middle, chance = _code_answer(coder, share, abs(symbol) >= middle)
        likelihood *= chance
        if at_least_middle:
            low, from_low = middle, from_middle
        else:
            high, from_high = middle, from_middle
    return -low if negative else low, likelihood


@Kernel
def code_flag(coder: BinaryCoder, share: int, answer: int) -> int:
    """Writes one answer, or reads one in its place. `share` is the probability of no, in 2^-16."""
    return int64(_code_answer(coder, share, answer != 0)[0])


@Kernel
def code_low_band(
    coder: BinaryCoder, tail: Int32s, points: Int16s, height: int, width: int, likelihoods: Float64s
) -> int:
    """Codes even points [3, height, width] around their neighbours, at a scale that adapts."""
    for plane in range(3):
        scale = 64 * 16
        for place in range(height * width):
            at = plane * height * width + place
            neighbour = 0 if place == 0 else int64(points[at - (1 if place % width else width)])
            symbol, likelihood = _code_symbol(
                coder, tail, points[at] >> 1, 0, 1024 * neighbour, (1 << 20) // scale, 0
            )
            points[at] = 2 * symbol
            likelihoods[place] *= likelihood
            scale = (scale + 12 * abs(2 * symbol - neighbour) + 8) >> 1
    return 0


@Kernel
def code_numbers(
    coder: BinaryCoder, tail: Int32s, numbers: Int16s, height: int, width: int, scale: int
) -> int:
    """Codes numbers [height, width] around two neighbours. `scale` counts 2^-8, and adapts."""
    for at in range(height * width):
        left = int64(numbers[at - 1]) if at % width else int64(numbers[at - width]) if at else 0
        above = int64(numbers[at - width]) if at >= width else left
        inverse = (1 << 24) // (scale + 48 * abs(left - above) + 32)
        number, _ = _code_symbol(
            coder, tail, int64(numbers[at]), 0, 1024 * (left + above), inverse, 0
        )
        numbers[at] = number
        scale += (112 * abs(2 * number - left - above) - scale) >> 3
    return 0


def _update_slow(level: LevelArrays, above: int, x: int, slow: Int16s, row: int) -> None:
    """Moves column x's running mean down by one position, and stores it in a row of `slow`.

    `above` is where the features of the position one up and two to the left start.
    """
    sums = level.column_sums
    for channel in range(SLOW_FEATURES):
        total, at = 0, x * SLOW_WIDTH + channel
        for step in range(1, 6):
            total += level.features[above + step * FEATURES - SLOW_FEATURES + channel]
        sums[at] += total - (sums[at] >> 3)
        slow[row * SLOW_WIDTH + channel] = (sums[at] * 1638 + 32768) >> 16  # Over 5 x MEMORY.


def _update_correlations(level: LevelArrays, y: int, x: int, slow: Int16s, row: int) -> None:
    """The same for the products of the PAIRS."""
    sums, above = level.column_sums, ((1 - y % 2) * (level.width + 4) + x) * PAIRS
    for pair in range(PAIRS):
        total, at = 0, x * SLOW_WIDTH + SLOW_FEATURES + pair
        for step in range(5):
            total += level.products[above + step * PAIRS + pair]
        sums[at] += total - (sums[at] >> 2)
        value = float32(sums[at])  # The mean, times 5 x PAIR_MEMORY x UNIT.
        squashed = float32(4 * UNIT) * value / (abs(value) + float32(5120))
        slow[row * SLOW_WIDTH + SLOW_FEATURES + pair] = np.int32(np.rint(squashed))


def _store_products(level: LevelArrays, own: int, y: int, x: int) -> None:
    """Multiplies the PAIRS of a finished position, whose features start at `own`."""
    features, line = level.features, (level.width + 4) * FEATURES
    to = (y % 2 * (level.width + 4) + x + 2) * PAIRS
    if not (features[own] or features[own + 1] or features[own + 2]):  # As most are.
        for pair in range(PAIRS):
            level.products[to + pair] = 0
        return
    for pair in range(PAIRS):
        other = own + _PAIRS[pair, 1] + _PAIRS[pair, 2] * line + _PAIRS[pair, 3] * FEATURES
        both = int64(features[own + _PAIRS[pair, 0]]) * features[other]
        level.products[to + pair] = (both + 256) >> 9


def _store_features(features: Int16s, to: int, hidden: Int16s, start: int) -> None:
    """Makes a finished position's features from the logarithms in its row of `hidden`."""
    for channel in range(2 * BANDS):
        features[to + channel] = hidden[start + channel]
    for colour in (1, 2):
        total = 0
        for orientation in range(3):
            total += int64(hidden[start + orientation]) * hidden[start + 3 * colour + orientation]
        features[to + 2 * BANDS + colour - 1] = (total + 512) >> 10


@compiler.inline
def _code_group(
    tables: Lookups,
    level: LevelArrays,
    strip: Strip,
    layers: FrontLayers,
    coder: BinaryCoder,
    group: int,
    i: int,
    row: int,
    x: int,
) -> None:
    """Codes one group of bands at a front's position i, which is in this row of the strip."""
    points, outputs, hidden, width = level.points, layers.outputs, layers.hidden, level.width
    plane, y, own = level.height * width, strip.top + row, i * layers.hidden_width
    first_band = _GROUP_STARTS[group]
    bands = _GROUP_STARTS[group + 1] - first_band
    for band in range(first_band, first_band + bands):
        at = band * plane + y * width + x
        out = i * layers.outputs_width + band - first_band
        path = strip.path_of[row * BANDS + band]
        state = int64(strip.states[path])
        odd = state & 1

        # The distribution, as `networks.context.Context` computes it in floats.
        log_scale = min(max(outputs[out + _LOG_SCALE * bands], _LEAST_LOG_SCALE), _MOST_LOG_SCALE)
        linear = hidden[own + layers.linear_start + band]
        relative = outputs[out + _OFFSET * bands] + (
            (128 + outputs[out + _GATE * bands]) * linear >> 10
        )
        mean = relative * (32768 + tables.exp[EXP_ZERO + log_scale]) >> 14
        if x:
            mean += int64(outputs[out + _LEFT * bands]) * points[at - 1]
        if y:
            mean += int64(outputs[out + _ABOVE * bands]) * points[at - width]
        if band >= 3:
            mean += int64(outputs[out + _LUMA * bands]) * points[at - band // 3 * 3 * plane]
        raw_width = int64(outputs[out + (_EVEN_WIDTH + odd) * bands])
        # A soft sign. Dividing 32 bits is faster than dividing 64.
        soft = int64(np.uint32(1024 * abs(raw_width)) // np.uint32(UNIT + abs(raw_width)))

        point = int64(points[at])
        size = (abs(point) + odd) >> 1
        symbol, likelihood = _code_symbol(
            coder,
            tables.tail,
            -size if point < 0 else size,
            odd,
            mean,
            int64(tables.exp[EXP_ZERO - log_scale]),
            512 - soft if raw_width < 0 else 512 + soft,
        )

        size = max(2 * abs(symbol) - odd, 0)
        magnitude = tables.log[LOG_ENTRIES + min(size, LOG_ENTRIES - 1)]
        points[at] = -size if symbol < 0 else size
        hidden[own + band] = -magnitude if symbol < 0 else magnitude
        hidden[own + BANDS + band] = magnitude
        level.likelihoods[y * width + x] *= likelihood
        flips = (odd * strip.from_odd) ^ ((symbol & 1) * strip.from_parity)
        strip.states[path] = (state >> 1) ^ flips


@Kernel
def code_strip(
    tables: Lookups,
    level: LevelArrays,
    strip: Strip,
    layers: FrontLayers,
    coder: BinaryCoder,
    front: int,
    last_front: int,
) -> int:
    """Codes the fronts from `front` to `last_front`, while the words last. Returns the next one."""
    width, state = level.width, coder.state
    line = (width + 4) * FEATURES  # From a position's features to those below,
    step = line - 3 * FEATURES  # and to those of the front's next position.
    while front <= last_front:
        words_needed = WORDS_PER_SYMBOL * BANDS * strip.rows if state[WRITING] else -2
        if state[AT] + words_needed > state[END]:
            break
        # The front has `count` positions, from this row and column of the strip down to the left.
        row = max((front - width + 3) // 3, 0)
        count = min(front // 3 + 1, strip.rows) - row
        column = front - 3 * row
        start = (strip.top + row + 2) * line + (column + 2) * FEATURES
        front += 1
        if count <= 0:
            continue

        for i in range(count):
            above = start + i * step - line - 2 * FEATURES
            _update_slow(level, above, column - 3 * i, layers.slow, i)
            if level.correlations:
                _update_correlations(level, strip.top + row + i, column - 3 * i, layers.slow, i)
        in_prior = (row + 1) * (width + 2) + column + 1
        layers.slow_job[product.ADDEND] = strip.prior_address + 2 * in_prior * strip.prior_channels
        layers.near_job[product.X] = level.features_address + 2 * start
        for job in range(3):
            compiler.call(layers.product_address, layers.jobs[job], count)

        for group in range(len(_GROUP_STARTS) - 1):
            if strip.skipped[group]:
                continue
            compiler.call(layers.product_address, layers.jobs[3 + 2 * group], count)
            compiler.call(layers.product_address, layers.jobs[4 + 2 * group], count)
            for i in range(count):
                _code_group(tables, level, strip, layers, coder, group, i, row + i, column - 3 * i)
        for i in range(count):
            to = start + i * step
            _store_features(level.features, to, layers.hidden, i * layers.hidden_width)
            if level.correlations:
                _store_products(level, to, strip.top + row + i, column - 3 * i)
    return front
