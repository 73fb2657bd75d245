"""ArrayRecord files, in which prepared sets and TFDS keep their images."""

from __future__ import annotations

import functools
import os
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

from lic_jax.errors import LicError, reason

if TYPE_CHECKING:
    from array_record.python.array_record_module import ArrayRecordReader

OPEN_FILES = 64  # A set can have more shards than a process may have open files.


def library() -> ModuleType:
    """ArrayRecord's readers and writers."""
    try:
        from array_record.python import array_record_module
    except ImportError as error:
        raise LicError(
            f"prepared sets and TFDS need array_record, which has no wheels for Windows "
            f"({reason(error)}): use a folder of images"
        ) from None
    return array_record_module


def _open(path: str) -> ArrayRecordReader:
    reader = library().ArrayRecordReader(
        path, options="readahead_buffer_size:0", file_reader_buffer_size=32768
    )
    if not reader.ok():
        reader.close()  # Only this raises the cause.
    return reader


class RecordReader:
    """Reads from any number of files, from any thread, and keeps only the latest ones open."""

    def __init__(self) -> None:
        library()  # Its absence should show before the first read.
        most = min(OPEN_FILES, max(os.sysconf("SC_OPEN_MAX") // 8, 1))
        # A file closes when the cache, and the last thread that reads it, have let it go.
        self._opened = functools.lru_cache(most)(_open)

    def read(self, path: str, position: int) -> bytes:
        """One record. ArrayRecord raises several types of error."""
        try:
            return self._opened(path).read([position])[0]
        except Exception:
            self._opened.cache_clear()  # A reader that has failed once fails for good.
            raise


def write(path: Path, records: Iterable[bytes]) -> int:
    """Writes a local file, and returns the number of its records."""
    count = 0
    try:
        # Groups of one record allow random access. Compression would gain little on pixels.
        writer = library().ArrayRecordWriter(str(path), "group_size:1,uncompressed")
        for record in records:
            writer.write(record)
            count += 1
        writer.close()
    except RuntimeError as error:
        raise LicError(f"cannot write {path}: {reason(error)}") from None
    return count
