"""The integer tables of an exported model, checked so that no kernel can leave its arrays."""

from __future__ import annotations

import copy
from collections.abc import Mapping

import numpy as np

from lic_jax.bitstream.range_coder import PRECISION, TOTAL, Bank
from lic_jax.errors import LicError

FRACTION_BITS = 12  # Activations are multiples of 2^-12...
ONE = 1 << FRACTION_BITS
LIMIT = 4096  # ...that saturate at this size: 24 bits, which float32 holds exactly.

# The bank has the Bernoulli rows, those of a `Scaled` distribution, one per channel of the prior
# for each band of rates, and then those of any further `Scaled` distributions, by their names.
BERNOULLI_ROWS = 192
SCALE_ROWS = 64
MAX_SCALE = 256
BOUNDS = "scale_bounds"  # A further distribution has its own, with "_" and its name after this.

# A curve has a value for every 1/64 from 0 to 16, and is linear in between.
CURVE_STEP_BITS = 6
CURVE_POINTS = 16 * 64 + 1
# The value that stands for 1 in each.
CURVES = {"normal_tail": 1 << 40, "exp": 1 << 20, "gelu": 1 << 20, "half_tanh": 1 << 20}


def bernoulli_count(row: int) -> int:
    """How often in 2^16 the rarer answer comes: 1 to 32, then sixteen steps per doubling."""
    return row + 1 if row < 32 else (16 + (row + 1) % 16) << ((row + 1) // 16 - 1)


def _checked(
    arrays: Mapping[str, np.ndarray], name: str, size: int | None, least: int, most: int
) -> np.ndarray:
    array = arrays.get(name)
    if not isinstance(array, np.ndarray):
        raise LicError(f"it lacks the table {name}")
    fits = array.ndim == 1 and array.size and size in (None, array.size)
    if not (fits and least <= array.min() and array.max() <= most):
        raise LicError(f"its table {name} is malformed")
    return array.astype(np.int64)


class CodingTables:
    """A model's bank of cumulative counts, which row is for what, and its curves.

    `bands` is the number of bands of rates, each of which has its own rows of the prior.
    """

    def __init__(self, arrays: Mapping[str, np.ndarray], prior_channels: int, bands: int = 1):
        self._prior_channels, self._band = prior_channels, 0
        further = sorted(name for name in arrays if name.startswith(f"{BOUNDS}_"))
        after_prior = BERNOULLI_ROWS + SCALE_ROWS + bands * prior_channels
        rows = after_prior + SCALE_ROWS * len(further)
        self._first_rows = {BOUNDS: BERNOULLI_ROWS}  # Of each `Scaled`, by the name of its bounds.
        self._first_rows |= {name: after_prior + SCALE_ROWS * i for i, name in enumerate(further)}

        self.bank = Bank(_checked(arrays, "bank", None, -PRECISION, TOTAL))
        # The value that each row's first bin stands for.
        self.offsets = _checked(arrays, "offsets", rows, -LIMIT, LIMIT).astype(np.int32)
        self._bounds = {
            name: _checked(arrays, name, SCALE_ROWS - 1, 1, MAX_SCALE * ONE)
            for name in self._first_rows
        }
        self._row_by_scale: dict[str, np.ndarray] = {}
        self.curves = {
            name: _checked(arrays, name, CURVE_POINTS, 0, one) for name, one in CURVES.items()
        }
        if (
            not np.array_equal(self.bank.escapes, np.arange(rows) >= BERNOULLI_ROWS)
            or (self.bank.bins[:BERNOULLI_ROWS] != 2).any()
            or any((np.diff(bounds) < 0).any() for bounds in self._bounds.values())
        ):
            raise LicError("its coding tables are malformed")

    def scale_rows(self, distribution: str, selector: np.ndarray) -> np.ndarray:
        """The bank's row for each value of a `Scaled.selector`, given that class's name."""
        name = f"{BOUNDS}_{distribution}"
        name = name if name in self._bounds else BOUNDS
        if name not in self._row_by_scale:  # A look-up is faster than a search of the bounds.
            lengths = np.diff(self._bounds[name], prepend=0, append=MAX_SCALE * ONE + 1)
            self._row_by_scale[name] = np.arange(SCALE_ROWS, dtype=np.uint8).repeat(lengths)
        rows = self._row_by_scale[name].take((selector * ONE).astype(np.int32), mode="clip")
        return rows.astype(np.int32) + self._first_rows[name]

    def prior_rows(self, channels: np.ndarray) -> np.ndarray:
        """The bank's row for each of these channels of the learned prior."""
        return channels + BERNOULLI_ROWS + SCALE_ROWS + self._band * self._prior_channels

    def in_band(self, band: int) -> CodingTables:
        """The same tables, with the prior of another band of rates."""
        other = copy.copy(self)
        other._band = band
        return other
