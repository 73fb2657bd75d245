"""The crops a second that training's input delivers, with default flags and no model."""

import collections
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image

from benchmarks.common import Setup, header, row
from lic_jax.data import crops, prepare
from lic_jax.data.pool import Pool
from lic_jax.methods.experiment import configure
from lic_jax.methods.recipe import Recipe
from lic_jax.pictures import images

_WIDTH, _HEIGHT = 2040, 1356  # As in DIV2K.
_DIFFERENT, _FILES = 4, 170


def _write_2k(setup: Setup, folder: Path) -> Path:
    """Mosaics of the photographs at their own resolution: enlarged ones would decode faster."""
    folder.mkdir()
    tiles = [images.read(path).rgb[:512, :512] for path in setup.images]
    for index in range(_FILES):
        path = folder / f"{index:03}.png"
        if index >= _DIFFERENT:
            path.hardlink_to(folder / f"{index % _DIFFERENT:03}.png")
            continue
        order = np.random.default_rng(index).integers(len(tiles), size=(3, 4))
        mosaic = np.vstack([np.hstack([tiles[tile] for tile in line]) for line in order])
        Image.fromarray(mosaic[:_HEIGHT, :_WIDTH]).save(path)
    return folder


def _rate(folder: Path, recipe: Recipe, count: int, crops_per_image: int | None = None) -> str:
    pool = Pool([str(folder)])
    per_image = crops_per_image or crops.choose_crops_per_image(pool, recipe.crop_size)
    steps, start = count // recipe.batch_size, time.perf_counter()
    batches = crops.Crops(pool, recipe, per_image).batches(0, steps, range(recipe.batch_size))
    collections.deque(batches, maxlen=0)
    return f"{steps * recipe.batch_size / (time.perf_counter() - start):.0f}"


def run(setup: Setup) -> Iterator[str]:
    folder = _write_2k(setup, setup.scratch / "2k")
    yield header("Recipe", "PNG, one crop each", "PNG", "Prepared")
    for method in filter(setup.wants, ("backproj", "asymmetric")):
        recipe, patches = configure(method, "paper", crop_size=256).recipe, setup.scratch / method
        prepare.prepare([str(path) for path in sorted(folder.iterdir())[:40]], patches, recipe)
        yield row(
            method,
            _rate(folder, recipe, 64, crops_per_image=1),
            _rate(folder, recipe, 32 * _FILES),
            _rate(patches, recipe, 10_000),
        )
