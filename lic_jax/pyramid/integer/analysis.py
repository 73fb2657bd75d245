"""From pixels to the points that an encoder writes. No decoder runs any of this."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from lic_jax.bitstream.model_format import Params
from lic_jax.entropy.payload import Size
from lic_jax.pyramid import design
from lic_jax.pyramid.integer import slices, tables, viterbi, wavelet
from lic_jax.pyramid.integer.layers import Grid, IntegerConv, block_of, run_blocks
from lic_jax.pyramid.integer.steps import Steps
from lic_jax.pyramid.paths import BLOCK, Trellis

# Planes: each level's details from the finest, then the low band.
LevelPlanes = tuple[np.ndarray, ...]
_Parts = Sequence[np.ndarray | None]  # Planes for each band. None stands for zeros.
_GREY = np.float32(127.5)


def transform(pixels: np.ndarray, contrast: float, steps: Steps | None = None) -> LevelPlanes:
    """The float32 wavelet bands of [H, W, 3] in levels, in lattice steps at this contrast."""
    colours = (design.COLOURS * design.GAIN * contrast / 255).astype(np.float32)
    height, width = design.halved(pixels.shape[:2])
    low = np.empty((3, height, width), np.float32)
    finest = np.empty((design.BANDS, height, width), np.float32)

    def work(read: slice, write: slice) -> None:
        rgb = pixels[slices.scaled(read, 2)].transpose(2, 0, 1).astype(np.float32, order="C")
        rgb -= _GREY
        low_part, detail_part = wavelet.split(np.einsum("pc,chw->phw", colours, rgb))
        kept = slices.within(write, read)
        low[:, write], finest[:, write] = low_part[:, kept], detail_part[:, kept]

    slices.each(work, height, width, halo=2)
    bands = [finest]
    for _ in range(design.level_count(pixels.shape[:2]) - 1):
        low, detail = wavelet.split(low)
        bands.append(detail)
    if steps:
        for level, detail in enumerate(bands):
            steps.of_level(level, detail.shape[1:]).weigh(detail)
    return (*bands, low)


def error(original: np.ndarray, decoded: np.ndarray, steps: Steps | None) -> np.ndarray:
    """The float32 error [H, W, 3] in levels, of the picture that the networks code."""
    difference = decoded.astype(np.float32) - original
    if steps is None:
        return difference
    *details, low = transform(difference + _GREY, 255 / design.GAIN, steps)
    sizes = design.sizes(original.shape[:2])
    for level in reversed(range(len(details))):
        low = wavelet.merge(low, details[level], sizes[level])
    return np.einsum("phw,pc->hwc", low, design.COLOURS.astype(np.float32))


class IntegerGuide:
    """The encoder's network of one level, from the parameters of a `networks.guide.Guide`."""

    def __init__(self, params: Params, log: np.ndarray, trellis: Trellis):
        self._trellis = trellis
        self._logarithms = functools.partial(tables.logarithms, log=log)
        self._near = IntegerConv.of(params["near"])
        self._around = IntegerConv.of(params["around"], rectified=self._near.outputs)
        self._middle = IntegerConv.of(params["middle"], relu=True)
        self._blocks = [block_of(params)] if "inner" in params else []
        self._out = IntegerConv.of(params["out"])

    def _outputs(self, near: _Parts, around: _Parts, size: Size) -> Grid:
        def joined(parts: _Parts, channels: int) -> Grid:
            grid = Grid(size, channels)
            for index, part in enumerate(parts):
                if part is not None:
                    grid.put(part, index * design.BANDS)
            return grid

        hidden = self._near(joined(near, self._near.inputs))
        self._around(joined(around, self._around.inputs), onto=hidden)
        hidden = self._middle(hidden, onto=Grid.of(hidden.inside))
        run_blocks(self._blocks, hidden)
        return self._out(hidden)

    def begin(
        self,
        detail: np.ndarray,
        parent: np.ndarray | None,
        child: np.ndarray | None,
        keep: np.ndarray | None,
    ) -> Callable[[], np.ndarray]:
        """Starts to quantize planes [BANDS, h, w]. Returns a function that waits for the points.

        `parent` and `child` are the planes of the next coarser and the next finer level. `keep`,
        int16 [PRICES x BANDS, h, w], is filled with the network's outputs.
        """
        _, height, width = detail.shape
        points = np.empty(detail.shape, np.int16)

        def work(read: slice, write: slice) -> None:
            signed, own = self._logarithms(detail[:, read])
            coarser = finer = None
            if parent is not None:
                _, coarser = self._logarithms(parent[:, slices.halved(read)])
                coarser = coarser.repeat(2, 2).repeat(2, 1)[:, : own.shape[1], :width]
            if child is not None:
                _, finer = self._logarithms(child[:, slices.scaled(read, 2)])
                finer = wavelet.blur(finer, step=2)
            grid = self._outputs((signed, own), (wavelet.blur(own), coarser, finer), own.shape[1:])
            outputs = grid.array[1:-1][slices.within(write, read)]
            points[:, write] = viterbi.quantize(self._trellis, detail[:, write], outputs)
            if keep is not None:
                keep[:, write] = outputs[:, 1:-1, : len(keep)].transpose(2, 0, 1)

        halo = design.BLUR // 2 + 2 * len(self._blocks)  # It must be even.
        wait = slices.begin(work, height, width, halo, multiple=BLOCK)

        def result() -> np.ndarray:
            wait()
            return points

        return result


def quantize(
    guides: Sequence[IntegerGuide], bands: LevelPlanes, keep: Sequence[np.ndarray] = ()
) -> Iterator[np.ndarray]:
    """The points in the order of a file, which is that of `bands` reversed.

    Coarse levels are too small for several threads, so those work on the fine ones meanwhile.
    `keep` takes the guides' outputs, for as many levels as it has.
    """
    details, pending = bands[:-1], []
    for level in reversed(range(len(details))):
        parent = details[level + 1] if level + 1 < len(details) else None
        child = details[level - 1] if level else None
        outputs = keep[level] if level < len(keep) else None
        guide = guides[design.weight_set(level)]
        pending.append(guide.begin(details[level], parent, child, outputs))
    low = 2 * np.rint(bands[-1] / 2).astype(np.int16)
    return _awaited(low, pending)


def _awaited(low: np.ndarray, pending: list[Callable[[], np.ndarray]]) -> Iterator[np.ndarray]:
    """It holds no other values, so each level's are freed once it and its neighbours are done."""
    yield low
    while pending:
        yield pending.pop(0)()
