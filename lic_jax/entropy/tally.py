"""Decodes a payload while noting what each latent position really cost."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from lic_jax.entropy.distributions import Distribution
from lic_jax.entropy.passes import LatentCoder, Reader
from lic_jax.entropy.schedules import EVERYWHERE, Cells, in_cells
from lic_jax.entropy.streams import RangeStream, blanks


class _Metered(RangeStream):
    def begin(self, positions: int, channels: int) -> None:
        """Starts to count one coding call."""
        self.spent, self._channels, self._done = np.zeros(positions), channels, 0

    def exchange(
        self, rows: np.ndarray, symbols: np.ndarray, positions: np.ndarray | None = None
    ) -> np.ndarray:
        symbols = super().exchange(rows, symbols)
        bits = self.tables.bank.bits(rows, symbols)
        if positions is None:
            positions = (self._done + np.arange(len(rows))) // self._channels
            self._done += len(rows)
        np.add.at(self.spent, positions, bits)
        return symbols


class _Tally(Reader):
    def __init__(self, coder: LatentCoder, streams: Sequence[bytes], size: tuple[int, ...]):
        super().__init__(coder, streams)
        self.bits = np.zeros(size)

    def open(self, name: str) -> RangeStream:
        coder = self.coder
        return _Metered(coder.tables, coder.medians, coder.engine, self.checksum, self._next(name))

    def code(
        self, name: str, values: np.ndarray, distribution: Distribution, where: Cells = EVERYWHERE
    ) -> np.ndarray:
        stream, mask = self.stream(name), in_cells(values.shape, where)
        assert isinstance(stream, _Metered)
        stream.begin(mask.sum(), values.shape[-1])
        decoded = super().code(name, values, distribution, where)
        if self.front is not None:
            self.bits[self.front[1:]] += stream.spent
            return decoded
        bits = np.zeros(mask.shape)
        bits[mask] = stream.spent
        factor = len(self.bits) // len(bits)  # A coarse sample is shared by the latents below it.
        self.bits += np.kron(bits, np.ones((factor, factor))) / factor**2
        return decoded


def bits_by_position(
    coder: LatentCoder, streams: Sequence[bytes], *shapes: tuple[int, ...]
) -> np.ndarray:
    """[h, w] of the finest latent. It sums to the size of the range-coded streams."""
    tally = _Tally(coder, streams, max(shape[1:3] for shape in shapes))
    tally.run(blanks(shapes))
    return tally.bits
