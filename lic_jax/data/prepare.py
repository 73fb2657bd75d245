"""Cuts any image sets into ready patches, which training reads with no decoding."""

from __future__ import annotations

import collections
import dataclasses
import hashlib
import io
import itertools
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from lic_jax import files
from lic_jax.data import augment, crops, records
from lic_jax.data.pool import Pool
from lic_jax.data.sources import Prepared
from lic_jax.errors import LicError, log
from lic_jax.methods.recipe import Recipe
from lic_jax.progress import Progress

SHARD_BYTES = 256 << 20


def _patches(pool: Pool, index: int, recipe: Recipe, count: int | None) -> list[bytes]:
    """An image's records: by default, as many as would cover it."""
    if (pixels := pool.read(index, recipe.crop_size)) is None:
        return []
    random, patches = np.random.default_rng([recipe.seed, index]), []
    if pool.is_patch(index):
        recipe = dataclasses.replace(recipe, resize=0)
    height, width = augment.resized(pixels, recipe.resize)
    for _ in range(count or max(round(height * width / recipe.crop_size**2), 1)):
        np.save(record := io.BytesIO(), np.ascontiguousarray(augment.cut(pixels, recipe, random)))
        patches.append(record.getvalue())
    return patches


def _records(
    pool: Pool, recipe: Recipe, count: int | None, threads: int, origins: list[tuple[str, int]]
) -> Iterator[bytes]:
    """Appends each image's place and its number of patches to `origins`."""
    coming: collections.deque[Future[list[bytes]]] = collections.deque()
    indices = iter(range(len(pool)))
    with ThreadPoolExecutor(threads) as workers, Progress("preparing", len(pool)) as progress:
        for done in range(len(pool)):
            for index in itertools.islice(indices, 2 * threads - len(coming)):
                coming.append(workers.submit(_patches, pool, index, recipe, count))
            patches = coming.popleft().result()
            origins.append((pool.place(done), len(patches)))
            yield from patches
            progress.advance()


def _write_shard(patches: Iterable[bytes], target: Path) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as scratch:
        local = Path(scratch, target.name)
        count = records.write(local, patches)
        contents = local.read_bytes()
    if not files.kind(target):
        files.write_bytes(target, contents)
    elif files.read_if_present(target) != contents:  # An interrupted run would have left the same.
        raise LicError(f"{target} is not from this data and these settings: use a new folder")
    return {"patches": count, "sha256": hashlib.sha256(contents).hexdigest()}


def _check_empty(root: Path) -> None:
    """Allows only the first shards, with no gap, so a foreign one shows before any is written."""
    if files.kind(root) == "file":
        raise LicError(f"cannot write into {root}: it is a file")
    names = (path.name for path in files.children(root) if not path.name.startswith("."))
    for shard, name in enumerate(names):
        if name != Prepared.shard_name(shard):
            raise LicError(f"{root} is not empty: it holds {name}")


def prepare(
    specs: Sequence[str],
    output: files.PathLike,
    recipe: Recipe,
    crops_per_image: int | None = None,
    threads: int | None = None,
) -> int:
    """Returns the number of patches. The manifest comes last, and makes the folder a set."""
    root, pool = files.locate(output), Pool(specs, max_images=recipe.max_images)
    manifest = root / Prepared.MANIFEST
    origin = {
        "data": pool.describe(),
        "preparation": {**recipe.preparation(), "crops_per_image": crops_per_image},
    }
    if files.kind(manifest):
        found, stored = Prepared(root), files.read_json(manifest)
        if any(stored.get(key) != value for key, value in origin.items()):
            raise LicError(f"{root} was prepared from other data or settings: use a new folder")
        log.info(f"nothing to do: {root} is prepared")
        return len(found)
    _check_empty(root)
    crops.choose_crops_per_image(pool, recipe.crop_size, recipe.resize)  # Refuses unusable data.

    origins: list[tuple[str, int]] = []
    patches = _records(pool, recipe, crops_per_image, threads or crops.default_threads(), origins)
    per_shard, shards = max(SHARD_BYTES // (3 * recipe.crop_size**2), 1), list[dict[str, Any]]()
    for first in patches:
        part = itertools.chain([first], itertools.islice(patches, per_shard - 1))
        shards.append(_write_shard(part, root / Prepared.shard_name(len(shards))))
    shape = {"side": recipe.crop_size, "scaled": recipe.min_scale != recipe.max_scale}
    contents = {"shards": shards, "origins": origins}
    files.write_json(manifest, {"format": Prepared.FORMAT, **shape, **origin, **contents})
    return sum(shard["patches"] for shard in shards)
