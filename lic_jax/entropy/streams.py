"""The range-coded streams of a file, as a distribution sees them."""

from __future__ import annotations

import zlib
from collections.abc import Sequence

import numpy as np

from lic_jax.bitstream import range_coder
from lic_jax.entropy import mixture
from lic_jax.entropy.payload import Latents
from lic_jax.entropy.tables import Tables
from lic_jax.errors import LicError

MAX_LATENT = mixture.MAX_SYMBOL // 2


def checked(y: np.ndarray) -> np.ndarray:
    if y.size and not -MAX_LATENT < y.min() <= y.max() < MAX_LATENT:
        raise LicError(
            "the model gives non-finite or absurdly large latents: its training diverged"
        )
    return y


def blank(shape: tuple[int, ...]) -> np.ndarray:
    """What a reader has in place of the values."""
    return np.broadcast_to(np.float32(0), shape)


def blanks(shapes: Sequence[tuple[int, ...]]) -> Latents:
    """Latents of these shapes."""
    return blank(shapes[0]) if len(shapes) == 1 else tuple(map(blank, shapes))


class Checksum:
    """Of all that a decoder recovers, to catch one that has gone astray."""

    def __init__(self) -> None:
        self.value = 0

    def add(self, array: np.ndarray) -> None:
        self.value = zlib.crc32(np.ascontiguousarray(array).data, self.value)


class RangeStream:
    """See `distributions.Stream`. Given `data` it reads, and else it writes."""

    def __init__(
        self,
        tables: Tables,
        medians: np.ndarray,
        engine: str,
        checksum: Checksum,
        data: bytes | None = None,
        pulling: bool = True,
    ):
        self.tables, self.medians, self._checksum = tables, medians, checksum
        self.writing, self.pulling = data is None, pulling
        if data is None:
            self._encoder = range_coder.encoder(engine, tables.bank)
        else:
            self._decoder = range_coder.decoder(engine, tables.bank, data)

    def exchange(
        self, rows: np.ndarray, symbols: np.ndarray, positions: np.ndarray | None = None
    ) -> np.ndarray:
        if not self.writing:
            return self._decoder.read(rows)
        self._encoder.write(rows, symbols)
        return symbols

    def integers(
        self, rows: np.ndarray, values: np.ndarray, positions: np.ndarray | None = None
    ) -> np.ndarray:
        rows = rows.ravel()
        offsets = self.tables.offsets.take(rows)
        bins = np.rint(values).astype(np.int32).ravel() - offsets if self.writing else rows
        symbols = self.exchange(rows, bins, positions) + offsets
        self._checksum.add(symbols)
        return symbols.reshape(values.shape).astype(np.float32)

    def finish(self) -> bytes:
        return self._encoder.finish()
