"""Compiled arithmetic of the exact networks: from floats to integers, and from sums back."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from lic_jax.entropy.tables import FRACTION_BITS, LIMIT, ONE
from lic_jax.native.compiler import Float32s, Float64s, Int32s, Int64s, Kernel, float32, int64

IDENTITY, LEAKY, GELU, HALF_TANH = range(4)  # The activations of `activate`.
SLOPE_ONE = 1 << 16  # A leaky ReLU's slope counts 2^-16.
_LARGEST = float(LIMIT * ONE)


def _saturated(value: float) -> float:
    return min(max(np.rint(value), -_LARGEST), _LARGEST)


def _curve_at(curve: Int64s, value: float) -> int:
    """A curve of the tables at |value|. Both the value and the result count 2^-12."""
    size = min(int64(abs(value)), 16 * ONE - 1)
    index, part = size >> 6, size & 63
    return (curve[index] * (64 - part) + curve[index + 1] * part + 8192) >> 14


@Kernel
def activate(
    sums: Float64s,  # [rows, stride]
    rows: int,
    stride: int,
    channels: int,
    bias: Float64s,  # [channels]
    unit: Float64s,  # [channels]: powers of two, which undo the weights' scaling.
    activation: int,
    slope: int,
    curve: Int64s,
    out: Float32s,  # [rows, channels], in units of 1.
) -> int:
    """Rounds (sums + bias) x unit half to even, saturates it, and applies an activation."""
    for row in range(rows):
        source, target = row * stride, row * channels
        if activation < GELU:
            factor = slope / SLOPE_ONE if activation else 1.0
            for i in range(channels):
                value = _saturated((sums[source + i] + bias[i]) * unit[i])
                out[target + i] = (np.rint(value * factor) if value < 0 else value) / ONE
            continue
        for i in range(channels):
            value = _saturated((sums[source + i] + bias[i]) * unit[i])
            height = _curve_at(curve, value)
            if activation == GELU:
                result = max(value, 0.0) - height
            else:
                result = -height if value < 0 else height
            out[target + i] = result / ONE
    return 0


@Kernel
def _integers(
    values: Float32s,  # [rows, columns, channels]
    rows: int,
    columns: int,
    channels: int,
    out: Float64s,
    row_stride: int,  # These two are of `out`.
    column_stride: int,
) -> int:
    for row in range(rows):
        for column in range(columns):
            source = (row * columns + column) * channels
            target = row * row_stride + column * column_stride
            for i in range(channels):
                whole = np.rint(values[source + i] * float32(ONE))
                out[target + i] = min(max(whole, float32(-_LARGEST)), float32(_LARGEST))
    return 0


def integers(values: np.ndarray) -> np.ndarray:
    """Finite values as saturated counts of 2^-12, in float64."""
    out = np.empty(values.shape)
    _integers(np.ascontiguousarray(values, np.float32), 1, 1, values.size, out, 0, 0)
    return out


def padded_integers(parts: Sequence[np.ndarray], above: int, below: int, edge: int) -> np.ndarray:
    """The `integers` of parts [h, w, C], joined along channels.

    Zeros pad them: so many rows above and below, and `edge` columns on each side.
    """
    height, width, _ = parts[0].shape
    channels = sum(part.shape[-1] for part in parts)
    if any(part.shape[:-1] != (height, width) for part in parts):
        raise ValueError("the parts differ in size")
    out = np.empty((above + height + below, width + 2 * edge, channels))
    out[:above] = out[above + height :] = out[:, :edge] = out[:, edge + width :] = 0
    row_stride = out.shape[1] * channels
    start = above * row_stride + edge * channels
    for part in parts:
        values = np.ascontiguousarray(part, np.float32)
        _integers(values, *part.shape, out.reshape(-1)[start:], row_stride, channels)
        start += part.shape[-1]
    return out


@Kernel
def _compand(values: Float32s, size_bits: Int32s, rows: int, channels: int, out: Float32s) -> int:
    """`size_bits` are the bits of the floats 1 + |values|."""
    for row in range(rows):
        for i in range(channels):
            # Above its lowest 11 bits, a float's bits count 2^-12 of a piecewise linear log2.
            logarithm = (size_bits[row * channels + i] >> 11) - (127 << FRACTION_BITS)
            magnitude = float32(logarithm) / float32(ONE)
            negative = values[row * channels + i] < 0
            out[2 * row * channels + i] = -magnitude if negative else magnitude
            out[(2 * row + 1) * channels + i] = magnitude
    return 0


def compand(values: np.ndarray) -> np.ndarray:
    """`Pass.compand`, from [..., C] to [..., 2 C]. The results are rounded towards zero."""
    values, channels = np.ascontiguousarray(values, np.float32), values.shape[-1]
    out = np.empty((*values.shape[:-1], 2 * channels), np.float32)
    size_bits = (np.abs(values) + 1).view(np.int32)
    _compand(values, size_bits, values.size // channels, channels, out)
    return out
