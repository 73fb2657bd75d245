"""The range coder on tensorflow-compression's own ops. Importing this imports TensorFlow."""

from __future__ import annotations

import numpy as np

from lic_jax import tensorflow_guard
from lic_jax.bitstream.range_coder import Bank
from lic_jax.errors import require

with tensorflow_guard.importing():
    ops = require("tensorflow_compression_ops", "tfc", "--range_coder=tfc")
    tf = require("tensorflow", "tfc", "--range_coder=tfc")

# TFC reads zeros past the end, and on a crafted stream would count an escape's zeros for ever.
# These ones stop it. A valid stream would have to end in thousands of its rarest symbols to
# reach them.
_BACKSTOP = bytes(4096) + b"\xff" * 64


class Encoder:
    def __init__(self, bank: Bank):
        with tf.device("CPU"):
            self._handle = ops.create_range_encoder([], bank.flat)

    def write(self, rows: np.ndarray, symbols: np.ndarray) -> None:
        if len(rows):
            with tf.device("CPU"):
                self._handle = ops.entropy_encode_index(self._handle, rows, symbols)

    def finish(self) -> bytes:
        with tf.device("CPU"):
            return ops.entropy_encode_finalize(self._handle).numpy()


class Decoder:
    def __init__(self, bank: Bank, data: bytes):
        with tf.device("CPU"):
            self._data = tf.constant(data + _BACKSTOP)  # The decoder only points into this.
            self._handle = ops.create_range_decoder(self._data, bank.flat)

    def read(self, rows: np.ndarray) -> np.ndarray:
        if not len(rows):
            return np.empty(0, np.int32)
        with tf.device("CPU"):
            self._handle, symbols = ops.entropy_decode_index(
                self._handle, rows, rows.shape, tf.int32
            )
        return symbols.numpy()
