"""Runs entropy networks in fixed point, with the same result on every machine.

Activations are float32 arrays [1, h, w, C] whose values are multiples of 2^-12. Weights become
16-bit integers with a power-of-two scale per output. Scaling by a power of two and rounding are
exact, so every machine derives the same integers from a model's float weights.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from lic_jax.entropy import fixed_point
from lic_jax.entropy.networks import Layer, Layers
from lic_jax.entropy.phases import depth_to_space, phase_taps
from lic_jax.entropy.schedules import Cells, in_cells
from lic_jax.entropy.tables import LIMIT, ONE, Tables
from lic_jax.errors import LicError
from lic_jax.native import gather_dot

_BAND = 1536  # Positions at a time, which bounds memory and keeps the inputs in the CPU's cache.
_ACTIVATIONS = {
    "none": fixed_point.IDENTITY,
    "relu": fixed_point.LEAKY,
    "leaky": fixed_point.LEAKY,
    "gelu": fixed_point.GELU,
    "half_tanh": fixed_point.HALF_TANH,
}

Tap = tuple[int, int, int, int]  # Input offset (down, across), then kernel index (row, column).


def _tap_sets(layer: Layer) -> list[list[Tap]]:
    """One set of taps, or one for each of the four output phases of a transposed convolution."""
    size, edge = layer.size, layer.size // 2
    if layer.kind == "transposed":
        phases = [phase_taps(size, phase) for phase in (0, 1)]
        return [
            [(dy, dx, i, j) for dy, i in rows for dx, j in columns]
            for rows in phases
            for columns in phases
        ]
    taps = [(i - edge, j - edge, i, j) for i in range(size) for j in range(size)]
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
    surely = whole.shape[0] * whole.shape[1] * 2**15 < np.min(room)
    if not (surely or (np.abs(whole, dtype=np.int32).sum(axis=(0, 1)) < room).all()):
        raise LicError("its worst-case sum would not be exact: its weights or bias are too large")


class ExactLayer:
    def __init__(self, layer: Layer, params: dict[str, np.ndarray], slope: float, tables: Tables):
        self.layer, self.edge = layer, layer.size // 2
        kernel, sets = params["kernel"], _tap_sets(layer)
        self.inputs, self.outputs = kernel.shape[2:]
        flat = kernel.reshape(-1, *kernel.shape[2:])
        used = flat[: len(sets[0])] if layer.kind == "masked" else flat
        whole, shift = whole_weights(used)
        bias = params.get("bias", np.zeros(self.outputs)).astype(np.float64)
        self._bias, self._unit = np.rint(np.ldexp(bias * ONE, shift)), np.ldexp(1.0, -shift)
        check_sums(whole, self._bias)
        self._sets = [
            (
                np.array(taps)[:, :2],
                gather_dot.pack(whole[[i * layer.size + j for *_, i, j in taps]]),
            )
            for taps in sets
        ]
        self._activation = (
            _ACTIVATIONS[layer.activation],
            0 if layer.activation == "relu" else round(slope * fixed_point.SLOPE_ONE),
            tables.curves["half_tanh" if layer.activation == "half_tanh" else "gelu"],
        )

    def at(self, grid: np.ndarray, positions: np.ndarray, phase: int = 0) -> np.ndarray:
        """Outputs [P, O] at flat positions of a padded grid [h, w, I] of `fixed_point.integers`."""
        offsets, packed = self._sets[phase]
        taps = offsets[:, 0] * grid.shape[1] + offsets[:, 1]
        sums = gather_dot.gather_dot(grid.reshape(-1, self.inputs), positions, taps, packed)
        out = np.empty((len(positions), self.outputs), np.float32)
        fixed_point.activate(
            sums, *sums.shape, self.outputs, self._bias, self._unit, *self._activation, out
        )
        return out

    def __call__(self, *parts: np.ndarray, where: np.ndarray | None = None) -> np.ndarray:
        """The layer on the parts, joined along channels.

        With a mask `where`, only its positions are computed, and come as one row.
        """
        _, height, width, _ = parts[0].shape
        if height == 1 and width > _BAND and self.layer.kind == "conv" and not self.edge:
            spans = (slice(start, start + _BAND) for start in range(0, width, _BAND))
            return np.concatenate([self(*(part[:, :, s] for part in parts)) for s in spans], 2)
        edge, stride = self.edge, 2 if self.layer.kind == "down" else 1
        rows = max(_BAND // width // 2, 2) * 2
        bands = []
        for top in range(0, height, rows):
            bottom = min(top + rows, height)
            first, last = max(top - edge, 0), min(bottom + edge, height)
            above, below = first - top + edge, bottom + edge - last
            grid = fixed_point.padded_integers(
                [part[0, first:last] for part in parts], above, below, edge
            )
            places = np.arange(edge, edge + bottom - top, stride)[:, None] * grid.shape[1]
            places = places + np.arange(edge, edge + width, stride)
            if where is not None:
                places = places[where[top:bottom]][None]
            phases = [self.at(grid, places.ravel(), phase) for phase in range(len(self._sets))]
            band = _concatenate(phases, -1).reshape(1, *places.shape, -1)
            bands.append(
                depth_to_space(band) if self.layer.kind in ("subpixel", "transposed") else band
            )
        return _concatenate(bands, 1 if where is None else 2)


def _concatenate(parts: list[np.ndarray], axis: int) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis)


class ExactNetwork:
    """Converts its weights on first use, so that a decoder never converts the encoder's."""

    def __init__(
        self, name: str, layers: Layers, params: dict[str, Any], slope: float, tables: Tables
    ):
        self._name, self._layers, self._params = name, layers, params
        self._slope, self._tables = slope, tables

    @functools.cached_property
    def layers(self) -> list[ExactLayer]:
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
        return all(layer.size == 1 and layer.kind == "conv" for layer in self._layers)

    def __call__(self, *inputs: np.ndarray, where: Cells | None = None) -> np.ndarray:
        """With `where`, the last layer computes only those cells, which come as one row."""
        *hidden, last = self.layers
        for layer in hidden:
            inputs = (layer(*inputs),)
        return last(*inputs, where=None if where is None else in_cells(inputs[0].shape, where))
