"""What a decoder does at one level, around its coefficients. See `pyramid/networks/level.py`."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from lic_jax.entropy.payload import Size
from lic_jax.pyramid import design
from lic_jax.pyramid.integer import context, slices, tables, wavelet
from lic_jax.pyramid.integer.context import Coded, Context
from lic_jax.pyramid.integer.layers import ONE, Grid, Layer, whole_panels
from lic_jax.pyramid.integer.stream import Stream

_CORRECTION = np.float32(1 / (8 * ONE))
_WAVELET_REACH = 3  # Cells: of the synthesis and the blur before the trunk, and the one after it.


class Coarser(NamedTuple):
    """What a level hands to the next finer one."""

    low: np.ndarray  # float32 planes.
    state: np.ndarray  # int16 [h, w, C], like the features.
    features: np.ndarray


class Open(NamedTuple):
    """A level whose coefficients are known, but not yet turned into the next low band."""

    low: np.ndarray
    trunk: np.ndarray
    coded: Coded


def _four_ways(params: dict[str, Any]) -> Layer:
    """A layer that feeds 2x2 places, with each one's channels filled up to whole panels."""
    channels = len(params["bias"]) // 4

    def filled(x: np.ndarray) -> np.ndarray:
        out = np.zeros((*x.shape[:-1], 4, whole_panels(channels)), np.float32)
        out[..., :channels] = x.reshape(*x.shape[:-1], 4, channels)
        return out.reshape(*x.shape[:-1], -1)

    return Layer(filled(params["kernel"]), filled(params["bias"]))


def _spread(cells: Grid, size: Size) -> Grid:
    out = Grid(size, cells.array.shape[2] // 4)
    for index, part in enumerate(np.split(cells.inside, 4, axis=2)):
        places = out.inside[index // 2 :: 2, index % 2 :: 2]
        places[:] = part[: places.shape[0], : places.shape[1]]
    return out


def _news(features: np.ndarray, sharp: np.ndarray, cells: Size) -> Grid:
    """For each cell, the features of its 2x2 positions and then its 4x4 samples."""
    out = Grid(cells, 4 * design.FEATURES + 48)
    for i, j in np.ndindex(2, 2):
        part, start = features[i::2, j::2], (2 * i + j) * design.FEATURES
        out.inside[: len(part), : part.shape[1], start : start + design.FEATURES] = part
    out.put(sharp, 4 * design.FEATURES, side=4)
    return out


class Level:
    def __init__(self, params: dict[str, Any], curves: dict[str, np.ndarray], finest: bool):
        self._tables, self._log, self._finest = curves, curves["log"], finest
        self._up, self._tell = _four_ways(params["up"]), _four_ways(params["tell"])
        self._parent, self._news, self._correction = (
            Layer.of(params[name]) for name in ("parent", "news", "correction")
        )
        self._low, self._context = Layer.of(params["context"]["low"]), Context(params["context"])
        self._before, self._after = (self._steps(params, name) for name in ("before", "after"))
        self.channels = self._parent.outputs

    @staticmethod
    def _steps(params: dict[str, Any], prefix: str) -> list[tuple[Layer, Layer]]:
        found = [params[f"{prefix}{i}"] for i in range(sum(k.startswith(prefix) for k in params))]
        return [(Layer.of(step["inner"], relu=True), Layer.of(step["outer"])) for step in found]

    def _trunk(self, coarser: Coarser) -> np.ndarray:
        height, width, _ = coarser.features.shape
        out = np.empty((height, width, self.channels), np.int16)

        def work(read: slice, give: slice) -> None:
            state = Grid.of(coarser.state[slices.halved(read)])
            trunk = _spread(self._up(state), (read.stop - read.start, width))
            self._parent(Grid.of(coarser.features[read]), trunk)
            for inner, outer in self._before:
                outer(inner(trunk), trunk)
            out[give] = trunk.inside[slices.within(give, read)]

        slices.each(work, height, width, halo=len(self._before) + len(self._before) % 2)
        return out

    def _prior(self, low: np.ndarray, trunk: np.ndarray, top: int, bottom: int) -> Grid:
        """What the coarser levels say about some rows. The first is even."""
        width = low.shape[2]
        prior = _spread(
            self._tell(Grid.of(trunk[top // 2 : (bottom + 1) // 2])), (bottom - top, width)
        )
        reach = design.BLUR // 2 + 1
        start = max(top - reach, 0)
        part = low[:, start : bottom + reach]
        logs = np.concatenate(tables.logarithms(part - wavelet.blur(part), self._log))
        around = Grid((len(logs[0]), width), len(logs))
        around.put(logs, 0)
        near = Grid(
            prior.size, len(logs)
        )  # The rows around the strip take the place of its border.
        near.array[:] = around.array[top - start : bottom - start + 2]
        return self._low(near, prior)

    def code(self, streams: Sequence[Stream], coarser: Coarser, points: np.ndarray) -> Open:
        trunk = self._trunk(coarser)
        prior = functools.partial(self._prior, coarser.low, trunk)
        coded = context.code(self._context, self._tables, streams, points, prior)
        return Open(coarser.low, trunk, coded)

    def synthesize(
        self, level: Open, size: Size, take: Callable[[slice, np.ndarray, np.ndarray], None]
    ) -> None:
        """Calls take(rows of cells, their part of the next low band, their trunk)."""

        def work(read: slice, give: slice) -> None:
            rows = slices.scaled(read, 2)
            low, points = level.low[:, rows], level.coded.points[:, rows].astype(np.float32)
            part = min(4 * read.stop, size[0]) - 4 * read.start, size[1]
            sharp = wavelet.merge(low, points, part)
            sharp -= wavelet.blur(sharp)
            if self._finest:
                sharp /= np.abs(sharp) / np.float32(design.SOFT_LIMIT) + np.float32(1)
            else:
                sharp = tables.logarithms(sharp, self._log)[0]
            trunk = Grid.of(level.trunk[read])
            self._news(_news(level.coded.features[rows], sharp, trunk.size), trunk)
            for inner, outer in self._after:
                outer(inner(trunk), trunk)

            cells = self._correction(trunk).inside
            change = np.empty((12, 2 * len(cells), 2 * cells.shape[1]), np.float32)
            for index, (i, j, plane) in enumerate(np.ndindex(2, 2, 12)):
                change[plane, i::2, j::2] = cells[..., index]
            change = change[:, : low.shape[1], : low.shape[2]] * _CORRECTION
            change[:3] += low
            change[3:] += points
            planes = wavelet.merge(change[:3], change[3:], part)
            kept = slices.within(give, read)
            take(give, planes[:, slices.scaled(kept, 4)], trunk.inside[kept])

        height, width, _ = level.trunk.shape
        slices.each(work, height, width, halo=len(self._after) + _WAVELET_REACH)

    def close(self, level: Open, size: Size) -> Coarser:
        low, state = np.empty((3, *size), np.float32), np.empty_like(level.trunk)

        def take(rows: slice, planes: np.ndarray, trunk: np.ndarray) -> None:
            low[:, slices.scaled(rows, 4)], state[rows] = planes, trunk

        self.synthesize(level, size, take)
        return Coarser(low, state, level.coded.features)
