"""The quantizer's step for each coefficient, which an encoder may choose and send in a file.

The networks know only one step. So they code a *weighted* picture, whose coefficients are divided
by their steps, and the decoder multiplies them back. docs/pyramid_format.md has the arithmetic.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lic_jax.entropy.payload import Size
from lic_jax.errors import LicError
from lic_jax.pyramid import design
from lic_jax.pyramid.integer import fronts
from lic_jax.pyramid.integer.stream import BinaryStream

OCTAVE = 64  # Exponents count so many to a doubling of the step.
MOST_EXPONENT = 4 * OCTAVE
MAP_LEVELS = range(2, 8)  # A finer map would cost a decoder time before any check of the file.
_MOST_ROWS = 8
# Rounding to float32 hides how a machine takes powers.
POWERS = np.exp2(np.arange(-MOST_EXPONENT, MOST_EXPONENT + 1) / OCTAVE).astype(np.float32)


class Row(NamedTuple):
    """The exponents of one level's steps."""

    luma: int
    first_colour: int
    second_colour: int
    diagonal: int  # Added for the bands that are high in both directions.
    map_unit: int  # What each unit of the map adds.

    def of_bands(self) -> np.ndarray:
        """The exponent of each band, without the map."""
        return np.add.outer(self[:3], [0, 0, self.diagonal]).ravel()


class LevelSteps(NamedTuple):
    """The steps of one level: each is a factor for its plane times one for its position."""

    planes: np.ndarray  # float32 [3 + BANDS]: for the corrections to the low band, then the bands.
    positions: np.ndarray  # float32 [h, w]

    def at(self, rows: slice) -> np.ndarray:
        """float32 [3 + BANDS, rows, w]."""
        return self.planes[:, None, None] * self.positions[rows]

    def weigh(self, detail: np.ndarray) -> None:
        """Divides the float32 bands [BANDS, h, w] by their steps, in place."""
        detail /= self.planes[3:, None, None]
        detail /= self.positions


class Steps(NamedTuple):
    """All that a file says about its steps."""

    rows: tuple[Row, ...]  # From the finest level. The last also serves all further ones.
    map_level: int
    map: np.ndarray  # int16, with a number for each position of that level.

    def of_level(self, level: int, size: Size) -> LevelSteps:
        """The steps of a level whose bands have this size."""
        row, coarser = (self.rows[min(i, len(self.rows) - 1)] for i in (level, level + 1))
        sixteenths = 16 * self.map.astype(np.int32)
        for _ in range(self.map_level, level):
            sixteenths = _halved(sixteenths)
        for _ in range(level, self.map_level):
            sixteenths = _doubled(sixteenths)
        local = (sixteenths[: size[0], : size[1]] * row.map_unit + 8) >> 4
        # A correction to the low band lies mostly in the bands of the next coarser level.
        return LevelSteps(_powers(np.array([*coarser[:3], *row.of_bands()])), _powers(local))


def _powers(exponents: np.ndarray) -> np.ndarray:
    return POWERS.take(exponents + MOST_EXPONENT, mode="clip")


def _halved(x: np.ndarray) -> np.ndarray:
    x = np.pad(x, [(0, side % 2) for side in x.shape], "edge")
    return (x[::2, ::2] + x[::2, 1::2] + x[1::2, ::2] + x[1::2, 1::2] + 2) >> 2


def _doubled(x: np.ndarray) -> np.ndarray:
    """Linear interpolation, down the columns and then along the rows."""
    for _ in range(2):
        around = np.concatenate([x[:1], x, x[-1:]])
        out = np.empty((2 * len(x), x.shape[1]), np.int32)
        out[::2], out[1::2] = 3 * x + around[:-2], 3 * x + around[2:]
        x = out.T
    return (x + 8) >> 4


def map_size(size: Size, level: int) -> Size:
    """The positions that a picture has at a level, also beyond its last one."""
    for _ in range(level + 1):
        size = design.halved(size)
    return size


def _code(stream: BinaryStream, tail: np.ndarray, numbers: np.ndarray, scale: int) -> np.ndarray:
    fronts.code_numbers(stream.coder_for(numbers.size), tail, numbers, *numbers.shape, scale)
    return numbers


def pack(steps: Steps, tail: np.ndarray) -> bytes:
    """The stream `steps` of a file. `tail` is the model's table."""
    stream = BinaryStream()
    _code(stream, tail, np.array([[len(steps.rows), steps.map_level]], np.int16), 1024)
    _code(stream, tail, np.array(steps.rows, np.int16), 8192)
    _code(stream, tail, np.array(steps.map, np.int16, order="C"), 256)
    return stream.finish()


def unpack(data: bytes, tail: np.ndarray, size: Size) -> Steps:
    """The inverse of `pack`, for a picture of this size."""
    stream = BinaryStream(data)
    impossible = LicError("the file is damaged: its steps are impossible")
    count, map_level = _code(stream, tail, np.zeros((1, 2), np.int16), 1024)[0].tolist()
    if not 1 <= count <= _MOST_ROWS or map_level not in MAP_LEVELS:
        raise impossible
    rows = _code(stream, tail, np.zeros((count, len(Row._fields)), np.int16), 8192)
    numbers = _code(stream, tail, np.zeros(map_size(size, map_level), np.int16), 256)
    if max(abs(rows).max(), abs(numbers).max()) > MOST_EXPONENT:
        raise impossible
    return Steps(tuple(Row(*row) for row in rows.tolist()), map_level, numbers)
