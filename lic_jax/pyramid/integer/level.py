"""What a decoder does at one level, around its points. `networks/level.py` is the float twin."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from lic_jax.bitstream.migrations import Values
from lic_jax.bitstream.model_format import Params
from lic_jax.entropy.payload import Size
from lic_jax.pyramid import design
from lic_jax.pyramid.design import FEATURES, UNIT, Coarser
from lic_jax.pyramid.integer import context, slices, tables, wavelet
from lic_jax.pyramid.integer.context import IntegerContext
from lic_jax.pyramid.integer.layers import (
    Block,
    Grid,
    IntegerConv,
    block_of,
    run_blocks,
    whole_panels,
)
from lic_jax.pyramid.integer.steps import LevelSteps
from lic_jax.pyramid.integer.stream import BinaryStream

_CORRECTION_STEP = np.float32(1 / (8 * UNIT))
_WAVELET_REACH = 3  # Cells: of the synthesis and the blur before the trunk, and the one after it.


class CodedLevel(NamedTuple):
    """A level whose points are known, but not yet turned into the next low band."""

    low: np.ndarray  # float32 [3, h, w]
    trunk: np.ndarray  # int16 [h / 2, w / 2, C]
    points: np.ndarray  # int16 [BANDS, h, w]
    features: np.ndarray  # int16 [h, w, FEATURES]
    likelihoods: np.ndarray  # [h, w], of all the points at a position.


class Unweighted(NamedTuple):
    """What turns a level of a weighted picture into one of the real picture."""

    low: np.ndarray  # float32 [3, h, w]: the real picture's low band.
    steps: LevelSteps


class Corrected(NamedTuple):
    """Some rows of a level, after its last network."""

    read: slice  # Rows of cells: those that `planes` has,
    write: slice  # and those of them that are far enough from its borders to be right.
    planes: np.ndarray  # float32 [3 + BANDS, h, w]: what to add to the low band, then the bands.
    trunk: np.ndarray  # Of `write`.
    size: Size  # Of what `planes` merges to.

    @property
    def rows(self) -> slice:
        """Where `merged` belongs in the next low band."""
        return slices.scaled(self.write, 4)

    def merged(self, low: np.ndarray, steps: LevelSteps | None = None) -> np.ndarray:
        """Its rows of the next low band, given all of this level's."""
        rows = slices.scaled(self.read, 2)
        planes = self.planes if steps is None else self.planes * steps.at(rows)
        whole = wavelet.merge(planes[:3] + low[:, rows], planes[3:], self.size)
        return whole[:, slices.scaled(slices.within(self.write, self.read), 4)]


def _subpixel_conv(params: Params) -> IntegerConv:
    """A layer before `_depth_to_space`. Each of the four phases is filled up to whole panels."""
    channels = len(params["bias"]) // 4

    def filled(x: np.ndarray) -> np.ndarray:
        out = np.zeros((*x.shape[:-1], 4, whole_panels(channels)), np.float32)
        out[..., :channels] = x.reshape(*x.shape[:-1], 4, channels)
        return out.reshape(*x.shape[:-1], -1)

    return IntegerConv(filled(params["kernel"]), filled(params["bias"]))


