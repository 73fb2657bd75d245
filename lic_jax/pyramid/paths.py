"""The trellises: how a state follows from the symbols, and which coefficients share a path.

Marcellin and Fischer, "Trellis Coded Quantization of Memoryless and Gauss-Markov Sources". In an
even state a symbol k stands for 2 k, and in an odd state for 2 k - sign(k). The parity of k picks
the next state.

At each coefficient there are four kinds of branch, 2 x (the state is odd) + (the symbol is odd).
"""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np

from lic_jax.pyramid.design import BANDS

KINDS = 4
BLOCK = 8  # Rows. No path leaves its block.

States = Literal[8, 128]


class Trellis(NamedTuple):
    """The next state is state >> 1, xor `from_odd` if it was odd, xor `from_parity` if k was."""

    states: int
    from_odd: int
    from_parity: int
    # A path takes one colour of a whole block, or else one row of one band. It gains little near
    # its ends, and most points are zero, so many states pay only on long paths.
    long_paths: bool

    def kinds(self) -> np.ndarray:
        """int32 [2 x states]: the kind of each branch, when the code is run as a shift register.

        That form has the same paths, and suits a search: branch b leads from the register b // 2
        to the register b % states.
        """

        def parity(taps: int) -> np.ndarray:
            return np.array([(b & taps).bit_count() % 2 for b in range(2 * self.states)], np.int32)

        return 2 * parity(2 * self.from_parity) + parity(2 * self.from_odd + 1)

    def path_of(self, rows: int) -> np.ndarray:
        """int32 [rows, BANDS]: a number for the path of each band of each row."""
        row, band = np.indices((rows, BANDS), np.int32)
        return row // BLOCK * 3 + band // 3 if self.long_paths else row * BANDS + band

    def paths_of_block(self, rows: int, width: int) -> np.ndarray:
        """int32 [paths, length]: indices into a block [BANDS, rows, width], in a file's order."""
        if not self.long_paths:
            return np.arange(BANDS * rows * width, dtype=np.int32).reshape(-1, width)
        band, front, row = np.indices((BANDS, width + 3 * (rows - 1), rows), np.int32)
        column = front - 3 * row
        inside = (column >= 0) & (column < width)
        luma, *colours = np.split(np.where(inside, (band * rows + row) * width + column, -1), 3)
        # Each band of luma is a group of its own, while a colour's three bands are one group.
        orders = [luma.transpose(1, 0, 2), *(colour.transpose(1, 2, 0) for colour in colours)]
        return np.stack([order[order >= 0] for order in orders])

    def paths(self, height: int, width: int) -> np.ndarray:
        """The same for planes [BANDS, height, width]. The last block's paths may end in -1."""
        places = np.arange(BANDS * height * width).reshape(BANDS, height, width)
        blocks = np.split(places, range(BLOCK, height, BLOCK), axis=1)
        found = [block.take(self.paths_of_block(*block.shape[1:])) for block in blocks]
        missing = found[0].shape[1] - found[-1].shape[1]
        found[-1] = np.pad(found[-1], ((0, 0), (0, missing)), constant_values=-1)
        return np.concatenate(found)


# Both codes are from Ungerboeck, "Trellis-Coded Modulation with Redundant Signal Sets".
TRELLISES = {8: Trellis(8, 5, 2, long_paths=False), 128: Trellis(128, 78, 43, long_paths=True)}
