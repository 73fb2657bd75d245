"""The range coder that needs no TensorFlow. docs/formats.md specifies the code.

The coder's range starts at `low` and has `size` values, at most 2^32. Each symbol narrows it, and
once it has 2^16 or fewer, a 16-bit word moves out. A decoder keeps `offset`, the distance from
`low` to the number that the stream spells.
"""

from __future__ import annotations

import numpy as np

from lic_jax.bitstream.range_coder import SLACK_BYTES, TOTAL, Bank, StreamTooShort
from lic_jax.native.compiler import Int32s, Int64s, Kernel, UInt16s, int64

_CHUNK = 1 << 16
_WORDS_PER_SYMBOL = 7  # At worst an escape, 63 bits of Elias gamma and a sign.
_RARE = TOTAL // 16  # Symbol 0 is rare in a row where its count is below this.
_MAX_RARE_TAIL = 4096  # Symbols; see `RangeDecoder._check_tail`.


def _write_interval(
    words: Int32s, low: int, size: int, count: int, start: int, end: int, bits: int
) -> tuple[int, int, int]:
    """Narrows the range to [start, end) out of 2^bits. Returns the new low, size and count."""
    skipped = (size * start) >> bits
    low, size = low + skipped, ((size * end) >> bits) - skipped
    if size <= 0x10000:
        words[count] = low >> 16  # With its carry, which `_carry` passes on.
        return (low & 0xFFFF) << 16, size << 16, count + 1
    return low, size, count


@Kernel
def _encode(
    state: Int64s,  # [low, size]
    flat: Int32s,  # These three are the bank's.
    starts: Int32s,
    bins: Int32s,
    rows: Int32s,
    symbols: Int32s,
    symbol_count: int,
    words: Int32s,
) -> int:
    """Returns how many words it wrote, or -1 for a symbol that its row cannot code."""
    low, size, count = state[0], state[1], 0
    for i in range(symbol_count):
        start, last = starts[rows[i]], bins[rows[i]] - 1
        value = int64(symbols[i])
        escaped = flat[start - 1] < 0 and not 0 <= value < last
        symbol = last if escaped else value
        if not 0 <= symbol <= last:
            return -1
        low, size, count = _write_interval(
            words, low, size, count, flat[start + symbol], flat[start + symbol + 1], 16
        )
        if escaped:  # The distance from the row's bins in Elias gamma code, then the sign.
            gamma = -value if value < 0 else value - last + 1
            length = 1
            while gamma >> length:
                length += 1
            code = 2 * gamma + (value < 0)
            for place in range(2 * length - 1, -1, -1):
                bit = (code >> place) & 1
                low, size, count = _write_interval(words, low, size, count, bit, bit + 1, 1)
    state[0], state[1] = low, size
    return count


@Kernel
def _carry(words: Int32s, count: int) -> int:
    """Adds each word's bits above the 16th to the word before it."""
    for i in range(count - 1, 0, -1):
        words[i - 1] += words[i] >> 16
        words[i] &= 0xFFFF
    return 0


def _read_interval(
    words: UInt16s, count: int, offset: int, size: int, at: int, start: int, end: int, bits: int
) -> tuple[int, int, int]:
    """Follows `_write_interval`. Returns the new offset, size and index of the next word."""
    skipped = (size * start) >> bits
    offset, size = offset - skipped, ((size * end) >> bits) - skipped
    if size <= 0x10000:
        return (offset << 16) | (words[at] if at < count else 0), size << 16, at + 1
    return offset, size, at


def _read_bit(
    words: UInt16s, count: int, offset: int, size: int, at: int
) -> tuple[int, int, int, int]:
    bit = int64(offset >= size >> 1)
    offset, size, at = _read_interval(words, count, offset, size, at, bit, bit + 1, 1)
    return bit, offset, size, at


