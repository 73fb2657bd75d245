"""The range-coded streams of `pyramid`, and the checks that find their damage early."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from lic_jax.bitstream import builtin_engine
from lic_jax.bitstream.range_coder import SLACK_BYTES, StreamTooShort
from lic_jax.errors import LicError
from lic_jax.pyramid.design import BANDS
from lic_jax.pyramid.integer.fronts import AT, END, LOW, SIZE, WORDS_PER_SYMBOL, BinaryCoder

_CHUNK = 1 << 17  # Words.
_TOO_SHORT = "its streams are too short for its picture: the file is damaged"
_LEAST_BITS = math.log2(65536 / 65535)  # Of a point, at the highest probability that there is.
_BYTES_PER_POSITION = 2 * BANDS
# CRC-32 keeps a polynomial's constant term in the highest bit.
_POLYNOMIAL, _ONE, _ALL_BITS = 0xEDB88320, 1 << 31, 0xFFFFFFFF


class BinaryStream:
    """A stream of yes-or-no answers for `fronts`. Given `data` it reads, and else it writes."""

    def __init__(self, data: bytes | None = None):
        self._written: list[np.ndarray] = []
        self._writing = data is None
        if data is None:
            self._words = np.empty(_CHUNK, np.int32)
            self._state = np.array([0, 1 << 32, 0, _CHUNK, True], np.int64)
        else:
            self._words = np.frombuffer(data + bytes(len(data) % 2), ">u2").astype(np.int32)
            start = int.from_bytes(data[:4].ljust(4, b"\0"))
            self._state = np.array([start, 1 << 32, 2, len(self._words), False], np.int64)

    @property
    def bytes_left(self) -> int:
        """The bytes that a reader has not taken yet. Past the end it is negative."""
        return 2 * int(self._state[END] - self._state[AT])

    @property
    def gives_only_zeros(self) -> bool:
        """Whether a reader's every answer will be no, whatever its probability."""
        return not (self._state[LOW] or self._words[self._state[AT] :].any())

    def coder_for(self, symbols: int) -> BinaryCoder:
        """What a kernel needs to code so many more symbols. A reader refuses if it has run out."""
        state = self._state
        if self._writing:
            self._written.append(self._words[: state[AT]].copy())
            if len(self._words) < symbols * WORDS_PER_SYMBOL:
                self._words = np.empty(symbols * WORDS_PER_SYMBOL, np.int32)
            state[AT], state[END] = 0, len(self._words)
        elif state[AT] > state[END] + 2:
            raise StreamTooShort(_TOO_SHORT)
        return BinaryCoder(state, self._words)

    def finish(self) -> bytes:
        """A writer's bytes. Only the last word drops its zeros, so a reader can tell the end."""
        words = [*self._written, self._words[: self._state[AT]]]
        data = builtin_engine.final_bytes(words, int(self._state[LOW]), int(self._state[SIZE]))
        return data[:-2] + data[-2:].rstrip(b"\0")


def check_rest(
    streams: Sequence[BinaryStream], positions: int, bands: int, crc: int, expected_crc: int
) -> None:
    """Refuses streams that cannot give so many more positions, and take `crc` to `expected_crc`.

    `bands` is how many of a position's points cannot be left out.

    A flat picture takes about ten bytes for a million pixels, nearly all of them zeros. So a few
    kilobytes of zeros last for the largest picture, and would fail only at its checksum.
    """
    bytes_left = sum(stream.bytes_left + SLACK_BYTES for stream in streams)
    if positions * bands * _LEAST_BITS > 8 * bytes_left:
        raise StreamTooShort(_TOO_SHORT)
    only_zeros = all(stream.gives_only_zeros for stream in streams)
    if only_zeros and crc_after_zeros(crc, _BYTES_PER_POSITION * positions) != expected_crc:
        raise LicError(
            "the file is damaged: its streams end in zeros, and their checksum does not match"
        )


def crc_after_zeros(crc: int, count: int) -> int:
    """zlib.crc32(bytes(count), crc), in logarithmic time: each zero byte multiplies by x^8."""
    remainder, factor = crc ^ _ALL_BITS, _ONE >> 8
    while count:
        if count & 1:
            remainder = _multiply(remainder, factor)
        factor, count = _multiply(factor, factor), count >> 1
    return remainder ^ _ALL_BITS


def _multiply(a: int, b: int) -> int:
    """The product of two polynomials, modulo that of CRC-32."""
    product = 0
    for power in range(32):
        if a & (_ONE >> power):
            product ^= b
        b = (b >> 1) ^ (_POLYNOMIAL if b & 1 else 0)
    return product
