"""Image sets by name: a folder, the output of `lic-jax prepare`, or `tfds:NAME[:SPLIT]`."""

from __future__ import annotations

import bisect
import contextlib
import hashlib
import itertools
import json
import os
import threading
from collections.abc import Collection
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from lic_jax import cache, files, tensorflow_guard
from lic_jax.errors import LicError, reason
from lic_jax.pictures import formats, images


class Unreachable(LicError):
    """The storage failed, not the image, so another try may succeed."""


class Source(Protocol):
    """Random access to images that are read on demand."""

    def __len__(self) -> int: ...

    def name(self, index: int) -> str: ...

    def read(self, index: int) -> images.Picture: ...

    def identity(self) -> Any:
        """Plain values that tell this set from another, wherever it is stored."""


def find(folder: Path, suffixes: Collection[str] = formats.SUFFIXES) -> list[Path]:
    """Like `images.find`, also in a bucket."""
    if not files.in_bucket(folder):
        return images.find(folder, suffixes)
    found, pending = [], files.children(folder)
    while pending:  # Asking about each object would take a request, so its name decides.
        path = pending.pop()
        if path.name.startswith("."):
            continue
        if path.suffix.lower() in suffixes:
            found.append(path)
        else:
            pending += files.children(path)
    if not found:
        raise LicError(f"{folder} does not exist, or no file in it ends in {', '.join(suffixes)}")
    return sorted(found)


def _size(path: Path) -> int | None:
    with contextlib.suppress(OSError):
        return path.stat().st_size
    return None


class Folder:
    def __init__(self, root: Path, max_pixels: int | None = None):
        self.max_pixels = max_pixels
        self.paths = [root] if root.is_file() else find(root)
        self._depth = len(root.parts) - (self.paths == [root])
        self._sizes = [0 if files.in_bucket(root) else _size(path) for path in self.paths]

    def __len__(self) -> int:
        return len(self.paths)

    def name(self, index: int) -> str:
        return "/".join(self.paths[index].parts[self._depth :])

    def read(self, index: int) -> images.Picture:
        path, data, listed = self.paths[index], None, self._sizes[index]
        try:
            data = files.read_bytes(path)
            return images.read(str(path), self.max_pixels, data=data)
        except LicError as error:
            vanished = data is None and listed is not None
            changed = data is not None and listed and len(data) != listed
            raise Unreachable(str(error)) if vanished or changed else error from None

    def identity(self) -> Any:
        return [(self.name(index), size) for index, size in enumerate(self._sizes)]


class Prepared:
    """ArrayRecord shards whose records are .npy files of uint8 [side, side, 3]."""

    MANIFEST = "prepared.json"
    FORMAT = 1

    def __init__(self, root: Path):
        self._root = root
        manifest = files.read_json(root / self.MANIFEST)
        try:
            files.check_version(root / self.MANIFEST, manifest["format"], self.FORMAT)
            self.side, self.scaled = int(manifest["side"]), bool(manifest["scaled"])
            counts = [int(shard["patches"]) for shard in manifest["shards"]]
            self._digests = [bytes.fromhex(shard["sha256"]).hex() for shard in manifest["shards"]]
        except (KeyError, TypeError, ValueError) as error:
            raise LicError(f"{root / self.MANIFEST} is damaged: {reason(error)}") from None
        self._starts = [0, *itertools.accumulate(counts)]
        self._readers: dict[int, Any] = {}
        self._locks = [threading.Lock() for _ in counts]
        present = set(files.children(root))
        for path in (root / self.shard_name(shard) for shard in range(len(counts))):
            if path not in present:
                raise LicError(f"{path} is missing: prepare the set again")

    @staticmethod
    def shard_name(shard: int) -> str:
        return f"patches-{shard:05d}.array_record"

    def __len__(self) -> int:
        return self._starts[-1]

    def name(self, index: int) -> str:
        return f"{self._root.name}/{index}"

    def _open(self, shard: int) -> Any:
        import grain

        path = self._root / self.shard_name(shard)
        if files.in_bucket(path):  # A request for each patch would be far too slow.
            stored, path = path, cache.folder() / "patches" / self._digests[shard]
            if not path.exists():
                data = files.read_bytes(stored)
                if hashlib.sha256(data).hexdigest() != self._digests[shard]:
                    raise LicError(f"{stored} is damaged")
                files.write_bytes(path, data)
        return grain.sources.ArrayRecordDataSource(str(path))

    def read(self, index: int) -> images.Picture:
        shard = bisect.bisect_right(self._starts, index) - 1
        try:
            with self._locks[shard]:
                if (reader := self._readers.get(shard)) is None:
                    reader = self._readers[shard] = self._open(shard)
            record = reader[index - self._starts[shard]]
            # All headers are alike, and parsing one would take longer than reading its pixels.
            pixels = np.frombuffer(record, np.uint8, offset=record.index(b"\n") + 1)
            return images.Picture(pixels.reshape(self.side, self.side, 3))
        except Exception as error:  # ArrayRecord raises several types.
            self._readers.pop(shard, None)  # A reader that has failed once fails for good.
            raise Unreachable(f"cannot read {self.name(index)}: {reason(error)}") from None

    def identity(self) -> Any:
        return self._digests


