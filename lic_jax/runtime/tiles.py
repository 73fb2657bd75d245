"""Covers an image with overlapping tiles of a few fixed shapes, since each new shape compiles."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, Literal, NamedTuple

import numpy as np

from lic_jax.bitstream.container import TILES
from lic_jax.entropy.payload import Size

Tree = Any  # Arrays [1, h, w, C] in tuples and lists, each at any fraction of the resolution.
PadMode = Literal["constant", "edge"]

_ALL = range(len(TILES))


class Span(NamedTuple):
    """Along one axis, a tile reads [start, stop) and supplies the result for [first, last)."""

    start: int
    stop: int
    first: int
    last: int


def spans(size: int, tile: int, halo: int) -> list[Span]:
    """The tiles along an axis of this length."""
    if size <= tile:
        return [Span(0, size, 0, size)]
    # The last tile moves back to end at the border.
    starts = [*range(0, size - tile, tile - 2 * halo), size - tile]
    cuts = [0, *(start + tile - halo for start in starts[:-1]), size]
    return [
        Span(s, s + tile, *cut) for s, cut in zip(starts, itertools.pairwise(cuts), strict=True)
    ]


def usable(size: Size, index: int) -> bool:
    """The smallest shape is all overlap, so it serves only an image that it holds whole."""
    return index > 0 or all(side <= limit for side, limit in zip(size, TILES[0], strict=True))


def count(size: Size, tile: Size, halo: int) -> int:
    """How many tiles cover the image."""
    return math.prod(len(spans(*pair, halo)) for pair in zip(size, tile, strict=True))


def choose(size: Size, halo: int, among: range = _ALL) -> int:
    """The index of the shape that covers the image with the least area."""
    return min(
        (index for index in among if usable(size, index)),
        key=lambda index: math.prod(TILES[index]) * count(size, TILES[index], halo),
    )


def fitted(size: Size, tile: Size, halo: int, fixed: bool) -> Size:
    """The shape that a method's networks run on. See `Autoencoder.halo` and `fixed_tiles`."""
    if fixed:
        return tile
    return (min(size[0], tile[0]), min(size[1], tile[1])) if halo else size


def apply(
    function: Callable[[Tree, np.ndarray], Tree],
    x: Tree,
    size: Size,
    tile: Size,
    halo: int,
    pool: Executor | None = None,
) -> Tree:
    """Calls function(tile of x, its valid size) on each tile, and assembles the results.

    With a pool, several tiles run at once.
    """
    import jax

    whole = None

    def cut(rows: Span, columns: Span, part: np.ndarray) -> np.ndarray:
        step = size[0] // part.shape[1]
        down, across = (slice(s.start // step, s.stop // step) for s in (rows, columns))
        return pad_to(part[:, down, across], (tile[0] // step, tile[1] // step))

    def place(rows: Span, columns: Span, out: np.ndarray, part: np.ndarray) -> None:
        step = tile[0] // part.shape[1]
        down, across = (
            slice((s.first - s.start) // step, (s.last - s.start) // step) for s in (rows, columns)
        )
        to_rows, to_columns = (slice(s.first // step, s.last // step) for s in (rows, columns))
        out[:, to_rows, to_columns] = part[:, down, across]

    def allocate(part: np.ndarray) -> np.ndarray:
        step = tile[0] // part.shape[1]
        return np.empty((1, size[0] // step, size[1] // step, part.shape[-1]), part.dtype)

    def run(where: tuple[Span, Span]) -> Tree:
        window = jax.tree.map(functools.partial(cut, *where), x)
        valid = np.array([span.stop - span.start for span in where], np.int32)
        return jax.device_get(function(window, valid))

    places = list(itertools.product(spans(size[0], tile[0], halo), spans(size[1], tile[1], halo)))
    results = pool.map(run, places) if pool else map(run, places)
    for (rows, columns), parts in zip(places, results, strict=True):
        whole = jax.tree.map(allocate, parts) if whole is None else whole
        for out, part in zip(jax.tree.leaves(whole), jax.tree.leaves(parts), strict=True):
            place(rows, columns, out, part)
    return whole


def pad_to(x: np.ndarray, shape: Size, mode: PadMode = "constant") -> np.ndarray:
    """Pads the bottom and right of x [1, h, w, C]."""
    if x.shape[1:3] == shape:
        return x
    return np.pad(x, ((0, 0), (0, shape[0] - x.shape[1]), (0, shape[1] - x.shape[2]), (0, 0)), mode)


def round_up(size: Size, multiple: int) -> Size:
    """The next size whose sides are multiples."""
    return -(-size[0] // multiple) * multiple, -(-size[1] // multiple) * multiple
