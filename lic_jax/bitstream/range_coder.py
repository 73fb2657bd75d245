"""tensorflow-compression's range code: its tables, and the choice between two engines."""

from __future__ import annotations

import functools
import importlib
from collections.abc import Sequence
from types import ModuleType
from typing import Protocol

import numpy as np

from lic_jax.errors import LicError, unknown

ENGINES = ("auto", "tfc", "builtin")
PRECISION = 16  # For every row: TFC misreads some sequences of mixed precisions.
TOTAL = 1 << PRECISION
SLACK_BYTES = 16  # How far past its end chance can take the decoder of a valid stream.


class StreamTooShort(LicError):
    """A decoder has needed more than its stream holds."""


class Bank:
    """Rows [precision, 0, ..., 2^16] of cumulative counts, end to end, as TFC takes them.

    A negative precision makes the last bin an escape, through which the row codes any integer.
    """

    def __init__(self, flat: np.ndarray):
        self.flat = np.ascontiguousarray(flat, np.int32).ravel()
        zeros = np.flatnonzero(self.flat == 0)
        self.starts = zeros.astype(np.int32)  # Of each row's counts, just after its precision.
        ends = np.append(zeros[1:] - 2, self.flat.size - 1)
        self.bins = (ends - zeros).astype(np.int32)
        if not self._is_valid(ends):
            raise LicError("its coding tables are malformed")
        self.escapes = self.flat[zeros - 1] < 0

    def _is_valid(self, ends: np.ndarray) -> bool:
        starts = self.starts
        if not starts.size or starts[0] != 1 or (self.bins < 1).any():
            return False
        rising = np.diff(self.flat.astype(np.int64)) > 0
        rising[starts - 1] = rising[ends[:-1]] = True
        precise = (np.abs(self.flat[starts - 1]) == PRECISION).all()
        return bool(rising.all() and precise and (self.flat[ends] == TOTAL).all())

    @classmethod
    def from_counts(cls, rows: Sequence[np.ndarray], escapes: Sequence[bool]) -> Bank:
        """A bank of these rows of counts, which are positive and sum to 2^16."""
        parts = [
            np.concatenate([[-PRECISION if escape else PRECISION, 0], np.cumsum(counts)])
            for counts, escape in zip(rows, escapes, strict=True)
        ]
        return cls(np.concatenate(parts))

    @functools.cached_property
    def _bits_of_bins(self) -> np.ndarray:
        return PRECISION - np.log2(np.diff(self.flat).clip(1))

    def bits(self, rows: np.ndarray, symbols: np.ndarray) -> np.ndarray:
        """What each symbol costs with its row. All three are vectors."""
        last = self.bins[rows] - 1
        escaped = self.escapes[rows] & ((symbols < 0) | (symbols >= last))
        bits = self._bits_of_bins[self.starts[rows] + np.where(escaped, last, symbols)]
        far = symbols[escaped].astype(np.int64)
        gamma = np.where(far < 0, -far, far - last[escaped] + 1)
        bits[escaped] += 2 * np.frexp(gamma)[1]  # Elias gamma code, and a sign.
        return bits


class RangeEncoder(Protocol):
    """Writes one stream. Each engine has a class of this name."""

    def write(self, rows: np.ndarray, symbols: np.ndarray) -> None:
        """Codes symbols[i] with the bank's row rows[i]. Both are int32 vectors."""

    def finish(self) -> bytes:
        """The stream's bytes, without trailing zeros."""


class RangeDecoder(Protocol):
    """Reads one stream. Each engine has a class of this name."""

    def read(self, rows: np.ndarray) -> np.ndarray:
        """The next symbols, one for each of these rows of the bank. Both are int32 vectors."""


def resolve(name: str) -> str:
    """`auto` is the built-in engine, which writes TFC's bytes without starting TensorFlow."""
    if name not in ENGINES:
        raise unknown("range coder", name, ENGINES)
    return "builtin" if name == "auto" else name


def _engine(name: str) -> ModuleType:
    return importlib.import_module(f"lic_jax.bitstream.{resolve(name)}_engine")


def encoder(engine: str, bank: Bank) -> RangeEncoder:
    """A new stream on one of ENGINES."""
    return _engine(engine).RangeEncoder(bank)


def decoder(engine: str, bank: Bank, data: bytes) -> RangeDecoder:
    """A reader of `data` on one of ENGINES."""
    # An empty stream is mostly a damaged file's, which is not worth TensorFlow's start-up.
    return _engine(engine if data else "builtin").RangeDecoder(bank, data)
