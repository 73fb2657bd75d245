"""Runs entropy networks in fixed point, with the same result on every machine.

Activations are float32 arrays [1, h, w, C] whose values are multiples of 2^-12. Weights become
16-bit integers with a power-of-two scale per output. Scaling by a power of two and rounding are
exact, so every machine derives the same integers from a model's float weights.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from lic_jax.bitstream.model_format import Params
from lic_jax.entropy import fixed_point
from lic_jax.entropy.networks import Layer, Layers
from lic_jax.entropy.phases import depth_to_space, phase_taps
from lic_jax.entropy.schedules import Cells, in_cells
from lic_jax.entropy.tables import LIMIT, ONE, CodingTables
from lic_jax.errors import LicError
from lic_jax.native import gather_dot

_POSITIONS_AT_ONCE = 1536  # It bounds memory, and keeps the inputs in the CPU's cache.
_ACTIVATIONS = {
    "none": fixed_point.IDENTITY,
    "relu": fixed_point.LEAKY,
    "leaky": fixed_point.LEAKY,
    "gelu": fixed_point.GELU,
    "half_tanh": fixed_point.HALF_TANH,
}


class _Tap(NamedTuple):
    down: int  # The input's offset from the output.
    across: int
    weight: int  # The index into the kernel, in raster order.


def _tap_sets(layer: Layer) -> list[list[_Tap]]:
    """One set of taps, or one for each of the four output phases of a transposed convolution."""
    size, edge = layer.size, layer.size // 2
    if layer.kind == "transposed":
        phases = [phase_taps(size, phase) for phase in (0, 1)]
        return [
            [_Tap(down, across, i * size + j) for down, i in rows for across, j in columns]
            for rows in phases
            for columns in phases
        ]
    taps = [_Tap(i - edge, j - edge, i * size + j) for i in range(size) for j in range(size)]
    return [taps[: len(taps) // 2] if layer.kind == "masked" else taps]


def whole_weights(kernel: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """float32 [taps, I, O] as int16, and the power of two that each output was scaled by."""
    largest = np.maximum(kernel.max(axis=(0, 1)), -kernel.min(axis=(0, 1)))
    # The largest weight of each output lands between 2^14 and 2^15.
    shift = (15 - np.frexp(largest)[1]).clip(-100, 24)
    whole = kernel * np.ldexp(np.float32(1), shift)
    return np.minimum(np.rint(whole, out=whole), 32767, out=whole).astype(np.int16), shift


def check_sums(whole: np.ndarray, bias: np.ndarray | float = 0.0) -> None:
    """Refuses weights whose sums could leave the integers that float64 holds."""
    room = (2.0**53 - np.abs(bias)) / (LIMIT * ONE)
    if whole.shape[0] * whole.shape[1] * 2**15 < np.min(room):  # Even the largest weights fit.
        return
    if not (np.abs(whole, dtype=np.int32).sum(axis=(0, 1)) < room).all():
        raise LicError("its worst-case sum would not be exact: its weights or bias are too large")


class ExactLayer:
    """A `Layer` with its weights, in fixed point. `slope` is that of the leaky ReLU."""

    def __init__(self, layer: Layer, params: Params, slope: float, tables: CodingTables):
        self.layer, self.edge = layer, layer.size // 2
        kernel, sets = params["kernel"], _tap_sets(layer)
        self.inputs, self.outputs = kernel.shape[2:]
        flat = kernel.reshape(-1, *kernel.shape[2:])
        used = flat[: len(sets[0])] if layer.kind == "masked" else flat
        whole, shift = whole_weights(used)
        bias = params.get("bias", np.zeros(self.outputs)).astype(np.float64)
        self._bias = np.rint(np.ldexp(bias * ONE, shift))
        self._unit = np.ldexp(1.0, -shift)
        check_sums(whole, self._bias)
        self._offsets = [np.array([(tap.down, tap.across) for tap in taps]) for taps in sets]
        self._weights = [gather_dot.pack(whole[[tap.weight for tap in taps]]) for taps in sets]
        self._activation = (
            _ACTIVATIONS[layer.activation],
            0 if layer.activation == "relu" else round(slope * fixed_point.SLOPE_ONE),
            tables.curves["half_tanh" if layer.activation == "half_tanh" else "gelu"],
        )

    def at(self, grid: np.ndarray, positions: np.ndarray, phase: int = 0) -> np.ndarray:
        """Outputs [P, O] at flat positions of a padded grid [h, w, I] of `fixed_point.integers`."""
        offsets, packed = self._offsets[phase], self._weights[phase]
        taps = offsets[:, 0] * grid.shape[1] + offsets[:, 1]
        sums = gather_dot.gather_dot(grid.reshape(-1, self.inputs), positions, taps, packed)
        out = np.empty((len(positions), self.outputs), np.float32)
        fixed_point.activate(
            sums, *sums.shape, self.outputs, self._bias, self._unit, *self._activation, out
        )
        return out

    def __call__(self, *parts: np.ndarray, where: np.ndarray | None = None) -> np.ndarray:
        """The layer on parts [1, h, w, C], joined along channels.

        With a mask `where` [h, w], only its positions are computed, and come as one row.
        """
        _, height, width, _ = parts[0].shape
        most = _POSITIONS_AT_ONCE
        if height == 1 and width > most and self.layer.kind == "conv" and not self.edge:
            spans = (slice(start, start + most) for start in range(0, width, most))
            return np.concatenate([self(*(part[:, :, s] for part in parts)) for s in spans], 2)
        rows = max(most // width // 2, 2) * 2  # Even, so that a stride of 2 keeps its phase.
        results = [
            self._rows(parts, top, min(top + rows, height), where) for top in range(0, height, rows)
        ]
        return _concatenate(results, 1 if where is None else 2)

    def _rows(
        self, parts: tuple[np.ndarray, ...], top: int, bottom: int, where: np.ndarray | None
    ) -> np.ndarray:
        """The outputs for the input's rows from `top` to `bottom`."""
        _, height, width, _ = parts[0].shape
        edge, stride = self.edge, 2 if self.layer.kind == "down" else 1
        first, last = max(top - edge, 0), min(bottom + edge, height)
        above, below = first - top + edge, bottom + edge - last
        inputs = [part[0, first:last] for part in parts]
        grid = fixed_point.padded_integers(inputs, above, below, edge)
        row_starts = np.arange(edge, edge + bottom - top, stride)[:, None] * grid.shape[1]
        places = row_starts + np.arange(edge, edge + width, stride)
        if where is not None:
            places = places[where[top:bottom]][None]
        phases = [self.at(grid, places.ravel(), phase) for phase in range(len(self._weights))]
        out = _concatenate(phases, -1).reshape(1, *places.shape, -1)
        return depth_to_space(out) if self.layer.kind in ("subpixel", "transposed") else out


