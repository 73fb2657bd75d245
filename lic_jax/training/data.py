"""Training crops. Each depends only on the seed, the step and its index in the global batch."""

from __future__ import annotations

import functools
import threading
from collections.abc import Iterator, Sequence

import grain
import numpy as np
from PIL import Image

from lic_jax import sources
from lic_jax.errors import LicError, log
from lic_jax.methods.recipe import Recipe
from lic_jax.training import graphics


class Pool:
    """The usable images of several sources. Bad ones are named once, then passed over."""

    def __init__(self, specs: Sequence[str], cache_mb: int = 0, training: bool = True):
        self.label = ", ".join(specs)
        self._sources = [sources.open_source(spec, training=training) for spec in specs]
        self._starts = np.cumsum([0] + [len(source) for source in self._sources])
        self._cache: dict[int, np.ndarray] = {}
        self._room = cache_mb << 20
        self._bad: set[tuple[int, int]] = set()
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return int(self._starts[-1])

    def read(self, index: int, min_side: int) -> np.ndarray | None:
        """uint8 [H, W, 3], or None if the image is unreadable or too small."""
        if (index, min_side) in self._bad:
            return None
        which = int(np.searchsorted(self._starts, index, side="right")) - 1
        source, position = self._sources[which], index - int(self._starts[which])
        try:
            pixels = self._cache[index] if index in self._cache else source.read(position).rgb
            if min(pixels.shape[:2]) < min_side:
                size = f"{pixels.shape[1]}x{pixels.shape[0]}"
                raise LicError(
                    f"{source.name(position)} is too small ({size}) for crops of {min_side}"
                )
        except LicError as error:
            with self._lock:
                if (index, min_side) not in self._bad:
                    self._bad.add((index, min_side))
                    log.warning(f"skipping an image: {error}")
            return None
        with self._lock:
            if index not in self._cache and pixels.nbytes <= self._room:
                self._cache[index] = pixels
                self._room -= pixels.nbytes
        return pixels

    def read_any(self, index: int, min_side: int, random: np.random.Generator) -> np.ndarray:
        """The image at `index`, or a random usable one in its place."""
        pixels = self.read(index, min_side)
        for other in random.permutation(len(self)) if pixels is None else ():
            if (pixels := self.read(int(other), min_side)) is not None:
                break
        if pixels is None:
            raise LicError(
                f"{self.label} has no readable image of at least {min_side}x{min_side} pixels"
            )
        return pixels


def augment(pixels: np.ndarray, recipe: Recipe, random: np.random.Generator) -> np.ndarray:
    size = recipe.crop_size
    scale = recipe.max_scale * (recipe.min_scale / recipe.max_scale) ** random.random()
    side = min(max(round(size / scale), 1), *pixels.shape[:2])
    top, left = (random.integers(extent - side + 1) for extent in pixels.shape[:2])
    crop = pixels[top : top + side, left : left + side]
    if side != size:
        crop = np.asarray(Image.fromarray(crop).resize((size, size), Image.Resampling.LANCZOS))
    if recipe.flip and random.random() < 0.5:
        crop = crop[:, ::-1]
    if recipe.rotate:
        crop = np.rot90(crop, int(random.integers(4)))
    if random.random() < recipe.color_jitter:
        grey = crop.mean(axis=-1, keepdims=True)
        colour = (crop - grey)[..., random.permutation(3)] * random.uniform(0, 1.6)
        contrast = random.uniform(0.7, 1.5)
        shifted = (grey - 128 + colour) * contrast + 128 + random.uniform(-30, 30)
        crop = np.rint(shifted).clip(0, 255).astype(np.uint8)
    return crop


class Crops:
    """Epoch after shuffled epoch of augmented crops."""

    def __init__(self, pool: Pool, recipe: Recipe):
        if not len(pool):
            raise LicError(f"{pool.label} is empty")
        self.pool, self.recipe = pool, recipe
        self._order = grain.MapDataset.range(len(pool)).shuffle(seed=recipe.seed).repeat()

    def batch(self, step: int, indices: Sequence[int]) -> np.ndarray:
        """uint8 [len(indices), size, size, 3]: the given examples of a step's global batch."""
        crops = []
        for index in indices:
            position = step * self.recipe.batch_size + index
            random = np.random.default_rng([self.recipe.seed, position])
            pixels = self.pool.read_any(self._order[position], self.recipe.crop_size, random)
            if self.recipe.synthetic and random.random() < self.recipe.synthetic:
                pixels = graphics.draw(self.recipe.crop_size, random)
            crops.append(augment(pixels, self.recipe, random))
        return np.stack(crops)

    def batches(
        self, start: int, stop: int, indices: Sequence[int], threads: int
    ) -> Iterator[np.ndarray]:
        """Reads ahead in `threads` threads."""
        steps = grain.MapDataset.range(start, stop).map(
            functools.partial(self.batch, indices=indices)
        )
        options = grain.ReadOptions(num_threads=threads, prefetch_buffer_size=2 * threads)
        return iter(steps.to_iter_dataset(options))
