"""Convolutions on 16-bit activations, which count 2^-8."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from lic_jax.bitstream.model_format import Params
from lic_jax.entropy.payload import Size
from lic_jax.native import compiler
from lic_jax.native.compiler import Float32s, Int16s, Kernel, float32
from lic_jax.pyramid.design import UNIT
from lic_jax.pyramid.integer import product

_LEAST, _MOST = -32768, 32767
_WEIGHT_BITS = 12  # Of their fractions, unless a layer has a weight of 8 or more.


def whole_panels(channels: int) -> int:
    """The channels, rounded up to what `product` computes."""
    return -(-channels // product.PANEL) * product.PANEL


@Kernel
def _put(
    planes: Float32s,  # [count, height, width]
    count: int,
    height: int,
    width: int,
    side: int,
    rounded: Int16s,  # Room for one row.
    out: Int16s,
    start: int,  # In `out`: the first value's index, and the steps to the next row and column.
    row_stride: int,
    channels: int,
) -> int:
    for y in range(height):
        for plane in range(count):
            source = (plane * height + y) * width
            for x in range(width):  # A loop of its own, which the compiler can vectorize.
                value = np.rint(planes[source + x] * float32(UNIT))
                rounded[x] = np.int32(min(max(value, float32(_LEAST)), float32(_MOST)))
            for offset in range(side):
                at = start + y // side * row_stride + (y % side * side + offset) * count + plane
                for x in range((width - offset + side - 1) // side):
                    out[at + x * channels] = rounded[offset + x * side]
    return 0


class Grid:
    """Activations, int16 [H, W, C], inside a border of zeros that is one position wide."""

    def __init__(self, size: Size, channels: int):
        self.size = size
        self.array = np.zeros((size[0] + 2, size[1] + 2, channels), np.int16)
        self.inside = self.array[1:-1, 1:-1]
        # From the first position to the last, with the border between the rows.
        self.positions = self.array.reshape(-1, channels)[size[1] + 3 : -size[1] - 3]

    @classmethod
    def of(cls, values: np.ndarray) -> Grid:
        """A grid with a copy of values [H, W, C]."""
        grid = cls(values.shape[:2], values.shape[2])
        grid.inside[:] = values
        return grid

    def put(self, planes: np.ndarray, first_channel: int, side: int = 1) -> None:
        """Rounds float32 planes into channels. A position takes a square of `side` samples."""
        count, height, width = planes.shape
        _, columns, channels = self.array.shape
        if height > side * self.size[0] or width > side * self.size[1]:
            raise ValueError("the planes do not fit the grid")
        if first_channel + side**2 * count > channels:
            raise ValueError("the grid lacks channels")
        planes, rounded = np.ascontiguousarray(planes), np.empty(width, np.int16)
        row_stride = columns * channels
        start = row_stride + channels + first_channel
        _put(planes, count, height, width, side, rounded, self.array, start, row_stride, channels)


class IntegerConv:
    """A convolution from a float kernel [size, size, I, O] and bias [O], run on 16-bit integers.

    It gives conv(x) + addend, saturated. `relu` puts a ReLU before that sum, and `rectified` puts
    one after it, on so many of the first outputs.
    """

    def __init__(
        self, kernel: np.ndarray, bias: np.ndarray, relu: bool = False, rectified: int = 0
    ):
        self.size, _, inputs, outputs = kernel.shape
        self.inputs, self.outputs = inputs + inputs % 2, whole_panels(outputs)
        self._shift = int(np.clip(15 - np.frexp(np.abs(kernel).max())[1], 1, _WEIGHT_BITS))

        weights = np.zeros((self.size, self.size, self.inputs, self.outputs), np.int16)
        whole = np.rint(kernel * np.float32(2**self._shift)).clip(-_MOST, _MOST)
        weights[..., :inputs, :outputs] = whole
        pairs = weights.reshape(-1, 2, self.outputs // product.PANEL, product.PANEL)
        self._weights = np.ascontiguousarray(pairs.transpose(2, 0, 3, 1))  # [panel, pair, PANEL, 2]

        self._bias = np.full(self.outputs, 1 << (self._shift - 1), np.int32)  # It rounds the shift.
        scaled = np.rint(bias.astype(np.float64) * UNIT * 2**self._shift)
        self._bias[:outputs] += scaled.clip(-(2**30), 2**30).astype(np.int32)

        self._floor = 0 if relu else 2 * _LEAST
        self._floors = np.where(np.arange(self.outputs) < rectified, 0, _LEAST).astype(np.int16)
        self._zeros = np.broadcast_to(np.zeros(self.outputs, np.int16), (2, self.outputs))
        self._addresses = [array.ctypes.data for array in (self._weights, self._bias, self._floors)]

    @classmethod
    def of(cls, params: Params, relu: bool = False, rectified: int = 0) -> IntegerConv:
        """The twin of a Flax convolution with these parameters."""
        return cls(params["kernel"], params["bias"], relu, rectified)

    def job(
        self,
        x: np.ndarray,
        out: np.ndarray,
        addend: np.ndarray | None = None,
        segments: Sequence[tuple[int, int]] = (),
    ) -> np.ndarray:
        """A `product.Job` as int64, on arrays [positions, C] that must outlive it.

        `segments` are a position's inputs, each as (offset from its start, length) in samples.
        """
        segments = segments or [(0, self.inputs)]
        addend = self._zeros if addend is None else addend
        fits = min(out.shape[1], addend.shape[1]) >= self.outputs
        if not fits or sum(length for _, length in segments) != self.size**2 * self.inputs:
            raise ValueError("the arrays do not fit the layer")
        # The segments follow the fields, so that one array holds all that the job points to.
        field_count = len(product.Job._fields)
        job = np.empty(field_count + 2 * len(segments), np.int64)
        weights, bias, floors = self._addresses
        fields = product.Job(
            x=x.ctypes.data,
            x_stride=x.strides[0],
            addend=addend.ctypes.data,
            addend_stride=addend.strides[0],
            out=out.ctypes.data,
            out_stride=out.strides[0],
            segments=job[field_count:].ctypes.data,
            segment_count=len(segments),
            weights=weights,
            panels=len(self._weights),
            bias=bias,
            shift=self._shift,
            floor=self._floor,
            floors=floors,
        )
        job[:] = *fields, *(n for offset, length in segments for n in (2 * offset, length // 2))
        return job

    def __call__(self, x: Grid, onto: Grid | None = None) -> Grid:
        """The layer on a grid. `onto` is the addend, and takes the result."""
        out = onto or Grid(x.size, self.outputs)
        _, width, channels = x.array.shape
        if channels < self.inputs or x.size != out.size:
            raise ValueError("the grid does not fit the layer")
        taps = range(-(self.size // 2), self.size // 2 + 1)
        segments = [((i * width + j) * channels, self.inputs) for i in taps for j in taps]
        if channels == self.inputs:  # The taps of a row then lie end to end.
            segments = [(offset, self.size * channels) for offset, _ in segments[:: self.size]]
        job = self.job(x.positions, out.positions, onto.positions if onto else None, segments)
        compiler.call(product.address(), job.ctypes.data, len(x.positions))
        out.array[:, 0] = out.array[:, -1] = 0  # The border was computed along with the rows.
        return out


Block = tuple[IntegerConv, IntegerConv]  # Of a residual block: the inner and the outer layer.


def block_of(params: Params) -> Block:
    """The residual block with these parameters."""
    return IntegerConv.of(params["inner"], relu=True), IntegerConv.of(params["outer"])


def run_blocks(blocks: Sequence[Block], x: Grid) -> None:
    """Adds each block's result to x."""
    for inner, outer in blocks:
        outer(inner(x), onto=x)
