"""Compiled integer arithmetic of the exact path: curves, and a layer's way back to activations."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from lic_jax.native import compiler

ACTIVATIONS = ("none", "leaky", "gelu", "half_tanh")
_f32, _f64 = np.float32, np.float64
_i64: Any = np.int64  # In compiled code, the same as int.


@compiler.kernel(_f64, int, int, int, _f64, _f64, int, int, _i64, _f32)
def activate(
    sums: Any,
    rows: int,
    stride: int,
    n: int,
    bias: Any,
    unit: Any,
    kind: int,
    slope: int,
    curve: Any,
    out: Any,
) -> int:
    """Rounds (sums + bias) unit half to even, saturates it, and applies an activation.

    `unit` holds powers of two, and `slope` counts 2^-16. The result is in units of 1, not of 2^-12.
    """
    for row in range(rows):
        source, target = row * stride, row * n
        if kind < 2:
            factor = slope / 65536 if kind else 1.0
            for i in range(n):
                v = min(
                    max(np.rint((sums[source + i] + bias[i]) * unit[i]), -16777216.0), 16777216.0
                )
                out[target + i] = (np.rint(v * factor) if v < 0 else v) / 4096
            continue
        for i in range(n):
            v = min(max(np.rint((sums[source + i] + bias[i]) * unit[i]), -16777216.0), 16777216.0)
            size = min(_i64(abs(v)), 65535)
            index, part = size >> 6, size & 63
            height = (curve[index] * (64 - part) + curve[index + 1] * part + 8192) >> 14
            out[target + i] = (
                max(v, 0.0) - height if kind == 2 else -height if v < 0 else height
            ) / 4096
    return 0


@compiler.kernel(_f32, int, int, int, _f64, int, int)
def _integers(
    values: Any, rows: int, columns: int, n: int, out: Any, row_stride: int, stride: int
) -> int:
    for row in range(rows):
        for column in range(columns):
            source, target = (row * columns + column) * n, row * row_stride + column * stride
            for i in range(n):
                whole = np.rint(values[source + i] * _f32(4096))
                out[target + i] = min(max(whole, _f32(-16777216)), _f32(16777216))
    return 0


def integers(values: np.ndarray) -> np.ndarray:
    """Finite values as saturated counts of 2^-12, in float64."""
    out = np.empty(values.shape)
    _integers(np.ascontiguousarray(values, _f32), 1, 1, values.size, out, 0, 0)
    return out


def grid(parts: Sequence[np.ndarray], above: int, below: int, edge: int) -> np.ndarray:
    """The `integers` of parts [h, w, C], joined along channels and padded with zeros."""
    (height, width, _), channels = parts[0].shape, sum(part.shape[-1] for part in parts)
    if any(part.shape[:-1] != (height, width) for part in parts):
        raise ValueError("the parts differ in size")
    out = np.empty((above + height + below, width + 2 * edge, channels))
    out[:above] = out[above + height :] = out[:, :edge] = out[:, edge + width :] = 0
    start, row_stride = (above * out.shape[1] + edge) * channels, out.shape[1] * channels
    for part in parts:
        values = np.ascontiguousarray(part, _f32)
        _integers(values, *part.shape, out.reshape(-1)[start:], row_stride, channels)
        start += part.shape[-1]
    return out


@compiler.kernel(_f32, np.int32, int, int, _f32)
def _compand(values: Any, sizes: Any, rows: int, n: int, out: Any) -> int:
    for row in range(rows):
        for i in range(n):
            # Above its lowest 11 bits, a float's bits count 2^-12 of a piecewise linear log2.
            magnitude = _f32((sizes[row * n + i] >> 11) - (127 << 12)) / _f32(4096)
            out[2 * row * n + i] = -magnitude if values[row * n + i] < 0 else magnitude
            out[(2 * row + 1) * n + i] = magnitude
    return 0


def compand(values: np.ndarray) -> np.ndarray:
    """See `Pass.compand`. The results are rounded towards zero."""
    values, n = np.ascontiguousarray(values, _f32), values.shape[-1]
    out = np.empty((*values.shape[:-1], 2 * n), _f32)
    _compand(values, (np.abs(values) + 1).view(np.int32), values.size // n, n, out)
    return out
