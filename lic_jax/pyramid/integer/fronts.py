"""The compiled loop that writes or reads coefficients, with their contexts and the range code.

Positions with equal column + 3 x row do not depend on each other, so they go through the
networks together. Writing and reading share every line but those of `_answer`.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from lic_jax.native import compiler
from lic_jax.pyramid import design
from lic_jax.pyramid.design import BANDS, FEATURES, SLOW_FEATURES
from lic_jax.pyramid.integer import product, tables
from lic_jax.pyramid.integer.layers import ONE
from lic_jax.pyramid.integer.tables import CERTAIN, EXP_ZERO, FINE

# The fields of a range coder. LOW is the decoder's offset, and END its number of words.
LOW, SIZE, AT, END, WRITING = range(5)
MAX_SYMBOL = 16383
WORDS_PER_SYMBOL = 32  # At worst: a word for each question.
SLOW_WIDTH = SLOW_FEATURES + 1
_GROUP_STARTS = np.array([*(group.start for group in design.GROUPS), BANDS])
_LOG_SCALES = tuple(int(ONE * limit) for limit in design.LOG_SCALES)
_TAIL_LIMIT = tables.TAIL_STEPS * tables.TAIL_END << 10
_i16, _i32 = np.int16, np.int32
_i64: Any = np.int64  # In compiled code, the same as int.


def _share(no: int, yes: int) -> int:
    """The probability of no, in 2^-16, from the masses of both answers."""
    return ((max(no, 0) + 1) << 16) // (max(no, 0) + max(yes, 0) + 2)


def _answer(coder: Any, words: Any, share: int, truth: bool) -> tuple[bool, float]:
    """Codes an answer. Also returns its probability."""
    share = min(max(share, 1), 65535)
    low, size, at = coder[LOW], coder[SIZE], coder[AT]
    split = (size * share) >> 16
    if not coder[WRITING]:
        truth = low >= split
    if truth:
        low, size = low + split if coder[WRITING] else low - split, size - split
    else:
        size = split
    if size <= 0x10000:
        if coder[WRITING]:
            words[at] = low >> 16  # With its carry, which is passed on at the end.
            low = (low & 0xFFFF) << 16
        else:
            low = (low << 16) | (words[at] if at < coder[END] else 0)
        size, coder[AT] = size << 16, at + 1
    coder[LOW], coder[SIZE] = low, size
    return truth, (65536 - share if truth else share) / 65536


def _beyond(tail: Any, symbol: int, odd: int, mean: int, inverse: int, width: int) -> int:
    """The mass of the symbols from this positive one up. Lengths count 2^-10."""
    distance = (max(1024 * (2 * symbol - odd - 1), 512) + width - mean) * inverse >> 11
    place = min(abs(distance), _TAIL_LIMIT)
    step, part = place >> 10, place & 1023
    mass = (tail[step] * (1024 - part) + tail[step + 1] * part) >> 10
    return mass if distance >= 0 else CERTAIN - mass


def _symbol(
    coder: Any, words: Any, tail: Any, symbol: int, odd: int, mean: int, inverse: int, width: int
) -> tuple[int, float]:
    """Asks whether it is not zero, whether it is negative, and then searches for its size."""
    above = _beyond(tail, 1, odd, mean, inverse, width)
    below = _beyond(tail, 1, odd, -mean, inverse, width)
    some, likelihood = _answer(coder, words, (CERTAIN - above - below) >> 14, symbol != 0)
    if not some:
        return 0, likelihood
    negative, chance = _answer(coder, words, _share(above, below), symbol < 0)
    likelihood *= chance
    mean = -mean if negative else mean
    low, high, at_low, at_high = 1, MAX_SYMBOL + 1, below if negative else above, 0
    while high - low > 1:
        middle = min(2 * low, (low + high) >> 1)
        mass = _beyond(tail, middle, odd, mean, inverse, width)
        share = _share(at_low - mass, mass - at_high)
        more, chance = _answer(coder, words, share, abs(symbol) >= middle)
        likelihood *= chance
        if more:
            low, at_low = middle, mass
        else:
            high, at_high = middle, mass
    return -low if negative else low, likelihood


@compiler.kernel(_i64, _i32, _i32, _i16, int, int, np.float64)
def code_low_band(
    coder: Any, words: Any, tail: Any, points: Any, height: int, width: int, likelihoods: Any
) -> int:
    """Even numbers, each around its neighbour, at a scale that follows the last misses."""
    for plane in range(3):
        scale = 64 * 16
        for place in range(height * width):
            at = plane * height * width + place
            last = 0 if place == 0 else _i64(points[at - (1 if place % width else width)])
            symbol, likelihood = _symbol(
                coder, words, tail, points[at] >> 1, 0, 1024 * last, (1 << 20) // scale, 0
            )
            points[at] = 2 * symbol
            likelihoods[place] *= likelihood
            scale = (scale + 12 * abs(2 * symbol - last) + 8) >> 1
    return 0


def _remember(features: Any, above: int, memory: Any, column: int, slow: Any, row: int) -> None:
    """Moves a column's running mean down by a row. `above` is the record up and two to the left."""
    for channel in range(SLOW_FEATURES):
        total, at = 0, column * SLOW_WIDTH + channel
        for step in range(1, 6):
            total += features[above + step * FEATURES - SLOW_FEATURES + channel]
        memory[at] += total - (memory[at] >> 3)
        slow[row * SLOW_WIDTH + channel] = (memory[at] * 1638 + 32768) >> 16


