"""What the float model and the integer coder of `pyramid` must agree on.

Values are in steps of the quantizer's lattice, and a *point* is a quantized coefficient. A level's
nine bands are numbered 3 x colour + orientation. *Planes* are arrays with their channels first.
Each level has a *trunk*, a residual network that works on *cells* of 2x2 positions.
"""

from __future__ import annotations

import math
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from lic_jax.entropy import contrast
from lic_jax.entropy.payload import Size

UNIT = 256  # The integer networks' activations count 2^-8.
GAIN = 7.7  # Lattice steps per unit of pixel value, at a contrast of 1.
BITS_PER_SQUARE = contrast.LMBDA * (255 / GAIN) ** 2 / 3  # What an error of one step is worth.

# Rows are luma and two colour differences. It is orthonormal.
COLOURS = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
# The CDF 9/7 wavelet: two pairs of lifting steps, and a scale that makes it nearly orthonormal.
LIFTS, NORM = ((-1.586134342, -0.052980119), (0.882911076, 0.443506852)), 1.149604399
SOFT_LIMIT = 8  # What the finest trunk sees of the picture is x / (1 + |x| / SOFT_LIMIT).
BLUR = 5  # Networks see a low band less its mean over a square this wide.

BANDS = 9
FEATURES = 20  # Of a position: nine signed logarithms, nine unsigned, and two products.
SLOW_FEATURES = 11  # The last of them, which also enter a running mean down the columns.
MEMORY = 8  # Rows: the time constant of that mean.
# Products of two of luma's signed logarithms, which enter a quicker running mean: a band, the other
# band, and the rows and columns to the other's position.
PAIRS = (
    *((band, band, i, j) for i, j in ((0, -1), (-1, 0), (-1, -1), (-1, 1)) for band in range(3)),
    *((band, (band + 2) % 3, 0, 0) for band in range(3)),
    (0, 1, -1, 0),
)
PAIR_MEMORY = 4
# The (rows, columns) to the positions that the context reads. All come earlier in raster order.
NEIGHBOURS = (
    *((-2, column) for column in (-1, 0, 1)),
    *((-1, column) for column in (-2, -1, 0, 1, 2)),
    (0, -2),
    (0, -1),
)
# The bands of a position, in the groups in which they are coded. Each sees the earlier ones.
GROUPS = (range(0, 1), range(1, 2), range(2, 3), range(3, 6), range(6, 9))
STRIP = 24  # Rows that go into one stream together. It is a multiple of `paths.BLOCK`.
# Positions across, from which a strip may leave out a colour that has only zeros. A narrower level
# would save too little for the answers that say so.
LEAST_TO_SKIP = 64
OUTPUTS = 8  # Numbers per band that describe its distribution.
LOG_SCALES = (-3.0, 7.0)
# The guide's *prices* steer the trellis search: a shift of the coefficient, and the bits of 0 in an
# odd state, of ±1, of ±2 and of the rest. Each is slope x output + start, given as (slope, start).
PRICE_LINES = ((0.25, 0.0), (1.0, 0.5), (2.0, 2.5), (2.0, 3.5), (2.0, 4.5))
PRICES = len(PRICE_LINES)

# The names under which models store two layers of a level.
PRIOR_LAYER = "tell"  # From the trunk to the context of each position.
UPDATE_LAYER = "news"  # From the level's decoded points into the trunk.

ArrayT = TypeVar("ArrayT")


class Coarser(NamedTuple, Generic[ArrayT]):
    """What a level hands to the next finer one, which has h x w positions.

    The float model's arrays also have a batch axis before the rows.
    """

    low: ArrayT  # [3, h, w]
    trunk: ArrayT  # [h / 4, w / 4, C]
    features: ArrayT  # [h / 2, w / 2, FEATURES]


def pixel_weights(setting: int) -> np.ndarray:
    """From the last low band to pixels, as float32 [red, green, blue] x [planes].

    Rounding to float32 hides how a machine takes powers.
    """
    return (COLOURS.T * 255 / (GAIN * contrast.of(setting))).astype(np.float32)


def even(size: Size) -> Size:
    """The size, rounded up to even sides."""
    return size[0] + size[0] % 2, size[1] + size[1] % 2


def halved(size: Size) -> Size:
    """Half the size, rounded up."""
    return -(-size[0] // 2), -(-size[1] // 2)


def level_count(size: Size) -> int:
    """A picture's number of levels: as many as bring its longer side down to 4, from 3 to 8."""
    return min(max((math.ceil(max(size) / 4) - 1).bit_length(), 3), 8)


def sizes(size: Size) -> list[Size]:
    """The picture's size, then that of each level's bands, from the finest."""
    found = [size]
    for _ in range(level_count(size)):
        found.append(halved(found[-1]))
    return found


def weight_set(level: int) -> int:
    """Which of the three sets of networks a level uses. All but the two finest share theirs."""
    return min(level, 2)
