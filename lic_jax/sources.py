"""Image sets by name: a folder, or `tfds:NAME[:SPLIT]`."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from lic_jax import tensorflow_guard
from lic_jax.errors import LicError, reason
from lic_jax.pictures import images


class Source(Protocol):
    """Random access to images that are read on demand."""

    def __len__(self) -> int: ...

    def name(self, index: int) -> str: ...

    def read(self, index: int) -> images.Picture: ...


class Folder:
    def __init__(self, root: str, max_pixels: int | None = None):
        self.root, self.max_pixels = root, max_pixels
        self.paths = [Path(root)] if os.path.isfile(root) else images.find(root)

    def __len__(self) -> int:
        return len(self.paths)

    def name(self, index: int) -> str:
        path = self.paths[index]
        return path.name if os.path.isfile(self.root) else path.relative_to(self.root).as_posix()

    def read(self, index: int) -> images.Picture:
        return images.read(self.paths[index], self.max_pixels)


class Tfds:
    """A prepared data set, read without TensorFlow."""

    def __init__(self, name: str, split: str, default_splits: tuple[str, ...]):
        import tensorflow_datasets as tfds

        try:
            # TFDS itself reads the variable only when it is first imported.
            builder = tfds.builder(name, data_dir=os.environ.get("TFDS_DATA_DIR") or None)
        except Exception as error:  # TFDS has no common base for its errors.
            raise LicError(f"unknown TFDS data set {name!r}: {reason(error)}") from None
        if not builder.is_prepared():
            raise LicError(
                f"the TFDS data set {name!r} is not prepared in {builder.data_dir}: "
                f"run tfds build {name} --file_format=array_record, or set TFDS_DATA_DIR"
            )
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
            raise LicError(f"cannot read {self.name(index)}: {reason(error)}") from None
        if isinstance(stored, np.ndarray) and stored.ndim > 1:
            return images.as_picture(stored)
        return images.read(self.name(index), data=np.asarray(stored, dtype=object).item())


def open_source(spec: str, *, training: bool, max_pixels: int | None = None) -> Source:
    if not spec.startswith("tfds:"):
        return Folder(spec, max_pixels)
    name, _, split = spec.removeprefix("tfds:").partition(":")
    with tensorflow_guard.importing():
        return Tfds(name, split, ("train",) if training else ("test", "validation"))