def _concatenate(parts: list[np.ndarray], axis: int) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis)


class ExactNetwork:
    """A tuple of `Layer` with its weights, in fixed point.

    It converts them on first use, so that a decoder never converts the encoder's.
    """

    def __init__(
        self, name: str, layers: Layers, params: Params, slope: float, tables: CodingTables
    ):
        self._name, self._layers, self._params = name, layers, params
        self._slope, self._tables = slope, tables

    @functools.cached_property
    def layers(self) -> list[ExactLayer]:
        """The layers, with their weights converted."""
        try:
            return [
                ExactLayer(layer, self._params[f"layer_{i}"], self._slope, self._tables)
                for i, layer in enumerate(self._layers)
            ]
        except LicError as error:
            raise LicError(
                f"the model's network {self._name} cannot run in fixed point: {error}"
            ) from None

    @property
    def pointwise(self) -> bool:
        """Whether each output depends on its own position alone."""
        return all(layer.size == 1 and layer.kind == "conv" for layer in self._layers)

    def __call__(self, *inputs: np.ndarray, where: Cells | None = None) -> np.ndarray:
        """The network on inputs [1, h, w, C], joined along channels.

        With `where`, the last layer computes only those cells, which come as one row.
        """
        *hidden, last = self.layers
        for layer in hidden:
            inputs = (layer(*inputs),)
        return last(*inputs, where=None if where is None else in_cells(inputs[0].shape, where))
