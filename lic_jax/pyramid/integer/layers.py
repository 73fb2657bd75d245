"""Convolutions on 16-bit activations, which count 2^-8."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from lic_jax.entropy.payload import Size
from lic_jax.native import compiler
from lic_jax.pyramid.integer import product

ONE = 256
_LEAST, _MOST = -32768, 32767
_WEIGHT_BITS = 12  # Of their fractions, unless a layer has a weight of 8 or more.


def whole_panels(channels: int) -> int:
    return -(-channels // product.PANEL) * product.PANEL


@compiler.kernel(np.float32, *[int] * 4, np.int16, np.int16, *[int] * 3)
def _put(
    planes: Any, count: int, height: int, width: int, side: int, rounded: Any,
    out: Any, start: int, line: int, channels: int,
) -> int:  # fmt: skip
    for y in range(height):
        for plane in range(count):
            source = (plane * height + y) * width
            for x in range(width):  # A loop of its own, which the compiler can vectorize.
                value = np.rint(planes[source + x] * np.float32(ONE))
                rounded[x] = np.int32(min(max(value, np.float32(_LEAST)), np.float32(_MOST)))
            for offset in range(side):
                at = start + y // side * line + (y % side * side + offset) * count + plane
                for x in range((width - offset + side - 1) // side):
                    out[at + x * channels] = rounded[offset + x * side]
    return 0


class Grid:
    """int16 [H, W, C] with a border of zeros."""

    def __init__(self, size: Size, channels: int):
        self.size = size
        self.array = np.zeros((size[0] + 2, size[1] + 2, channels), np.int16)
        self.inside = self.array[1:-1, 1:-1]
        # From the first position to the last, with the border between the rows.
        self.rows = self.array.reshape(-1, channels)[size[1] + 3 : -size[1] - 3]

    @classmethod
    def of(cls, values: np.ndarray) -> Grid:
        grid = cls(values.shape[:2], values.shape[2])
        grid.inside[:] = values
        return grid

    def put(self, planes: np.ndarray, first_channel: int, side: int = 1) -> None:
        """Rounds float32 planes into channels. A position takes a square of `side`."""
        (count, height, width), (_, columns, channels) = planes.shape, self.array.shape
        if height > side * self.size[0] or width > side * self.size[1]:
            raise ValueError("the planes do not fit the grid")
        if first_channel + side**2 * count > channels:
            raise ValueError("the grid lacks channels")
        place = (columns + 1) * channels + first_channel, columns * channels, channels
        rounded = np.empty(width, np.int16)
        _put(np.ascontiguousarray(planes), *planes.shape, side, rounded, self.array, *place)


class Layer:
    """Gives max(max(conv(x), floor) + extra, floors), where a floor is 0 for a ReLU."""

    def __init__(
        self, kernel: np.ndarray, bias: np.ndarray, relu: bool = False, rectified: int = 0
    ):
        """`relu` comes before the extra, and one on the first `rectified` outputs after it."""
        self.taps, _, self.inputs, outputs = kernel.shape
        self.inputs += self.inputs % 2
        self.outputs = whole_panels(outputs)
        self._floors = np.where(np.arange(self.outputs) < rectified, 0, _LEAST).astype(np.int16)
        self._zeros = np.broadcast_to(np.zeros(self.outputs, np.int16), (2, self.outputs))
        self._shift = int(np.clip(15 - np.frexp(np.abs(kernel).max())[1], 1, _WEIGHT_BITS))
        weights = np.zeros((self.taps, self.taps, self.inputs, self.outputs), np.int16)
        whole = np.rint(kernel * np.float32(2**self._shift)).clip(-_MOST, _MOST)
        weights[..., : kernel.shape[2], :outputs] = whole
        pairs = weights.reshape(-1, 2, self.outputs // product.PANEL, product.PANEL)
        self._weights = np.ascontiguousarray(pairs.transpose(2, 0, 3, 1))
        self._bias = np.full(self.outputs, 1 << self._shift - 1, np.int32)  # It rounds the shift.
        scaled = np.rint(bias.astype(np.float64) * ONE * 2**self._shift)
        self._bias[:outputs] += scaled.clip(-(2**30), 2**30).astype(np.int32)
        self._fields = (
            *(self._weights.ctypes.data, len(self._weights), self._bias.ctypes.data),
            *(self._shift, 0 if relu else 2 * _LEAST, self._floors.ctypes.data),
        )

    @classmethod
    def of(cls, params: dict[str, Any], relu: bool = False, rectified: int = 0) -> Layer:
        return cls(params["kernel"], params["bias"], relu, rectified)

    def job(
        self,
        x: np.ndarray,
        out: np.ndarray,
        extra: np.ndarray | None = None,
        runs: Sequence[tuple[int, int]] = (),
    ) -> np.ndarray:
        """For `product`, on arrays [rows, C] that must outlive it.

        `runs` are the inputs of a row, as (offset from its start, length) in samples.
        """
        runs = runs or [(0, self.inputs)]
        extra = self._zeros if extra is None else extra
        fits = min(out.shape[1], extra.shape[1]) >= self.outputs
        if not fits or sum(length for _, length in runs) != self.taps**2 * self.inputs:
            raise ValueError("the arrays do not fit the layer")
        job = np.empty(len(product.FIELDS) + 2 * len(runs), np.int64)
        job[:] = (
            *(number for v in (x, extra, out) for number in (v.ctypes.data, v.strides[0])),
            *(job[len(product.FIELDS) :].ctypes.data, len(runs)),
            *self._fields,
            *(number for offset, length in runs for number in (2 * offset, length // 2)),
        )
        return job

    def __call__(self, x: Grid, onto: Grid | None = None) -> Grid:
        """With `onto`, that is the extra, and takes the result."""
        out, (width, channels) = onto or Grid(x.size, self.outputs), x.array.shape[1:]
        if channels < self.inputs or x.size != out.size:
            raise ValueError("the grid does not fit the layer")
        steps = range(-(self.taps // 2), self.taps // 2 + 1)
        runs = [((i * width + j) * channels, self.inputs) for i in steps for j in steps]
        if channels == self.inputs:
            runs = [(offset, self.taps * channels) for offset, _ in runs[:: self.taps]]
        job = self.job(x.rows, out.rows, onto.rows if onto else None, runs)
        compiler.call(product.address(), job.ctypes.data, len(x.rows))
        out.array[:, 0] = out.array[:, -1] = 0
        return out
