"""The boxes that AVIF, HEIC and JPEG XL files consist of."""

from __future__ import annotations

from collections.abc import Iterator


def walk(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Each box's name and contents, as far as they are sound."""
    at = 0
    while at + 8 <= len(data):
        size, header = int.from_bytes(data[at : at + 4], "big") or len(data) - at, 8
        if size == 1:
            size, header = int.from_bytes(data[at + 8 : at + 16], "big"), 16
        if size < header:
            return
        yield data[at + 4 : at + 8], data[at + header : at + size]
        at += size
