"""Cuts any image sets into ready patches, which training reads with no decoding."""

from __future__ import annotations

import collections
import dataclasses
import hashlib
import io
import itertools
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lic_jax import files
from lic_jax.data import augment, crops, records
from lic_jax.data.pool import Pool
from lic_jax.data.sources import Prepared
from lic_jax.errors import LicError, log
from lic_jax.methods.recipe import Recipe
from lic_jax.progress import Progress

SHARD_BYTES = 256 << 20


class _Shard(NamedTuple):
    """One file's entry in the manifest."""

    patches: int
    sha256: str


def _patches(pool: Pool, index: int, recipe: Recipe, count: int | None) -> list[bytes]:
    """An image's records: by default, as many as would cover it."""
    if (pixels := pool.read(index, recipe.crop_size)) is None:
        return []
    random, patches = np.random.default_rng([recipe.seed, index]), []
    if pool.is_patch(index):
        recipe = dataclasses.replace(recipe, resize=0)
    height, width = augment.resized(pixels, recipe.resize)
    for _ in range(count or max(round(height * width / recipe.crop_size**2), 1)):
        record = io.BytesIO()
        np.save(record, np.ascontiguousarray(augment.cut(pixels, recipe, random)))
        patches.append(record.getvalue())
    return patches


def _records(
    pool: Pool, recipe: Recipe, count: int | None, threads: int, origins: list[tuple[str, int]]
) -> Iterator[bytes]:
    """All patches in order. Appends each image's place and number of patches to `origins`."""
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


def _write_shard(patches: Iterable[bytes], target: Path) -> _Shard:
    with files.staging(target.name) as local:
        count = records.write(local, patches)
        contents = local.read_bytes()
    if not files.kind(target):
        files.write_bytes(target, contents)
    elif files.read_if_present(target) != contents:  # An interrupted run would have left the same.
        raise LicError(f"{target} is not from this data and these settings: use a new folder")
    return _Shard(count, hashlib.sha256(contents).hexdigest())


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
    """Writes a prepared set, or what is missing of one. Returns the number of its patches."""
    root, pool = files.locate(output), Pool(specs, max_images=recipe.max_images)
    manifest = root / Prepared.MANIFEST
    made_from = {
        "data": [dataclasses.asdict(source) for source in pool.summaries()],
        "preparation": {**recipe.preparation(), "crops_per_image": crops_per_image},
    }
    if files.kind(manifest):
        found, stored = Prepared(root), files.read_json(manifest)
        if any(stored.get(key) != value for key, value in made_from.items()):
            raise LicError(f"{root} was prepared from other data or settings: use a new folder")
        log.info(f"nothing to do: {root} is prepared")
        return len(found)
    _check_empty(root)
    crops.choose_crops_per_image(pool, recipe.crop_size, recipe.resize)  # Refuses unusable data.

    origins: list[tuple[str, int]] = []
    patches = _records(pool, recipe, crops_per_image, threads or crops.default_threads(), origins)
    per_shard = max(SHARD_BYTES // (3 * recipe.crop_size**2), 1)
    shards: list[_Shard] = []
    for first in patches:
        part = itertools.chain([first], itertools.islice(patches, per_shard - 1))
        shards.append(_write_shard(part, root / Prepared.shard_name(len(shards))))
    contents = {
        "format": Prepared.FORMAT,
        "side": recipe.crop_size,
        "scaled": recipe.min_scale != recipe.max_scale,
        **made_from,
        "shards": [shard._asdict() for shard in shards],
        "origins": origins,
    }
    files.write_json(manifest, contents)  # It comes last, and makes the folder a set.
    return sum(shard.patches for shard in shards)
