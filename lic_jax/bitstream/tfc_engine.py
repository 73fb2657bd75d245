"""The range coder on tensorflow-compression's own ops. Importing this imports TensorFlow."""

from __future__ import annotations

import numpy as np

from lic_jax import tensorflow_guard
from lic_jax.bitstream import builtin_engine
from lic_jax.bitstream.range_coder import SLACK_BYTES, Bank
from lic_jax.errors import require

with tensorflow_guard.importing():
    ops = require("tensorflow_compression_ops", "tfc", "--range_coder=tfc")
    tf = require("tensorflow", "tfc", "--range_coder=tfc")

_CHUNK = 1 << 16
# TFC reads zeros past the end, and on a crafted stream would count an escape's zeros for ever.
# These ones stop it, and outlast a chunk at ten bytes a symbol.
_BACKSTOP = bytes(4096) + b"\xff" * (10 * _CHUNK)


class RangeEncoder:
    """A `range_coder.RangeEncoder` on TFC's ops."""

    def __init__(self, bank: Bank):
        with tf.device("CPU"):
            self._handle = ops.create_range_encoder([], bank.flat)

    def write(self, rows: np.ndarray, symbols: np.ndarray) -> None:
        if len(rows):
            with tf.device("CPU"):
                self._handle = ops.entropy_encode_index(self._handle, rows, symbols)

    def finish(self) -> bytes:
        with tf.device("CPU"):
            # TFC keeps the zero bytes that it wrote before the last symbol.
            return ops.entropy_encode_finalize(self._handle).numpy().rstrip(b"\0")


class RangeDecoder:
    """A `range_coder.RangeDecoder` on TFC's ops.

    TFC cannot tell when a stream has run out, so from there the built-in engine takes over.
    """

    def __init__(self, bank: Bank, data: bytes):
        self._bank, self._stream = bank, data
        self._bits_left = 8.0 * (len(data) + SLACK_BYTES)
        self._rows_read: list[np.ndarray] = []
        self._builtin: builtin_engine.RangeDecoder | None = None
        with tf.device("CPU"):
            self._data = tf.constant(data + _BACKSTOP)  # The decoder only points into this.
            self._handle = ops.create_range_decoder(self._data, bank.flat)

    def read(self, rows: np.ndarray) -> np.ndarray:
        symbols = np.empty(len(rows), np.int32)
        for i in range(0, len(rows), _CHUNK):
            symbols[i : i + _CHUNK] = self._read(rows[i : i + _CHUNK])
        return symbols

    def _read(self, rows: np.ndarray) -> np.ndarray:
        if self._builtin is None:
            with tf.device("CPU"):
                self._handle, tensor = ops.entropy_decode_index(
                    self._handle, rows, rows.shape, tf.int32
                )
            symbols = tensor.numpy()
            self._bits_left -= self._bank.bits(rows, symbols).sum()
            if self._bits_left >= 0:
                # Kept small, since the built-in engine would have to read them all again.
                self._rows_read.append(rows.astype(np.min_scalar_type(len(self._bank.starts))))
                return symbols
            self._builtin = builtin_engine.RangeDecoder(self._bank, self._stream)
            for earlier in self._rows_read:
                self._builtin.read(earlier.astype(np.int32))
        return self._builtin.read(rows)