@Kernel
def _decode(
    state: Int64s,  # [offset, size, index of the next word]
    flat: Int32s,  # These three are the bank's.
    starts: Int32s,
    bins: Int32s,
    rows: Int32s,
    symbols: Int32s,
    symbol_count: int,
    words: UInt16s,
    word_count: int,
) -> int:
    """Fills in the symbols. Past the last word, it reads zeros."""
    offset, size, at = state[0], state[1], state[2]
    for i in range(symbol_count):
        start, span = int64(starts[rows[i]]), int64(bins[rows[i]])
        symbol, last = 0, span - 1
        while span > 1:  # A binary search for the bin, with no branch to mispredict.
            half = span >> 1
            symbol += half if (size * flat[start + symbol + half]) >> 16 <= offset else 0
            span -= half
        offset, size, at = _read_interval(
            words, word_count, offset, size, at, flat[start + symbol], flat[start + symbol + 1], 16
        )
        if symbol == last and flat[start - 1] < 0:
            zeros, bit = -1, 0
            while not bit and zeros < 31:  # Only a damaged stream gets that far.
                bit, offset, size, at = _read_bit(words, word_count, offset, size, at)
                zeros += 1
            code = 1
            for _ in range(zeros + 1):
                bit, offset, size, at = _read_bit(words, word_count, offset, size, at)
                code = 2 * code + bit
            symbol = -(code >> 1) if code & 1 else (code >> 1) + last - 1
        symbols[i] = symbol
    state[0], state[1], state[2] = offset, size, at
    return 0


def _check_rows(bank: Bank, rows: np.ndarray) -> None:
    if rows.size and rows.view(np.uint32).max() >= len(bank.starts):
        raise IndexError("a row lies outside the bank")


class RangeEncoder:
    """A `range_coder.RangeEncoder` on compiled kernels."""

    def __init__(self, bank: Bank):
        self._bank = bank
        self._state = np.array([0, 1 << 32], np.int64)
        self._words: list[np.ndarray] = []

    def write(self, rows: np.ndarray, symbols: np.ndarray) -> None:
        bank = self._bank
        _check_rows(bank, rows)
        for i in range(0, len(rows), _CHUNK):
            n = min(_CHUNK, len(rows) - i)
            words = np.empty(n * _WORDS_PER_SYMBOL, np.int32)
            count = _encode(
                self._state, bank.flat, bank.starts, bank.bins, rows[i:], symbols[i:], n, words
            )
            if count < 0:
                raise ValueError("a symbol lies outside a row that has no escape")
            self._words.append(words[:count].copy())

    def finish(self) -> bytes:
        return final_bytes(self._words, *self._state.tolist()).rstrip(b"\0")


def final_bytes(parts: list[np.ndarray], low: int, size: int) -> bytes:
    """Ends a stream: the words so far, which still hold their carries, and one in the range."""
    # The number in the range that has the most trailing zero bytes.
    candidates = (-(-low >> bits) << bits for bits in (32, 24, 16))
    end = next(value for value in candidates if value < low + size)
    words = np.concatenate([*parts, np.array([end >> 16], np.int32)])
    _carry(words, len(words))
    return words.astype(">u2").tobytes()


class RangeDecoder:
    """A `range_coder.RangeDecoder` on compiled kernels."""

    def __init__(self, bank: Bank, data: bytes):
        self._bank = bank
        self._words = np.frombuffer(data + bytes(4 + len(data) % 2), ">u2").astype(np.uint16)
        offset = int(self._words[0]) << 16 | int(self._words[1])
        self._state = np.array([offset, 1 << 32, 2], np.int64)
        self._last_word = (len(data) + SLACK_BYTES) // 2
        self._rare_count = 0  # Of the symbols read past the end, and their rows.
        self._rare_rows: set[int] = set()

    def read(self, rows: np.ndarray) -> np.ndarray:
        bank, words, symbols = self._bank, self._words, np.empty(len(rows), np.int32)
        _check_rows(bank, rows)
        for i in range(0, len(rows), _CHUNK):
            some_rows, out = rows[i : i + _CHUNK], symbols[i : i + _CHUNK]
            past_the_end = self._state[2] > self._last_word
            _decode(
                self._state,
                bank.flat,
                bank.starts,
                bank.bins,
                some_rows,
                out,
                len(some_rows),
                words,
                len(words),
            )
            if past_the_end:
                self._check_tail(some_rows, out)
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
            raise StreamTooShort(
                "its streams are too short for its picture: the file is damaged, "
                "or the decoded latents differ from the encoder's"
            )
