"""Decodes a payload while noting what each latent position really cost."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from lic_jax.entropy.distributions import Distribution
from lic_jax.entropy.passes import LatentCoder, ReadingPass
from lic_jax.entropy.schedules import EVERYWHERE, Cells, in_cells
from lic_jax.entropy.streams import RangeStream, blanks


class _MeteredStream(RangeStream):
    """A reader that adds up the bits of each position."""

    def begin(self, positions: int, channels: int) -> None:
        """Starts to count one coding call."""
        self.spent = np.zeros(positions)  # Bits.
        self._channels, self._done = channels, 0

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


class _MeteredPass(ReadingPass):
    """A decoder's pass that gathers those bits in one map of this size."""

    def __init__(self, coder: LatentCoder, streams: Sequence[bytes], size: tuple[int, ...]):
        super().__init__(coder, streams)
        self.bits = np.zeros(size)

    def open(self, name: str) -> RangeStream:
        coder = self.coder
        return _MeteredStream(
            coder.tables, coder.medians, coder.engine, self.checksum, self._next(name)
        )

    def code(
        self, name: str, values: np.ndarray, distribution: Distribution, where: Cells = EVERYWHERE
    ) -> np.ndarray:
        stream, mask = self.stream(name), in_cells(values.shape, where)
        assert isinstance(stream, _MeteredStream)
        stream.begin(mask.sum(), values.shape[-1])
        decoded = super().code(name, values, distribution, where)
        if self.front is not None:
            self.bits[self.front] += stream.spent
            return decoded
        bits = np.zeros(mask.shape)
        bits[mask] = stream.spent
        factor = len(self.bits) // len(bits)  # A coarse sample is shared by the latents below it.
        self.bits += np.kron(bits, np.ones((factor, factor))) / factor**2
        return decoded


def bits_by_position(
    coder: LatentCoder, streams: Sequence[bytes], *shapes: tuple[int, ...]
) -> np.ndarray:
    """The bits [h, w] at each position of the finest latent. They sum to the streams' size."""
    tally = _MeteredPass(coder, streams, max(shape[1:3] for shape in shapes))
    tally.run(blanks(shapes))
    return tally.bits