class Tfds:
    """A prepared data set, read without TensorFlow."""

    def __init__(self, name: str, split: str, default_splits: tuple[str, ...]):
        import tensorflow_datasets as tfds
        from tensorflow_datasets.core import read_only_builder

        # TFDS itself reads the variable only when it is first imported.
        folder = os.environ.get("TFDS_DATA_DIR") or os.path.expanduser("~/tensorflow_datasets")
        try:
            # `tfds.builder` would ask a public bucket about a name that it does not find.
            builder = read_only_builder.builder_from_files(name, data_dir=folder)
        except tfds.core.DatasetNotFoundError:
            if name.split("/")[0] not in tfds.list_builders(with_community_datasets=False):
                raise LicError(f"unknown TFDS data set {name!r}: it is not in {folder}") from None
            raise LicError(
                f"the TFDS data set {name!r} is not prepared in {folder}: "
                f"run tfds build {name} --file_format=array_record, or set TFDS_DATA_DIR"
            ) from None
        except Exception as error:  # TFDS has no common base for its errors.
            raise LicError(f"cannot open the TFDS data set {name!r}: {reason(error)}") from None
        self._version = builder.info.full_name
        splits = list(builder.info.splits)
        split = split or next((s for s in default_splits if s in splits), splits[0])
        if split.split("[")[0] not in splits:
            raise LicError(f"unknown split {split!r} of {name!r}: choose from {', '.join(splits)}")
        features = builder.info.features
        keys = [key for key in features if isinstance(features[key], tfds.features.Image)]
        if not keys:
            raise LicError(f"the TFDS data set {name!r} has no image feature")
        self._key = next((key for key in ("image", "hr") if key in keys), keys[0])
        self._label = f"{name}:{split}"
        try:
            # Our reader decodes the stored file, so that a folder and a data set agree.
            self._records: Any = builder.as_data_source(
                split=split, decoders={key: tfds.decode.SkipDecoding() for key in keys}
            )
        except Exception as error:
            raise LicError(
                f"cannot open {self._label} ({reason(error)}): "
                "it must be prepared with --file_format=array_record"
            ) from None

    def __len__(self) -> int:
        return len(self._records)

    def name(self, index: int) -> str:
        return f"{self._label}/{index}"

    def read(self, index: int) -> images.Picture:
        try:
            stored = self._records[index][self._key]
        except Exception as error:
            raise Unreachable(f"cannot read {self.name(index)}: {reason(error)}") from None
        if isinstance(stored, np.ndarray) and stored.ndim > 1:
            return images.as_picture(stored)
        return images.read(self.name(index), data=np.asarray(stored, dtype=object).item())

    def identity(self) -> Any:
        return self._version, self._label, len(self)


def describe(spec: str, source: Source) -> dict[str, Any]:
    """What a workdir or a prepared set records of its data."""
    digest = hashlib.sha256(json.dumps(source.identity()).encode()).hexdigest()[:16]
    return {"name": spec, "images": len(source), "digest": digest}


def open_source(spec: str, *, training: bool, max_pixels: int | None = None) -> Source:
    if not spec.startswith("tfds:"):
        root = files.locate(spec)
        return Prepared(root) if (root / Prepared.MANIFEST).exists() else Folder(root, max_pixels)
    name, _, split = spec.removeprefix("tfds:").partition(":")
    with tensorflow_guard.importing():
        return Tfds(name, split, ("train",) if training else ("test", "validation"))
