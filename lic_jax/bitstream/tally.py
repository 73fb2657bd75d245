"""Decodes a payload while noting what each latent position really cost."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from lic_jax.bitstream.passes import LatentCoder, Reader, blank
from lic_jax.bitstream.range_coder import PRECISION
from lic_jax.bitstream.schedules import Cells, in_cells


class _Tally(Reader):
    def __init__(self, coder: LatentCoder, streams: Sequence[bytes], shape: tuple[int, ...]):
        super().__init__(coder, streams)
        self.bits = np.zeros(shape[1:3])
        self._spent = np.zeros(0)  # By symbol, over the current coding call.

    def exchange(
        self, name: str, rows: np.ndarray, symbols: np.ndarray, owners: np.ndarray | None = None
    ) -> np.ndarray:
        symbols, bank = super().exchange(name, rows, symbols), self.tables.bank
        last = bank.bins[rows] - 1
        escaped = bank.escapes[rows] & ((symbols < 0) | (symbols >= last))
        at = bank.starts[rows] + np.where(escaped, last, symbols)
        gamma = np.where(symbols < 0, -symbols, symbols - last + 1)
        bits = (
            PRECISION
            - np.log2(bank.flat[at + 1] - bank.flat[at])
            + 2 * escaped * np.frexp(gamma)[1]
        )
        if owners is None:
            self._spent = bits
        else:
            self._spent[owners] += bits
        return symbols

    def _note(self, bits: np.ndarray) -> None:
        if self.where is not None:
            self.bits[self.where[1:]] += bits.ravel()
            return
        factor = len(self.bits) // len(bits)  # Side information is shared by the latents below it.
        self.bits += np.kron(bits, np.ones((factor, factor))) / factor**2

    def factorized(self, name: str, values: np.ndarray) -> np.ndarray:
        decoded = super().factorized(name, values)
        self._note(self._spent.reshape(-1, *values.shape[1:3]).sum(axis=0))
        return decoded

    def gaussian(
        self, name: str, values: np.ndarray, mean: np.ndarray, scale: np.ndarray
    ) -> np.ndarray:
        decoded = super().gaussian(name, values, mean, scale)
        self._note(self._spent.reshape(values.shape[1:]).sum(axis=-1))
        return decoded

    def logistic(
        self,
        name: str,
        values: np.ndarray,
        mean: np.ndarray,
        log_scale: np.ndarray,
        cells: Cells,
        limit: float,
    ) -> np.ndarray:
        decoded = super().logistic(name, values, mean, log_scale, cells, limit)
        spent = self._spent.reshape(-1, values.shape[-1]).sum(axis=-1)
        self.bits[in_cells(values.shape, cells)] += spent
        return decoded

    def mixture(self, name: str, values: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        channels = values.shape[-1] if self.channels is None else len(self.channels)
        spent = np.zeros((*values.shape[1:3], channels))
        self._spent = spent.reshape(-1)
        decoded = super().mixture(name, values, parameters)
        self._note(spent.sum(axis=-1))
        return decoded


def bits_by_position(
    coder: LatentCoder, streams: Sequence[bytes], shape: tuple[int, ...]
) -> np.ndarray:
    """[h, w] for a latent of `shape`. It sums to the size of the range-coded streams."""
    tally = _Tally(coder, streams, shape)
    tally.run(blank(shape))
    return tally.bits
