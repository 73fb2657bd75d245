"""Image sets by name: a folder, the output of `lic-jax prepare`, or `tfds:NAME[:SPLIT]`."""

from __future__ import annotations

import bisect
import contextlib
import dataclasses
import hashlib
import itertools
import json
import os
import threading
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

import numpy as np

from lic_jax import cache, files, tensorflow_guard
from lic_jax.data import records
from lic_jax.errors import LicError, reason
from lic_jax.pictures import folders, formats, images

if TYPE_CHECKING:
    from tensorflow_datasets.core import DatasetBuilder

_SYSTEM_FOLDERS = ("lost+found", "System Volume Information")  # At a disk's top, closed to users.


class ImageSource(Protocol):
    """Random access to images that are read on demand."""

    def __len__(self) -> int: ...

    def name(self, index: int) -> str:
        """What messages and results call the image."""

    def place(self, index: int) -> str:
        """Where the image is stored, the same by whichever link or split it is reached."""

    def read(self, index: int) -> images.Picture:
        """Decodes the image.

        Raises `files.Missing` for one that is gone or has changed, another `files.StorageError`
        if the storage fails, and any other `LicError` for a damaged image.
        """

    def identity(self) -> files.JsonValue:
        """Plain values that tell this set from another, wherever it is stored."""


@dataclasses.dataclass(frozen=True)
class SourceSummary:
    """What a workdir or a prepared set records of one source."""

    name: str  # As the user gave it.
    images: int
    digest: str  # Of its `identity`, so it stays the same if the source moves.


@files.retried
def _status(path: Path) -> os.stat_result | None:
    """A local file's size and number, or None for a link that leads nowhere."""
    with contextlib.suppress(files.Missing), files.reporting("read", path):
        return path.stat()
    return None


def _find_on_disk(folder: Path, suffixes: Collection[str]) -> list[Path]:
    if files.kind(folder) is None:
        raise files.Missing(f"{folder} does not exist")
    listing = folders.walk(folder, hidden=False)
    for path, cause in listing.unreadable.items():
        if path.name not in _SYSTEM_FOLDERS:
            raise files.StorageError(f"cannot list {path}: {cause}")
    found = []
    for path in listing.files:
        if path.suffix.lower() in suffixes:
            found.append(path)
        elif not files.kind(path) and path.is_symlink():  # As to a disk that is not mounted.
            raise LicError(f"{path} is a link to {path.readlink()}, which does not exist")
    if not found:
        raise LicError(f"the folder {folder} is empty: no file in it ends in {', '.join(suffixes)}")
    return found


def find(folder: Path, suffixes: Collection[str] = formats.SUFFIXES) -> list[Path]:
    """All files below a folder with one of the suffixes, sorted. No part may be unreadable."""
    if not files.in_bucket(folder):
        return _find_on_disk(folder, suffixes)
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
        raise files.Missing(
            f"{folder} does not exist, or no file in it ends in {', '.join(suffixes)}"
        )
    return sorted(found)


class Folder:
    """The image files below a folder, or one file."""

    def __init__(self, root: Path, max_pixels: int | None = None):
        self.max_pixels = max_pixels
        is_file = files.kind(root) == "file"
        self.paths = [root] if is_file else find(root)
        self._depth = len(root.parent.parts if is_file else root.parts)
        self._sizes: list[int | None] = []  # 0 in a bucket, and None for a broken link.
        self.file_ids: list[object] = []  # Equal for all names of a file, hard links included.
        for path in self.paths:
            if files.in_bucket(root):
                self._sizes.append(0)
                self.file_ids.append(str(path))
            elif status := _status(path):
                self._sizes.append(status.st_size)
                self.file_ids.append((status.st_dev, status.st_ino or os.path.realpath(path)))
            else:
                self._sizes.append(None)
                self.file_ids.append(str(path))

    def __len__(self) -> int:
        return len(self.paths)

    def name(self, index: int) -> str:
        return "/".join(self.paths[index].parts[self._depth :])

    def place(self, index: int) -> str:
        path = self.paths[index]
        return str(path) if files.in_bucket(path) else os.path.realpath(path)

    def read(self, index: int) -> images.Picture:
        path, listed_size = self.paths[index], self._sizes[index]
        if listed_size is None:  # It was never there, so it is not waited for.
            raise LicError(f"cannot read {path}: no such file or directory")
        data = files.read_bytes(path)
        try:
            return images.read(str(path), self.max_pixels, data=data)
        except LicError as error:
            if listed_size and len(data) != listed_size:  # It has changed, and may change back.
                raise files.Missing(str(error)) from None
            raise

    def identity(self) -> files.JsonValue:
        return [(self.name(index), size) for index, size in enumerate(self._sizes)]


