"""From pixels to the points that an encoder writes. No decoder runs any of this."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from lic_jax.entropy.payload import Size
from lic_jax.pyramid import design
from lic_jax.pyramid.integer import slices, tables, viterbi, wavelet
from lic_jax.pyramid.integer.layers import Grid, Layer

Bands = tuple[np.ndarray, ...]  # Planes: each level's details from the finest, then the low band.
_Parts = Sequence[np.ndarray | None]  # Planes for each band. None stands for zeros.


def transform(pixels: np.ndarray, contrast: float) -> Bands:
    """Of uint8 [H, W, 3]."""
    colours = (design.COLOURS * design.GAIN * contrast / 255).astype(np.float32)
    height, width = design.halved(pixels.shape[:2])
    low, finest = (np.empty((planes, height, width), np.float32) for planes in (3, design.BANDS))

    def work(read: slice, give: slice) -> None:
        rgb = pixels[slices.scaled(read, 2)].transpose(2, 0, 1).astype(np.float32, order="C")
        rgb -= 127.5
        parts = wavelet.split(np.einsum("pc,chw->phw", colours, rgb))
        low[:, give], finest[:, give] = (part[:, slices.within(give, read)] for part in parts)

    slices.each(work, height, width, halo=2)
    bands = [finest]
    for _ in range(design.level_count(pixels.shape[:2]) - 1):
        low, detail = wavelet.split(low)
        bands.append(detail)
    return (*bands, low)


class Guide:
    """See `pyramid/networks/guide.py`."""

    def __init__(self, params: dict[str, Any], log: np.ndarray):
        self._logs = functools.partial(tables.logarithms, log=log)
        self._near, self._out = Layer.of(params["near"]), Layer.of(params["out"])
        self._around = Layer.of(params["around"], rectified=self._near.outputs)
        self._middle = Layer.of(params["middle"], relu=True)

    def _prices(self, near: _Parts, around: _Parts, size: Size) -> np.ndarray:
        def grid(parts: _Parts, layer: Layer) -> Grid:
            joined = Grid(size, layer.inputs)
            for index, part in enumerate(parts):
                if part is not None:
                    joined.put(part, index * design.BANDS)
            return joined

        hidden = self._near(grid(near, self._near))
        self._around(grid(around, self._around), hidden)
        return self._out(self._middle(hidden, Grid.of(hidden.inside))).array

    def begin(
        self,
        detail: np.ndarray,
        parent: np.ndarray | None,
        child: np.ndarray | None,
        keep: np.ndarray | None,
    ) -> Callable[[], np.ndarray]:
        """Returns a function that waits for the level's points.

        `keep` is filled with the planes of the network's outputs.
        """
        _, height, width = detail.shape
        points = np.empty(detail.shape, np.int16)

        def work(read: slice, give: slice) -> None:
            (signed, own), kept = self._logs(detail[:, read]), slices.within(give, read)
            above = below = None
            if parent is not None:
                above = self._logs(parent[:, slices.halved(read)])[1]
                above = above.repeat(2, 2).repeat(2, 1)[:, : own.shape[1], :width]
            if child is not None:
                below = wavelet.blur(self._logs(child[:, slices.scaled(read, 2)])[1], step=2)
            prices = self._prices((signed, own), (wavelet.blur(own), above, below), own.shape[1:])
            points[:, give] = viterbi.quantize(detail[:, give], prices[1:][kept])
            if keep is not None:
                keep[:, give] = prices[1:][kept, 1:-1, : len(keep)].transpose(2, 0, 1)

        wait = slices.begin(work, height, width, halo=design.BLUR // 2)

        def result() -> np.ndarray:
            wait()
            return points

        return result


def quantize(
    guides: Sequence[Guide], bands: Bands, keep: Sequence[np.ndarray] = ()
) -> Iterator[np.ndarray]:
    """The points in the order of a file, which is that of `bands` reversed.

    Coarse levels are too small for several threads, so those work on the fine ones meanwhile.
    `keep` takes the guides' outputs, for as many levels as it has.
    """
    family, pending = [None, *bands[:-1], None], []
    for level in reversed(range(len(bands) - 1)):
        guide, outputs = (
            guides[design.weight_set(level)],
            keep[level] if level < len(keep) else None,
        )
        pending.append(guide.begin(bands[level], family[level + 2], family[level], outputs))
    low = 2 * np.rint(bands[-1] / 2).astype(np.int16)
    # Each level's values are freed as soon as it and its neighbours are done.
    return itertools.chain([low], (pending.pop(0)() for _ in range(len(pending))))
