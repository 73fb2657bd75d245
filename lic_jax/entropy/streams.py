"""The range-coded streams of a file, as a distribution sees them."""

from __future__ import annotations

import zlib
from collections.abc import Sequence

import numpy as np

from lic_jax.bitstream import range_coder
from lic_jax.entropy import mixture
from lic_jax.entropy.payload import Latents
from lic_jax.entropy.tables import CodingTables
from lic_jax.errors import LicError

MAX_LATENT = mixture.MAX_SYMBOL // 2


def checked_latents(y: np.ndarray) -> np.ndarray:
    """y itself, unless it has values that cannot be coded."""
    if y.size and not -MAX_LATENT < y.min() <= y.max() < MAX_LATENT:
        raise LicError(
            "the model gives non-finite or absurdly large latents: its training diverged"
        )
    return y


def blank(shape: tuple[int, ...]) -> np.ndarray:
    """What a reader has in place of the values: zeros that take no memory."""
    return np.broadcast_to(np.float32(0), shape)


def blanks(shapes: Sequence[tuple[int, ...]]) -> Latents:
    """Blank latents of these shapes."""
    return blank(shapes[0]) if len(shapes) == 1 else tuple(map(blank, shapes))


class Checksum:
    """The CRC-32 of all that a decoder recovers, to catch one that has gone astray."""

    def __init__(self) -> None:
        self.value = 0

    def add(self, array: np.ndarray) -> None:
        """Takes in the array's bytes."""
        self.value = zlib.crc32(np.ascontiguousarray(array).data, self.value)


class RangeStream:
    """One stream of a file. Given `data` it reads, and else it writes."""

    def __init__(
        self,
        tables: CodingTables,
        medians: np.ndarray,
        engine: str,
        checksum: Checksum,
        data: bytes | None = None,
        pulling: bool = True,
    ):
        self.tables, self._checksum = tables, checksum
        self.medians = medians  # Of the learned prior.
        self.writing = data is None
        self.pulling = (
            pulling  # Whether rounding should weigh the rate. Effort has done so already.
        )
        if data is None:
            self._encoder = range_coder.encoder(engine, tables.bank)
        else:
            self._decoder = range_coder.decoder(engine, tables.bank, data)

    def exchange(
        self, rows: np.ndarray, symbols: np.ndarray, positions: np.ndarray | None = None
    ) -> np.ndarray:
        """Writes int32 symbols with these rows of the bank, or reads them. Returns them.

        `positions` says where each belongs, unless the values come in order, a symbol each. Only
        `tally` needs that.
        """
        if not self.writing:
            return self._decoder.read(rows)
        self._encoder.write(rows, symbols)
        return symbols

    def integers(
        self, rows: np.ndarray, values: np.ndarray, positions: np.ndarray | None = None
    ) -> np.ndarray:
        """`exchange` for round(values), of any shape, which also enter the checksum.

        A reader's `values` have only a shape.
        """
        rows = rows.ravel()
        offsets = self.tables.offsets.take(rows)
        # A reader ignores the bins, so anything can stand in for them.
        bins = np.rint(values).astype(np.int32).ravel() - offsets if self.writing else rows
        symbols = self.exchange(rows, bins, positions) + offsets
        self._checksum.add(symbols)
        return symbols.reshape(values.shape).astype(np.float32)

    def finish(self) -> bytes:
        """A writer's bytes."""
        return self._encoder.finish()
