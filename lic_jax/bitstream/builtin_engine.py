"""The range coder that needs no TensorFlow. docs/formats.md specifies the code."""

from __future__ import annotations

from typing import Any

import numpy as np

from lic_jax.bitstream.range_coder import SLACK_BYTES, TOTAL, Bank, RanOut
from lic_jax.native import compiler

_CHUNK = 1 << 16
_WORDS_PER_SYMBOL = 7  # At worst an escape, 63 bits of Elias gamma and a sign.
_RARE = TOTAL // 16
_MAX_RARE_TAIL = 4096  # Symbols; see `Decoder._check_tail`.
_i32 = np.int32
_i64: Any = np.int64  # In compiled code, the same as int.


def _put(words: Any, low: int, size: int, count: int, start: int, end: int, bits: int) -> Any:
    a = (size * start) >> bits
    low, size = low + a, ((size * end) >> bits) - a
    if size <= 0x10000:
        words[count] = low >> 16  # With its carry, which `_carry` passes on.
        return (low & 0xFFFF) << 16, size << 16, count + 1
    return low, size, count


@compiler.kernel(_i64, _i32, _i32, _i32, _i32, _i32, int, _i32)
def _encode(
    state: Any, flat: Any, starts: Any, bins: Any, rows: Any, symbols: Any, n: int, words: Any
) -> int:
    low, size, count = state[0], state[1], 0
    for i in range(n):
        start, last, value = starts[rows[i]], bins[rows[i]] - 1, _i64(symbols[i])
        escaped = flat[start - 1] < 0 and not 0 <= value < last
        symbol = last if escaped else value
        if not 0 <= symbol <= last:
            return -1
        low, size, count = _put(
            words, low, size, count, flat[start + symbol], flat[start + symbol + 1], 16
        )
        if escaped:
            gamma = -value if value < 0 else value - last + 1
            length = 1
            while gamma >> length:
                length += 1
            code = 2 * gamma + (value < 0)
            for place in range(2 * length - 1, -1, -1):
                bit = (code >> place) & 1
                low, size, count = _put(words, low, size, count, bit, bit + 1, 1)
    state[0], state[1] = low, size
    return count


@compiler.kernel(_i32, int)
def _carry(words: Any, n: int) -> int:
    for i in range(n - 1, 0, -1):
        words[i - 1] += words[i] >> 16
        words[i] &= 0xFFFF
    return 0


def _take(
    words: Any, n: int, offset: int, size: int, at: int, start: int, end: int, bits: int
) -> Any:
    a = (size * start) >> bits
    offset, size = offset - a, ((size * end) >> bits) - a
    if size <= 0x10000:
        return (offset << 16) | (words[at] if at < n else 0), size << 16, at + 1
    return offset, size, at


def _take_bit(words: Any, n: int, offset: int, size: int, at: int) -> Any:
    bit = _i64(offset >= size >> 1)
    offset, size, at = _take(words, n, offset, size, at, bit, bit + 1, 1)
    return bit, offset, size, at


@compiler.kernel(_i64, _i32, _i32, _i32, _i32, _i32, int, np.uint16, int)
def _decode(
    state: Any,
    flat: Any,
    starts: Any,
    bins: Any,
    rows: Any,
    symbols: Any,
    n: int,
    words: Any,
    m: int,
) -> int:
    offset, size, at = state[0], state[1], state[2]
    for i in range(n):
        start, span = _i64(starts[rows[i]]), _i64(bins[rows[i]])
        symbol, last = 0, span - 1
        while span > 1:
            half = span >> 1
            symbol += half if (size * flat[start + symbol + half]) >> 16 <= offset else 0
            span -= half
        offset, size, at = _take(
            words, m, offset, size, at, flat[start + symbol], flat[start + symbol + 1], 16
        )
        if symbol == last and flat[start - 1] < 0:
            zeros, bit = -1, 0
            while not bit and zeros < 31:  # Only a damaged stream gets that far.
                bit, offset, size, at = _take_bit(words, m, offset, size, at)
                zeros += 1
            code = 1
            for _ in range(zeros + 1):
                bit, offset, size, at = _take_bit(words, m, offset, size, at)
                code = 2 * code + bit
            symbol = -(code >> 1) if code & 1 else (code >> 1) + last - 1
        symbols[i] = symbol
    state[0], state[1], state[2] = offset, size, at
    return 0


def _check_rows(bank: Bank, rows: np.ndarray) -> None:
    if rows.size and rows.view(np.uint32).max() >= len(bank.starts):
        raise IndexError("a row lies outside the bank")


class Encoder:
    def __init__(self, bank: Bank):
        self._bank = bank
        self._state = np.array([0, 1 << 32], _i64)
        self._words: list[np.ndarray] = []

    def write(self, rows: np.ndarray, symbols: np.ndarray) -> None:
        bank = self._bank
        _check_rows(bank, rows)
        for i in range(0, len(rows), _CHUNK):
            n = min(_CHUNK, len(rows) - i)
            words = np.empty(n * _WORDS_PER_SYMBOL, _i32)
            count = _encode(
                self._state, bank.flat, bank.starts, bank.bins, rows[i:], symbols[i:], n, words
            )
            if count < 0:
                raise ValueError("a symbol lies outside a row that has no escape")
            self._words.append(words[:count].copy())

    def finish(self) -> bytes:
        return conclude(self._words, *self._state.tolist()).rstrip(b"\0")


def conclude(parts: list[np.ndarray], low: int, size: int) -> bytes:
    """The bytes of the words written so far, which still hold their carries, and of one more."""
    candidates = (-(-low >> bits) << bits for bits in (32, 24, 16))
    end = next(value for value in candidates if value < low + size)
    words = np.concatenate([*parts, np.array([end >> 16], _i32)])
    _carry(words, len(words))
    return words.astype(">u2").tobytes()


class Decoder:
    def __init__(self, bank: Bank, data: bytes):
        self._bank = bank
        self._words = np.frombuffer(data + bytes(4 + len(data) % 2), ">u2").astype(np.uint16)
        self._state = np.array([int(self._words[0]) << 16 | int(self._words[1]), 1 << 32, 2], _i64)
        self._last_word = (len(data) + SLACK_BYTES) // 2
        self._rare_count, self._rare_rows = 0, set[int]()

    def read(self, rows: np.ndarray) -> np.ndarray:
        bank, words, symbols = self._bank, self._words, np.empty(len(rows), _i32)
        _check_rows(bank, rows)
        for i in range(0, len(rows), _CHUNK):
            some, out = rows[i : i + _CHUNK], symbols[i : i + _CHUNK]
            past_the_end = self._state[2] > self._last_word
            _decode(
                self._state,
                bank.flat,
                bank.starts,
                bank.bins,
                some,
                out,
                len(some),
                words,
                len(words),
            )
            if past_the_end:
                self._check_tail(some, out)
        return symbols

    def _check_tail(self, rows: np.ndarray, symbols: np.ndarray) -> None:
        """Refuses a stream that has run out.

        An encoder drops trailing zero bytes, and only symbol 0 makes many of them. A flat picture
        can end so: where symbol 0 is likely, or by chance in its last channel.
        """
        bank = self._bank
        rare = rows[bank.flat[bank.starts + 1][rows] < _RARE]
        self._rare_count += len(rare)
        self._rare_rows.update(np.flatnonzero(np.bincount(rare)).tolist())
        if symbols.any() or (self._rare_count > _MAX_RARE_TAIL and len(self._rare_rows) > 1):
            raise RanOut(
                "its streams are too short for its picture: the file is damaged, "
                "or the decoded latents differ from the encoder's"
            )
