"""A range-coded stream, as the compiled loops of `fronts` use it."""

from __future__ import annotations

import numpy as np

from lic_jax.bitstream import builtin_engine
from lic_jax.bitstream.range_coder import RanOut
from lic_jax.pyramid.integer.fronts import AT, END, LOW, SIZE, WORDS_PER_SYMBOL

_CHUNK = 1 << 17  # Words.
TOO_SHORT = "its streams are too short for its picture: the file is damaged"


class Stream:
    """Given `data` it reads, and else it writes."""

    def __init__(self, data: bytes | None = None):
        self._written: list[np.ndarray] = []
        self._writing = data is None
        if data is None:
            self._words = np.empty(_CHUNK, np.int32)
            self._coder = np.array([0, 1 << 32, 0, _CHUNK, True], np.int64)
        else:
            self._words = np.frombuffer(data + bytes(len(data) % 2), ">u2").astype(np.int32)
            start = int.from_bytes(data[:4].ljust(4, b"\0"))
            self._coder = np.array([start, 1 << 32, 2, len(self._words), False], np.int64)

    @property
    def bytes_left(self) -> int:
        """That a reader has not taken yet. Past the end it is negative."""
        return 2 * int(self._coder[END] - self._coder[AT])

    @property
    def gives_only_zeros(self) -> bool:
        """Whether a reader's every answer will be no, whatever its probability."""
        return not (self._coder[LOW] or self._words[self._coder[AT] :].any())

    def ready(self, symbols: int) -> tuple[np.ndarray, np.ndarray]:
        """The coder and its words, with room for so many symbols."""
        coder = self._coder
        if self._writing:
            self._written.append(self._words[: coder[AT]].copy())
            if len(self._words) < symbols * WORDS_PER_SYMBOL:
                self._words = np.empty(symbols * WORDS_PER_SYMBOL, np.int32)
            coder[AT], coder[END] = 0, len(self._words)
        elif coder[AT] > coder[END] + 2:
            raise RanOut(TOO_SHORT)
        return coder, self._words

    def finish(self) -> bytes:
        self.ready(0)
        data = builtin_engine.conclude(self._written, *self._coder[[LOW, SIZE]].tolist())
        return data[:-2] + data[-2:].rstrip(b"\0")
