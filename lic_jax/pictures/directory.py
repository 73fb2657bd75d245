"""The directories of tags that TIFF files and EXIF data consist of.

Pillow's parser warns of damage through `warnings`, which only a global setting silences, and its
writer moves the makers' notes that point into EXIF data.
"""

from __future__ import annotations

import struct
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

SHORT, LONG, RATIONAL, UNDEFINED = 3, 4, 5, 7
_DTYPES = {
    1: "u1", 2: "u1", 3: "u2", 4: "u4", 5: "u4", 6: "i1", 7: "u1", 8: "i2", 9: "i4", 10: "i4",
    11: "f4", 12: "f8", 13: "u4", 16: "u8", 17: "i8", 18: "u8",
}  # fmt: skip
_FRACTIONS = (5, 10)
_POINTERS = (34665, 34853, 40965)  # To the directories of EXIF, GPS and interoperability.


class Entry(NamedTuple):
    kind: int
    values: np.ndarray  # A fraction takes two.
    at: int = 0  # Where the values are in the data.


Tree = Mapping[int, "Entry | Tree"]


def entry(kind: int, values: object) -> Entry:
    if isinstance(values, bytes):
        return Entry(kind, np.frombuffer(values, np.uint8))
    return Entry(kind, np.array(values, _DTYPES[kind], ndmin=1))


class Directory:
    """The first directory of `data`, or the one at `start`. What is damaged is left out."""

    def __init__(self, data: bytes, start: int | None = None):
        self.data, self.order = data, "<" if data[:2] == b"II" else ">"
        self.big = data[2:4] in (b"+\0", b"\0+")
        self._word = 8 if self.big else 4
        self.start = self._integer(self._word, self._word) if start is None else start
        if data[:2] not in (b"II", b"MM"):
            self.start = 0
        first, size = self.start + (8 if self.big else 2), 4 + 2 * self._word
        count = self._integer(self.start, first - self.start) if self.start else 0
        self.next = self._integer(first + count * size, self._word) if count else 0
        self.entries: dict[int, Entry] = {}
        for at in range(first, min(first + count * size, len(data) - size + 1), size):
            if found := self._entry(at):
                self.entries.setdefault(self._integer(at, 2), found)

    def _integer(self, at: int, size: int) -> int:
        return int.from_bytes(self.data[at : at + size], "little" if self.order == "<" else "big")

    def _entry(self, at: int) -> Entry | None:
        if (kind := self._integer(at + 2, 2)) not in _DTYPES:
            return None
        dtype = np.dtype(self.order + _DTYPES[kind])
        count = self._integer(at + 4, self._word) * (2 if kind in _FRACTIONS else 1)
        at += 4 + self._word
        if count * dtype.itemsize > self._word:
            at = self._integer(at, self._word)
        if not count or at + count * dtype.itemsize > len(self.data):
            return None
        return Entry(kind, np.frombuffer(self.data, dtype, count, at), at)

    def integers(self, tag: int) -> list[int]:
        """Empty if the tag is missing, or of another type."""
        found = self.entries.get(tag)
        return found.values.tolist() if found and found.kind not in (2, 11, 12, *_FRACTIONS) else []

    def integer(self, tag: int, default: int = 0) -> int:
        """The first of `integers`."""
        return next(iter(self.integers(tag)), default)

    def number(self, tag: int) -> float:
        """0 if there is none."""
        if (found := self.entries.get(tag)) is None or found.kind in (2, UNDEFINED):
            return 0
        divisor = float(found.values[1]) if found.kind in _FRACTIONS else 1
        return float(found.values[0]) / divisor if divisor else 0

    def raw(self, tag: int) -> bytes:
        return self.entries[tag].values.tobytes() if tag in self.entries else b""

    def child(self, tag: int) -> Directory:
        return Directory(self.data, max(self.integer(tag), 0))

    def tree(self, depth: int = 2) -> Tree:
        """The entries, with the directories that they point to."""
        plain = {tag: found for tag, found in self.entries.items() if tag not in _POINTERS}
        children = {tag: self.child(tag).tree(depth - 1) for tag in _POINTERS if depth}
        return {**plain, **{tag: child for tag, child in children.items() if child}}


def pack(tree: Tree, order: str, body: bytes | memoryview = b"") -> bytes:
    """A TIFF structure with `body` from byte 8 on, and the directory after it."""
    padding = bytes(len(body) % 2)
    start = 8 + len(body) + len(padding)
    header = (b"II" if order == "<" else b"MM") + struct.pack(order + "HI", 42, start)
    return b"".join([header, body, padding, _pack_at(tree, order, start)])


def _pack_at(tree: Tree, order: str, start: int) -> bytes:
    table, heap = struct.pack(order + "H", len(tree)), b""
    for tag, item in sorted(tree.items()):
        at = start + 6 + 12 * len(tree) + len(heap)
        if isinstance(item, Entry):
            kind, count = item.kind, item.values.size // (2 if item.kind in _FRACTIONS else 1)
            value = item.values.astype(order + _DTYPES[kind]).tobytes()
        else:
            kind, count, value = LONG, 1, _pack_at(item, order, at)
        if len(value) > 4:
            heap += value + bytes(len(value) % 2)
            value = struct.pack(order + "I", at)
        table += struct.pack(order + "HHI4s", tag, kind, count, value)
    return table + bytes(4) + heap