class Prepared:
    """The output of `lic-jax prepare`: ArrayRecord shards of .npy files, uint8 [side, side, 3]."""

    MANIFEST = "prepared.json"
    FORMAT = 2  # Version 1 has no `origins`.

    def __init__(self, root: Path):
        self._root = root
        manifest = files.read_json(root / self.MANIFEST)
        try:
            files.check_version(root / self.MANIFEST, manifest["format"], self.FORMAT)
            self.side, self.scaled = int(manifest["side"]), bool(manifest["scaled"])
            counts = [int(shard["patches"]) for shard in manifest["shards"]]
            self._digests = [bytes.fromhex(shard["sha256"]).hex() for shard in manifest["shards"]]
            self.cut_from = [
                SourceSummary(str(entry["name"]), entry["images"], entry["digest"])
                for entry in manifest["data"]
            ]
            self.preparation: files.JsonObject = manifest.get("preparation", {})
            origins = manifest["origins"] if manifest["format"] > 1 else []
            self.origins = [str(place) for place, _ in origins]
            self._origin_ends = list(itertools.accumulate(int(count) for _, count in origins))
            if origins and self._origin_ends[-1] != sum(counts):
                raise ValueError("its origins and its shards differ in their patches")
        except (KeyError, TypeError, ValueError) as error:
            raise LicError(f"{root / self.MANIFEST} is damaged: {reason(error)}") from None
        self._starts = [0, *itertools.accumulate(counts)]
        self._reader = records.RecordReader()
        self._locks = [threading.Lock() for _ in counts]
        present = set(files.children(root))
        for path in (root / self.shard_name(shard) for shard in range(len(counts))):
            if path not in present:
                raise LicError(f"{path} is missing: prepare the set again in a new folder")

    @staticmethod
    def shard_name(shard: int) -> str:
        """The file name of the shard with this number."""
        return f"patches-{shard:05d}.array_record"

    def __len__(self) -> int:
        return self._starts[-1]

    def name(self, index: int) -> str:
        return f"{self._root.name}/{index}"

    def place(self, index: int) -> str:
        """The place of the image which the patch was cut from, if the set records it."""
        if self.origins:
            return self.origins[bisect.bisect_right(self._origin_ends, index)]
        return f"{self._digests[0]}/{index}"

    def _read_copy(self, shard: int, position: int) -> bytes:
        """Reads a local copy of a bucket's shard: a request for each patch would be too slow."""
        stored, digest = self._root / self.shard_name(shard), self._digests[shard]
        copy = cache.folder() / "patches" / digest
        with self._locks[shard]:
            if not files.kind(copy):
                data = files.read_bytes(stored)
                if hashlib.sha256(data).hexdigest() != digest:
                    raise LicError("it is damaged: prepare the set again")
                try:
                    files.write_bytes(copy, data)
                except LicError as error:
                    hint = "LIC_JAX_CACHE must name a folder with room for the whole set"
                    raise files.StorageError(f"{error}; {hint}") from None
        try:
            return self._reader.read(str(copy), position)
        except Exception:
            with contextlib.suppress(OSError):
                copy.unlink()  # It may be damaged, and the next try fetches it again.
            raise

    def read(self, index: int) -> images.Picture:
        shard = bisect.bisect_right(self._starts, index) - 1
        path, position = self._root / self.shard_name(shard), index - self._starts[shard]
        try:
            if files.in_bucket(path):
                record = self._read_copy(shard, position)
            else:
                record = self._reader.read(str(path), position)
            # All headers are alike, and parsing one would take longer than reading its pixels.
            pixels = np.frombuffer(record, np.uint8, offset=record.index(b"\n") + 1)
            return images.Picture(pixels.reshape(self.side, self.side, 3))
        except Exception as error:  # ArrayRecord raises several types.
            cause = error if isinstance(error, LicError) else reason(error)
            raise files.StorageError(f"cannot read {path}: {cause}") from None

    def identity(self) -> files.JsonValue:
        return self._digests


def _default_split(name: str, splits: list[str], training: bool) -> str:
    """The split of a set that names none: never one that is meant for the other purpose."""
    for_training, for_scoring = ["train"], ["test", "validation"]
    wanted, unwanted = (for_training, for_scoring) if training else (for_scoring, for_training)
    for split in wanted:
        if split in splits:
            return split
    if len(splits) == 1 and not splits[0].startswith(tuple(unwanted)):
        return splits[0]
    raise LicError(
        f"tfds:{name} has no {' or '.join(wanted)} split, only {', '.join(splits)}: "
        f"name one, or a part of one, as in tfds:{name}:{splits[0]}[:10%]"
    )