def _conclude(features: Any, record: int, hidden: Any, start: int) -> None:
    """Stores a finished position's features."""
    for channel in range(2 * BANDS):
        features[record + channel] = hidden[start + channel]
    for colour in (1, 2):
        total = 0
        for orientation in range(3):
            total += _i64(hidden[start + orientation]) * hidden[start + 3 * colour + orientation]
        features[record + 2 * BANDS + colour - 1] = (total + 512) >> 10


@compiler.kernel(
    *(_i32, _i32, _i32, _i16, _i16, np.float64, _i32, _i32, _i16, _i16, _i16),
    *[int] * 11,
    *(_i64, _i64, _i64, _i64, _i32, int, int),
)
def code_strip(
    log: Any,
    exp: Any,
    tail: Any,
    points: Any,  # [BANDS, height, width]
    features: Any,  # [height + 2, width + 4, FEATURES]
    likelihoods: Any,  # [height, width]
    memory: Any,  # [width, SLOW_WIDTH]
    states: Any,  # [rows, BANDS]
    slow: Any,  # These three are the networks' arrays, with a row per position of a front.
    hidden: Any,
    out: Any,
    hidden_width: int,
    out_width: int,
    linear: int,  # Where in a row of `hidden` the linear predictions start.
    height: int,
    width: int,
    top: int,
    rows: int,
    function: int,
    features_address: int,
    prior_address: int,  # [rows + 2, width + 2, prior_width]
    prior_width: int,
    jobs: Any,  # Addresses: of the next two, of the middle layer, and two for each group.
    slow_job: Any,
    near_job: Any,
    coder: Any,
    words: Any,
    front: int,
    last_front: int,
) -> int:
    """Goes on from `front` to `last_front`, while `words` lasts. Returns the next front."""
    plane, line = height * width, (width + 4) * FEATURES
    while front <= last_front:
        spare = WORDS_PER_SYMBOL * BANDS * rows if coder[WRITING] else -2
        if coder[AT] + spare > coder[END]:
            break
        first, stop = max((front - width + 3) // 3, 0), min(front // 3 + 1, rows)
        count, column = stop - first, front - 3 * first
        corner = (top + first + 2) * line + (column + 2) * FEATURES
        step = line - 3 * FEATURES
        front += 1
        if count <= 0:
            continue
        for i in range(count):
            above = corner + i * step - line - 2 * FEATURES
            _remember(features, above, memory, column - 3 * i, slow, i)
        place = (first + 1) * (width + 2) + column + 1
        slow_job[product.EXTRA] = prior_address + 2 * place * prior_width
        near_job[product.X] = features_address + 2 * corner
        for job in range(3):
            compiler.call(function, jobs[job], count)

        for group in range(len(_GROUP_STARTS) - 1):
            compiler.call(function, jobs[3 + 2 * group], count)
            compiler.call(function, jobs[4 + 2 * group], count)
            start, bands = _GROUP_STARTS[group], _GROUP_STARTS[group + 1] - _GROUP_STARTS[group]
            for i in range(count):
                y, x, row = top + first + i, column - 3 * i, i * hidden_width
                for band in range(start, start + bands):
                    at, told = band * plane + y * width + x, i * out_width + band - start
                    state = _i64(states[(first + i) * BANDS + band])
                    odd = state & 1

                    log_scale = min(max(out[told + bands], _LOG_SCALES[0]), _LOG_SCALES[1])
                    gated = (128 + out[told + 4 * bands]) * hidden[row + linear + band] >> 10
                    mean = (out[told] + gated) * (32768 + exp[EXP_ZERO + log_scale]) >> 14
                    if x:
                        mean += _i64(out[told + 5 * bands]) * points[at - 1]
                    if y:
                        mean += _i64(out[told + 6 * bands]) * points[at - width]
                    if band >= 3:
                        mean += _i64(out[told + 7 * bands]) * points[at - band // 3 * 3 * plane]
                    raw = _i64(out[told + (2 + odd) * bands])
                    bent = _i64(np.uint32(1024 * abs(raw)) // np.uint32(ONE + abs(raw)))

                    point = _i64(points[at])
                    size = (abs(point) + odd) >> 1
                    symbol, likelihood = _symbol(
                        coder,
                        words,
                        tail,
                        -size if point < 0 else size,
                        odd,
                        mean,
                        _i64(exp[EXP_ZERO - log_scale]),
                        512 - bent if raw < 0 else 512 + bent,
                    )
                    size = max(2 * abs(symbol) - odd, 0)
                    magnitude = log[FINE + min(size, FINE - 1)]
                    points[at] = -size if symbol < 0 else size
                    hidden[row + band] = -magnitude if symbol < 0 else magnitude
                    hidden[row + BANDS + band] = magnitude
                    likelihoods[y * width + x] *= likelihood
                    state = state >> 1 ^ odd * design.FROM_ODD ^ (symbol & 1) * design.FROM_PARITY
                    states[(first + i) * BANDS + band] = state
        for i in range(count):
            _conclude(features, corner + i * step, hidden, i * hidden_width)
    return front
