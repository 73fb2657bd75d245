"""From pixels to the points that an encoder writes. No decoder runs any of this."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from lic_jax.bitstream.pyramid import design, slices, viterbi, wavelet
from lic_jax.bitstream.pyramid.layers import Grid, Layer

Bands = tuple[np.ndarray, ...]  # Planes: each level's details from the finest, then the low band.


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


def _magnitude(x: np.ndarray) -> np.ndarray:
    out = np.abs(x)
    out += 1
    return np.log2(out, out=out)


class Guide:
    """See `nn/pyramid/guide.py`."""

    def __init__(self, params: dict[str, Any]):
        self._near, self._out = Layer.of(params["near"]), Layer.of(params["out"])
        self._around = Layer.of(params["around"], rectified=self._near.outputs)
        self._middle = Layer.of(params["middle"], relu=True)

    def _prices(self, near: Sequence[np.ndarray], around: Sequence[np.ndarray]) -> np.ndarray:
        def grid(parts: Sequence[np.ndarray], layer: Layer) -> Grid:
            joined = Grid(near[0].shape[1:], layer.inputs)
            for index, part in enumerate(parts):
                joined.put(part, index * design.BANDS)
            return joined

        hidden = self._near(grid(near, self._near))
        self._around(grid(around, self._around), hidden)
        return self._out(self._middle(hidden, Grid.of(hidden.inside))).array

    def quantize(
        self, detail: np.ndarray, parent: np.ndarray, below: np.ndarray, keep: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """A level's points, and what the next coarser level takes as `below`.

        `keep` is filled with the planes of the network's outputs.
        """
        _, height, width = detail.shape
        points, summary = np.empty(detail.shape, np.int16), np.empty_like(parent)

        def work(read: slice, give: slice) -> None:
            own, kept = _magnitude(detail[:, read]), slices.within(give, read)
            blurred, above = wavelet.blur(own), _magnitude(parent[:, slices.halved(read)])
            above = above.repeat(2, 2).repeat(2, 1)[:, : own.shape[1], :width]
            signed = np.copysign(own, detail[:, read])
            prices = self._prices((signed, own), (blurred, above, below[:, read]))
            points[:, give] = viterbi.quantize(detail[:, give], prices[1:][kept])
            if keep is not None:
                keep[:, give] = prices[1:][kept, 1:-1, : len(keep)].transpose(2, 0, 1)
            summary[:, slices.halved(give)] = blurred[:, kept][:, ::2, ::2]

        slices.each(work, height, width, halo=design.BLUR // 2)
        return points, summary


def quantize(guides: Sequence[Guide], bands: Bands, keep: Sequence[np.ndarray] = ()) -> Bands:
    """`keep` takes the guides' outputs, for as many levels as it has."""
    *details, low = bands
    nothing = np.zeros((design.BANDS, *design.halved(low.shape[1:])), np.float32)
    below, found = np.broadcast_to(np.float32(0), details[0].shape), []
    for level, (detail, parent) in enumerate(zip(details, [*details[1:], nothing], strict=True)):
        outputs = keep[level] if level < len(keep) else None
        points, below = guides[design.weight_set(level)].quantize(detail, parent, below, outputs)
        found.append(points)
    return (*found, 2 * np.rint(low / 2).astype(np.int16))
