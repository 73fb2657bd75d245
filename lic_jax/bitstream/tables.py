"""The integer tables of an exported model, checked so that no kernel can leave its arrays."""

from __future__ import annotations

import functools
from collections.abc import Mapping

import numpy as np

from lic_jax.bitstream.range_coder import Bank
from lic_jax.errors import LicError

FRACTION_BITS = 12  # Activations are multiples of 2^-12...
ONE = 1 << FRACTION_BITS
LIMIT = 4096  # ...that saturate at this size: 24 bits, which float32 holds exactly.

# The bank has the Bernoulli rows, then the Gaussian ones, then one per channel of the prior.
BERNOULLI_ROWS = 192
GAUSSIAN_ROWS = 64
MAX_SCALE = 256
LOG_SCALE_SHIFT = 4  # Logistic rows take their place, chosen by the log scale plus this.

# A curve has a value for every 1/64 from 0 to 16, and is linear in between.
CURVE_STEP_BITS = 6
CURVE_POINTS = 16 * 64 + 1
# The value that stands for 1 in each.
CURVES = {"normal_tail": 1 << 40, "exp": 1 << 20, "gelu": 1 << 20, "half_tanh": 1 << 20}


def bernoulli_count(row: int) -> int:
    """How often in 2^16 the rarer answer comes: 1 to 32, then sixteen steps per doubling."""
    return row + 1 if row < 32 else (16 + (row + 1) % 16) << ((row + 1) // 16 - 1)


class Tables:
    def __init__(self, arrays: Mapping[str, np.ndarray], prior_channels: int):
        rows = BERNOULLI_ROWS + GAUSSIAN_ROWS + prior_channels

        def checked(name: str, size: int | None, low: int, high: int) -> np.ndarray:
            array = arrays.get(name)
            if not isinstance(array, np.ndarray):
                raise LicError(f"it lacks the table {name}")
            fits = array.ndim == 1 and array.size and size in (None, array.size)
            if not (fits and low <= array.min() and array.max() <= high):
                raise LicError(f"its table {name} is malformed")
            return array.astype(np.int64)

        self.bank = Bank(checked("bank", None, -16, 1 << 16))
        self.offsets = checked("offsets", rows, -LIMIT, LIMIT).astype(np.int32)  # Bin 0's value.
        self._bounds = checked("scale_bounds", GAUSSIAN_ROWS - 1, 1, MAX_SCALE * ONE)
        self.curves = {name: checked(name, CURVE_POINTS, 0, one) for name, one in CURVES.items()}
        if (
            not np.array_equal(self.bank.escapes, np.arange(rows) >= BERNOULLI_ROWS)
            or (self.bank.bins[:BERNOULLI_ROWS] != 2).any()
            or (np.diff(self._bounds) < 0).any()
        ):
            raise LicError("its coding tables are malformed")

    @functools.cached_property
    def _row_by_scale(self) -> np.ndarray:
        lengths = np.diff(self._bounds, prepend=0, append=MAX_SCALE * ONE + 1)
        return np.arange(GAUSSIAN_ROWS, dtype=np.uint8).repeat(lengths)

    def gaussian_rows(self, scale: np.ndarray) -> np.ndarray:
        rows = self._row_by_scale.take((scale * ONE).astype(np.int32), mode="clip")
        return rows.astype(np.int32) + BERNOULLI_ROWS

    @staticmethod
    def prior_rows(shape: tuple[int, ...]) -> np.ndarray:
        rows = np.arange(shape[-1], dtype=np.int32) + BERNOULLI_ROWS + GAUSSIAN_ROWS
        return np.broadcast_to(rows, shape)
