"""What a .lic file keeps exactly beside a method's streams: alpha and metadata."""

from __future__ import annotations

import struct
import zlib

import numpy as np

from lic_jax.bitstream import container
from lic_jax.errors import LicError
from lic_jax.pictures import picture
from lic_jax.pictures.picture import COLOUR_TAGS, Metadata

MAX_METADATA_BYTES = 1 << 26
# A record starts with its place in this list, so only append to it.
_RECORDS = (
    *("gAMA", "cHRM", "sRGB", "cICP", "mDCV", "cLLI"),
    *("dpi", "aspect", "EXIF", "XMP", "text", "grey"),
)
GREY_TAG = bytes([_RECORDS.index("grey"), 0])  # An RGB picture whose channels are all equal.
_PAIR = struct.Struct(">ff")


def _inflate(data: bytes, limit: int, what: str) -> bytes:
    stream = zlib.decompressobj()
    try:
        plain = stream.decompress(data, limit + 1)
    except zlib.error:
        plain = b""
    if not stream.eof or len(plain) > limit:
        raise LicError(f"the file is damaged: its {what} does not decode")
    return plain


def _deflate(data: bytes, what: str) -> bytes:
    if len(data) > MAX_METADATA_BYTES:
        raise LicError(
            f"its {what} is over the limit of {MAX_METADATA_BYTES:,} bytes: "
            "--metadata=none leaves it out"
        )
    return zlib.compress(data, 9) if data else b""


def pack_metadata(metadata: Metadata) -> tuple[bytes, bytes]:
    """The metadata as the parts `icc` and `tags` of a container."""
    records = dict(metadata.colour)
    if metadata.resolution:
        x, y, per_inch = metadata.resolution
        records["dpi" if per_inch else "aspect"] = _PAIR.pack(x, y)
    records["EXIF"], records["XMP"] = _deflate(metadata.exif, "EXIF"), _deflate(metadata.xmp, "XMP")
    records["text"] = _deflate(metadata.text, "text")
    tags = b"".join(
        bytes([kind]) + container.varint(len(body)) + body
        for kind, name in enumerate(_RECORDS)
        if (body := records.get(name))
    )
    return _deflate(metadata.icc, "ICC profile"), tags


def _records(tags: bytes) -> dict[str, bytes]:
    records = {}
    lengths = {**COLOUR_TAGS, "dpi": _PAIR.size, "aspect": _PAIR.size, "grey": 0}
    for kind, body in container.records(tags):
        if kind >= len(_RECORDS) or len(body) != lengths.get(_RECORDS[kind], len(body)):
            raise LicError("the file is damaged: its metadata does not decode")
        records[_RECORDS[kind]] = body
    return records


def is_grey(file: container.Container) -> bool:
    """Whether the file has `GREY_TAG`."""
    return "grey" in _records(file.tags)


def unpack_metadata(file: container.Container) -> Metadata:
    """The inverse of `pack_metadata`."""
    records, resolution = _records(file.tags) | {"ICC profile": file.icc}, None
    for name, units_per_inch in ("dpi", 1), ("aspect", None):
        if name in records:
            x, y = _PAIR.unpack(records[name])
            resolution = picture.resolution(x, y, units_per_inch)
    icc, exif, xmp, text = (
        _inflate(records[name], MAX_METADATA_BYTES, name) if records.get(name) else b""
        for name in ("ICC profile", "EXIF", "XMP", "text")
    )
    colour = {name: records[name] for name in COLOUR_TAGS if name in records}
    return Metadata(icc, colour, resolution, exif, xmp, text)


def pack_alpha(plane: np.ndarray) -> bytes:
    """Deflates each row's difference from the row above, modulo 256."""
    return zlib.compress(np.diff(plane, axis=0, prepend=np.uint8(0)).tobytes())


def unpack_alpha(data: bytes, height: int, width: int) -> np.ndarray:
    """The uint8 plane [H, W] that `pack_alpha` was given."""
    plain = _inflate(data, height * width, "alpha")
    if len(plain) != height * width:
        raise LicError("the file is damaged: its alpha has the wrong size")
    return np.frombuffer(plain, np.uint8).reshape(height, width).cumsum(axis=0, dtype=np.uint8)