def _depth_to_space(cells: Grid, size: Size) -> Grid:
    out = Grid(size, cells.array.shape[2] // 4)
    for phase, part in enumerate(np.split(cells.inside, 4, axis=2)):
        places = out.inside[phase // 2 :: 2, phase % 2 :: 2]
        places[:] = part[: places.shape[0], : places.shape[1]]
    return out


def _by_cell(features: np.ndarray, high_pass: np.ndarray, cells: Size) -> Grid:
    """For each cell, the features of its 2x2 positions and then its 4x4 samples of three planes."""
    out = Grid(cells, 4 * FEATURES + 16 * 3)
    for i, j in np.ndindex(2, 2):
        part, start = features[i::2, j::2], (2 * i + j) * FEATURES
        out.inside[: len(part), : part.shape[1], start : start + FEATURES] = part
    out.put(high_pass, 4 * FEATURES, side=4)
    return out


def _trunk_blocks(params: Params, prefix: str) -> list[Block]:
    count = sum(name.startswith(prefix) for name in params)
    return [block_of(params[f"{prefix}{index}"]) for index in range(count)]


class IntegerLevel:
    """The networks of one level, from the parameters of a `networks.level.Level`."""

    def __init__(self, params: Params, lookups: tables.Lookups, config: Values, weight_set: int):
        self._tables, self._finest = lookups, not weight_set
        self.spacing = np.float32(config["spacing"][weight_set])
        self._up = _subpixel_conv(params["up"])
        self._parent = IntegerConv.of(params["parent"])
        self._before = _trunk_blocks(params, "before")
        self._prior_from_trunk = _subpixel_conv(params[design.PRIOR_LAYER])
        self._prior_from_low = IntegerConv.of(params["context"]["low"])
        self._context = IntegerContext(params["context"], config)
        self._update = IntegerConv.of(params[design.UPDATE_LAYER])
        self._after = _trunk_blocks(params, "after")
        self._correction = IntegerConv.of(params["correction"])
        self.channels = self._parent.outputs

    def code(
        self, streams: Sequence[BinaryStream], coarser: Coarser[np.ndarray], points: np.ndarray
    ) -> CodedLevel:
        """Writes int16 points [BANDS, h, w], or fills them in if the streams read."""
        trunk = self._trunk(coarser)
        prior = functools.partial(self._prior, coarser.low, trunk)
        features, likelihoods = context.code(self._context, self._tables, streams, points, prior)
        return CodedLevel(coarser.low, trunk, points, features, likelihoods)

    def _trunk(self, coarser: Coarser[np.ndarray]) -> np.ndarray:
        """The trunk before the level's points are known."""
        height, width, _ = coarser.features.shape
        out = np.empty((height, width, self.channels), np.int16)

        def work(read: slice, write: slice) -> None:
            upsampled = self._up(Grid.of(coarser.trunk[slices.halved(read)]))
            trunk = _depth_to_space(upsampled, (read.stop - read.start, width))
            self._parent(Grid.of(coarser.features[read]), onto=trunk)
            run_blocks(self._before, trunk)
            out[write] = trunk.inside[slices.within(write, read)]

        depth = len(self._before)
        slices.each(work, height, width, halo=depth + depth % 2)
        return out

    def _prior(self, low: np.ndarray, trunk: np.ndarray, top: int, bottom: int) -> Grid:
        """What the coarser levels say about the rows from `top`, which is even, to `bottom`."""
        width = low.shape[2]
        cells = self._prior_from_trunk(Grid.of(trunk[top // 2 : (bottom + 1) // 2]))
        prior = _depth_to_space(cells, (bottom - top, width))

        reach = design.BLUR // 2 + 1
        start = max(top - reach, 0)
        part = low[:, start : bottom + reach]
        logs = np.concatenate(tables.logarithms(part - wavelet.blur(part), self._tables.log))
        around = Grid((logs.shape[1], width), len(logs))
        around.put(logs, 0)
        # The rows around the strip take the place of its border.
        strip = Grid(prior.size, len(logs))
        strip.array[:] = around.array[top - start : bottom - start + 2]
        return self._prior_from_low(strip, onto=prior)

    def _high_pass(self, planes: np.ndarray) -> np.ndarray:
        """The planes less their blur, companded for the trunk. It overwrites them."""
        planes -= wavelet.blur(planes)
        if not self._finest:
            return tables.logarithms(planes, self._tables.log)[0]
        planes /= np.abs(planes) / np.float32(design.SOFT_LIMIT) + np.float32(1)
        return planes

    def _corrections(self, trunk: Grid, size: Size) -> np.ndarray:
        """float32 [3 + BANDS, *size], to add to the low band and to the points."""
        cells, planes = self._correction(trunk).inside, 3 + design.BANDS
        out = np.empty((planes, 2 * len(cells), 2 * cells.shape[1]), np.float32)
        for channel, (i, j, plane) in enumerate(np.ndindex(2, 2, planes)):
            out[plane, i::2, j::2] = cells[..., channel]
        return out[:, : size[0], : size[1]] * _CORRECTION_STEP

    def synthesize(self, level: CodedLevel, size: Size, take: Callable[[Corrected], None]) -> None:
        """Hands `take` the parts of the next low band, of this size, from several threads."""

        def work(read: slice, write: slice) -> None:
            rows = slices.scaled(read, 2)
            low, detail = level.low[:, rows], level.points[:, rows] * self.spacing
            part_size = min(4 * read.stop, size[0]) - 4 * read.start, size[1]

            high_pass = self._high_pass(wavelet.merge(low, detail, part_size))
            trunk = Grid.of(level.trunk[read])
            self._update(_by_cell(level.features[rows], high_pass, trunk.size), onto=trunk)
            run_blocks(self._after, trunk)

            corrected = self._corrections(trunk, low.shape[1:])
            corrected[3:] += detail
            kept = trunk.inside[slices.within(write, read)]
            take(Corrected(read, write, corrected, kept, part_size))

        height, width, _ = level.trunk.shape
        slices.each(work, height, width, halo=len(self._after) + _WAVELET_REACH)

    def reconstruct(
        self, level: CodedLevel, size: Size, unweighted: Unweighted | None
    ) -> tuple[Coarser[np.ndarray], np.ndarray]:
        """All of `synthesize`: what the next finer level takes, and the real picture's low band."""
        low, trunk = np.empty((3, *size), np.float32), np.empty_like(level.trunk)
        real_low = np.empty_like(low) if unweighted else low

        def take(part: Corrected) -> None:
            low[:, part.rows], trunk[part.write] = part.merged(level.low), part.trunk
            if unweighted:
                real_low[:, part.rows] = part.merged(*unweighted)

        self.synthesize(level, size, take)
        return Coarser(low, trunk, level.features), real_low
