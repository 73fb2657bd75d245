"""Training crops. Each depends only on the seed, the step and its index in the global batch.

Decoding an image costs far more than cropping it. So an epoch's shuffled images are split into
windows, and a window is gone through `crops_per_image` times, each time in a new order. An image
is decoded once for its window, and only its crops are kept.
"""

from __future__ import annotations

import bisect
import collections
import dataclasses
import itertools
import math
import os
from collections.abc import Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from lic_jax.data import graphics
from lic_jax.data.augment import augment
from lic_jax.data.pool import Pool
from lic_jax.errors import LicError, log
from lic_jax.methods.recipe import Recipe

_MOST_CROPS_PER_IMAGE = 32
_WINDOW_BYTES, _WINDOW_CROPS = 512 << 20, 8192  # Limits on a window.
_PROBES = 8  # The images that are read to judge a set's size.
_TASK_CROPS = 8  # With fewer, handing a task to a thread would cost as much as its patches do.
_MOST_THREADS = 32  # More would only queue for Python's lock.


def default_threads() -> int:
    """The threads that read images: one for each core that this process may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(max(cores or 1, 2), _MOST_THREADS)


def choose_crops_per_image(pool: Pool, crop_size: int, resize: int = 0) -> int:
    """About as many crops as cover an average image, judged by a few."""
    if not len(pool):
        raise LicError(f"{pool.label} is empty")
    pool.check_side(crop_size)

    probes = sorted({len(pool) * probe // _PROBES for probe in range(_PROBES)})
    stored_area = resized_area = 0
    for probe in probes:
        index, pixels = pool.read_any(probe, crop_size, [0])
        area = pixels.shape[0] * pixels.shape[1]
        stored_area += area
        resized_area += resize**2 if resize and not pool.is_patch(index) else area
    if resized_area > 4 * stored_area:
        factor = (resized_area / stored_area) ** 0.5
        log.warning(
            f"resize={resize} enlarges the images of {pool.label} about "
            f"{factor:.0f} times, which blurs them: --set=resize=0 leaves them be"
        )
    covering = resized_area // (len(probes) * crop_size**2)
    return min(max(covering, 1), _MOST_CROPS_PER_IMAGE)


class _Visit(NamedTuple):
    """One decoding of an image."""

    image: int
    window: int  # The position at which its window starts.
    positions: list[int]  # Of its crops: step * batch_size + index.


class Crops:
    """Epoch after shuffled epoch of augmented crops."""

    def __init__(self, pool: Pool, recipe: Recipe, crops_per_image: int = 1):
        import grain  # It brings in array_record, which not every system has.

        self.pool, self.recipe, self._rounds = pool, recipe, crops_per_image
        self._unresized = dataclasses.replace(recipe, resize=0)
        self._unscaled = dataclasses.replace(self._unresized, min_scale=1.0, max_scale=1.0)
        self._order = grain.MapDataset.range(len(pool)).shuffle(seed=recipe.seed).repeat()
        most_images = 1  # Of a window.
        if crops_per_image > 1:
            most_crops = min(_WINDOW_BYTES // (3 * recipe.crop_size**2), _WINDOW_CROPS)
            most_images = max(most_crops // crops_per_image, 2 * recipe.batch_size)
        self._windows = math.ceil(len(pool) / most_images)  # In each epoch.
        self.window_crops = math.ceil(len(pool) / self._windows) * crops_per_image

    def _window(self, position: int) -> tuple[int, list[int]]:
        """The start of the window that holds a position, and the image of each of its crops."""
        count, rounds = len(self.pool), self._rounds
        epoch, offset = divmod(position // rounds, count)

        def edge(window: int) -> int:
            return window * count // self._windows

        window = bisect.bisect_right(range(self._windows), offset, key=edge) - 1
        first, last = epoch * count + edge(window), epoch * count + edge(window + 1)
        start = first * rounds
        if rounds == 1 or self._windows == 1:  # Plain epochs.
            return start, [self._order[i] for i in range(start, last * rounds)]
        images = np.tile([self._order[i] for i in range(first, last)], (rounds, 1))
        random = np.random.default_rng([self.recipe.seed, start, 1])
        return start, random.permuted(images, axis=1).ravel().tolist()

    def _visits(self, start: int, stop: int, indices: Sequence[int]) -> Iterator[_Visit]:
        """The decodings for these steps and examples, in the order in which they are needed."""
        size, wanted = self.recipe.batch_size, set(indices)
        position = start * size
        while wanted and position < stop * size:
            window, images = self._window(position)
            end = min(window + len(images), stop * size)
            by_image = collections.defaultdict(list)
            for place in range(position, end):
                if place % size in wanted:
                    by_image[images[place - window]].append(place)
            yield from (_Visit(image, window, places) for image, places in by_image.items())
            position = end

    def _crops(self, visits: Iterable[_Visit]) -> dict[int, np.ndarray]:
        """The crops of these visits, by position."""
        return dict(item for visit in visits for item in self._cut(visit).items())

    def _cut(self, visit: _Visit) -> dict[int, np.ndarray]:
        seed, size = self.recipe.seed, self.recipe.crop_size
        image, pixels = self.pool.read_any(visit.image, size, [seed, visit.window, 2])
        recipe = self.recipe
        if self.pool.is_patch(image):
            recipe = self._unscaled if self.pool.is_scaled(image) else self._unresized
        crops = {}
        for position in visit.positions:
            random = np.random.default_rng([seed, position])
            if recipe.synthetic and random.random() < recipe.synthetic:
                crops[position] = augment(graphics.draw(size, random), self._unresized, random)
            else:
                crops[position] = augment(pixels, recipe, random)
        return crops

    def batch(self, step: int, indices: Sequence[int]) -> np.ndarray:
        """The given examples of a step's global batch, as uint8 [len(indices), size, size, 3]."""
        crops = self._crops(self._visits(step, step + 1, indices))
        return np.stack([crops[step * self.recipe.batch_size + index] for index in indices])

    def batches(
        self, start: int, stop: int, indices: Sequence[int], threads: int | None = None
    ) -> Generator[np.ndarray, None, None]:
        """`batch` for each of these steps, read ahead in threads. Close it when stopping early."""
        threads = threads or default_threads()
        size, side = self.recipe.batch_size, self.recipe.crop_size
        visits_per_task = math.ceil(_TASK_CROPS / self._rounds)
        # The next window is made as fast as this one is used up, so memory stays level.
        one_window = math.ceil(self.window_crops * len(indices) / size)
        two_tasks_each = 2 * threads * visits_per_task * self._rounds
        ahead = one_window + two_tasks_each + 4 * len(indices)  # In crops.
        visits, workers = self._visits(start, stop, indices), ThreadPoolExecutor(threads)
        coming: dict[int, Future[dict[int, np.ndarray]]] = {}  # The task of each position.

        def take(position: int) -> np.ndarray:
            while len(coming) < ahead or position not in coming:
                if not (task := list(itertools.islice(visits, visits_per_task))):
                    break
                future = workers.submit(self._crops, task)
                coming.update((place, future) for visit in task for place in visit.positions)
            return coming.pop(position).result().pop(position)

        try:
            for step in range(start, stop):
                batch = np.empty((len(indices), side, side, 3), np.uint8)
                for row, index in enumerate(indices):
                    batch[row] = take(step * size + index)
                yield batch
        finally:
            workers.shutdown(wait=False, cancel_futures=True)