def _tfds_builder(name: str) -> DatasetBuilder:
    """Opens a data set that has been built on this machine."""
    import tensorflow_datasets as tfds
    from tensorflow_datasets.core import read_only_builder

    # TFDS itself reads the variable only when it is first imported.
    folder = os.environ.get("TFDS_DATA_DIR") or os.path.expanduser("~/tensorflow_datasets")
    try:
        # `tfds.builder` would ask a public bucket about a name that it does not find.
        return read_only_builder.builder_from_files(name, data_dir=folder)
    except tfds.core.DatasetNotFoundError:
        if name.split("/")[0] not in tfds.list_builders(with_community_datasets=False):
            raise files.Missing(f"unknown TFDS data set {name!r}: it is not in {folder}") from None
        raise files.Missing(
            f"the TFDS data set {name!r} is not prepared in {folder}: "
            f"run tfds build {name} --file_format=array_record, or set TFDS_DATA_DIR"
        ) from None
    except Exception as error:  # TFDS has no common base for its errors.
        raise LicError(f"cannot open the TFDS data set {name!r}: {reason(error)}") from None


class Tfds:
    """A split of a built TFDS data set, read without TensorFlow."""

    def __init__(self, name: str, split: str, training: bool):
        records.library()  # TFDS would fail without it, and not say why.
        import tensorflow_datasets as tfds

        builder = _tfds_builder(name)
        self._version = builder.info.full_name
        splits = list(builder.info.splits)
        split = split or _default_split(name, splits, training)
        if split.split("[")[0] not in splits:
            raise LicError(f"unknown split {split!r} of {name!r}: choose from {', '.join(splits)}")
        features = builder.info.features
        keys = [key for key in features if isinstance(features[key], tfds.features.Image)]
        if not keys:
            raise LicError(f"the TFDS data set {name!r} has no image feature")
        self._key = next((key for key in ("image", "hr") if key in keys), keys[0])
        self._label = f"{name}:{split}"
        if builder.info.file_format != tfds.core.FileFormat.ARRAY_RECORD:
            raise LicError(
                f"cannot open {self._label}: it must be prepared with --file_format=array_record"
            )
        # Our reader decodes the stored file, so that a folder and a data set agree.
        self._decoders = {key: tfds.decode.SkipDecoding() for key in keys}
        self._features = features
        try:
            self._parts = builder.info.splits[split].file_instructions
        except Exception as error:
            raise LicError(f"cannot open {self._label}: {reason(error)}") from None
        self._starts = [0, *itertools.accumulate(part.take for part in self._parts)]
        self._shards = [
            part.filename if files.in_bucket(part.filename) else os.path.realpath(part.filename)
            for part in self._parts
        ]
        self._reader = records.RecordReader()  # That of TFDS would keep every shard open.

    def __len__(self) -> int:
        return self._starts[-1]

    def name(self, index: int) -> str:
        return f"{self._label}/{index}"

    def _locate(self, index: int) -> tuple[str, int]:
        part = bisect.bisect_right(self._starts, index) - 1
        return self._shards[part], self._parts[part].skip + index - self._starts[part]

    def place(self, index: int) -> str:
        shard, position = self._locate(index)
        return f"{shard}/{position}"

    def read(self, index: int) -> images.Picture:
        try:
            record = self._reader.read(*self._locate(index))
            example = self._features.deserialize_example_np(record, decoders=self._decoders)
        except Exception as error:
            raise files.StorageError(f"cannot read {self.name(index)}: {reason(error)}") from None
        stored = example[self._key]
        if isinstance(stored, np.ndarray) and stored.ndim > 1:
            return images.as_picture(stored)
        return images.read(self.name(index), data=np.asarray(stored, dtype=object).item())

    def identity(self) -> files.JsonValue:
        return self._version, self._label, len(self)


def summarise(spec: str, source: ImageSource, left_out: Collection[int] = ()) -> SourceSummary:
    """The summary of a source that `spec` names, without the images `left_out`."""
    identity = source.identity()
    if isinstance(source, Folder):  # As if those files were not there.
        identity = [entry for index, entry in enumerate(identity) if index not in left_out]
    elif left_out:
        identity = [identity, sorted(left_out)]
    digest = hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:16]
    return SourceSummary(spec, len(source) - len(left_out), digest)


def open_source(spec: str, *, training: bool, max_pixels: int | None = None) -> ImageSource:
    """The source that a user's text names. `training` picks a TFDS set's default split."""
    if not spec.startswith("tfds:"):
        root = files.locate(spec)
        return Prepared(root) if files.kind(root / Prepared.MANIFEST) else Folder(root, max_pixels)
    name, _, split = spec.removeprefix("tfds:").partition(":")
    with tensorflow_guard.importing():
        return Tfds(name, split, training)
