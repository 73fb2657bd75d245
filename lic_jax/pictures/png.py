"""PNG. The decoder sees only the chunks that make up pixels, so no other can stop it."""

from __future__ import annotations

import io
import struct
import zlib
from collections.abc import Iterator

import numpy as np
from PIL import Image

from lic_jax.errors import LicError
from lic_jax.pictures import exif, picture, vips
from lic_jax.pictures.picture import COLOUR_TAGS, Metadata
from lic_jax.pictures.stored import Stored

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_AFTER_HEADER = 33
_XMP = b"XML:com.adobe.xmp"
# ImageMagick and GIMP write metadata as hexadecimal text under these keywords.
_RAW_EXIF, _RAW_XMP = (b"Raw profile type exif", b"Raw profile type APP1"), b"Raw profile type xmp"
_MAX_INFLATED = 1 << 26
_INCHES_PER_METRE = 1 / 0.0254


def _chunks(data: bytes) -> Iterator[tuple[str, memoryview]]:
    """Each chunk's name, and all its bytes."""
    at = len(_SIGNATURE)
    while (name := data[at + 4 : at + 8]).isalpha() and name != b"IEND":
        end = at + 12 + int.from_bytes(data[at : at + 4], "big")
        whole = memoryview(data)[at:end]
        if end > len(data) and name == b"IDAT":
            if end - 4 > len(data):
                raise LicError("it is truncated")
            whole = memoryview(_chunk("IDAT", data[at + 8 : end - 4]))  # Only its checksum is cut.
        yield name.decode(), whole
        at = end


def _chunk(name: str, body: bytes) -> bytes:
    named = name.encode() + body
    return struct.pack(">I", len(body)) + named + struct.pack(">I", zlib.crc32(named))


def _inflate(data: bytes) -> bytes:
    stream = zlib.decompressobj()
    plain = stream.decompress(data, _MAX_INFLATED)
    if not stream.eof:
        raise ValueError("the stream is cut short, or too long")
    return plain


def _text(name: str, body: bytes) -> bytes:
    """The text of a chunk, from what follows its keyword."""
    if name == "iTXt":
        text = body[2:].split(b"\0", 2)[2]
        return _inflate(text) if body[0] else text
    return _inflate(body[1:]) if name == "zTXt" else body


def _parse(name: str, body: bytes) -> tuple[str, bytes]:
    """The field that a chunk is about, and its value."""
    keyword, _, rest = body.partition(b"\0")
    if name == "iCCP":
        return "icc", _inflate(rest[1:])
    if name in ("tEXt", "zTXt", "iTXt"):
        if keyword == _XMP:
            return "xmp", _text(name, rest)
        if keyword in (*_RAW_EXIF, _RAW_XMP):
            value = bytes.fromhex(_text(name, rest).split(b"\n", 3)[3].decode())
            return "xmp" if keyword == _RAW_XMP else "eXIf", value
        return "text", b""
    if len(body) != {**COLOUR_TAGS, "pHYs": 9}.get(name, len(body)):
        raise ValueError("the chunk has the wrong length")
    return name, body


def read(data: bytes, max_pixels: int | None) -> Stored:
    essential, found, notices = [memoryview(_SIGNATURE)], dict[str, bytes](), []
    for name, whole in _chunks(data):
        if name[0].isupper() or name == "tRNS":
            essential.append(whole)
        elif name != "fdAT":
            try:
                if _chunk(name, body := bytes(whole[8:-4])) != whole:
                    raise ValueError("the chunk's checksum does not match")
                found.setdefault(*_parse(name, body))
            except (ValueError, IndexError, zlib.error):
                notices.append(f"its damaged {name} chunk is dropped")
    clean = b"".join([*essential, _chunk("IEND", b"")])
    samples = vips.decode("png", clean, max_pixels, unlimited=True).samples
    x, y, metric = struct.unpack(">IIB", found.get("pHYs", bytes(9)))
    metadata = Metadata(
        icc=found.get("icc", b""),
        colour={name: found[name] for name in COLOUR_TAGS if name in found},
        resolution=picture.resolution(x, y, 1 / _INCHES_PER_METRE if metric else None),
        exif=exif.bare(found.get("eXIf", b"")),
        xmp=found.get("xmp", b""),
        has_text="text" in found,
    )
    frames = int.from_bytes(found.get("acTL", b"")[:4], "big")
    return Stored(samples, metadata, frames=frames, notices=tuple(notices))


def encode(samples: np.ndarray, level: int) -> bytes:
    """A file of bool, uint8 or uint16 samples alone."""
    if samples.dtype != np.uint16:
        Image.fromarray(samples).save(buffer := io.BytesIO(), "PNG", compress_level=level)
        return buffer.getvalue()
    import pyvips

    kind = "rgb16" if np.atleast_3d(samples).shape[2] > 2 else "grey16"
    image = pyvips.Image.new_from_array(np.ascontiguousarray(samples), interpretation=kind)
    data = image.pngsave_buffer(bitdepth=16, compression=level, filter="all")
    essential = (whole for name, whole in _chunks(data) if name[0].isupper())
    return b"".join([_SIGNATURE, *essential, _chunk("IEND", b"")])


def write(samples: np.ndarray, metadata: Metadata) -> bytes:
    chunks = dict(metadata.colour)
    if metadata.icc:
        chunks.pop("sRGB", None)  # PNG allows only one of the two.
        chunks["iCCP"] = b"ICC profile\0\0" + zlib.compress(metadata.icc)
    if metadata.resolution:
        x, y, per_inch = metadata.resolution
        whole = x == round(x) and y == round(y)
        scale = _INCHES_PER_METRE if per_inch else 1 if whole else 1e6 / max(x, y)
        chunks["pHYs"] = struct.pack(">IIB", round(x * scale), round(y * scale), per_inch)
    if metadata.exif:
        chunks["eXIf"] = metadata.exif
    if metadata.xmp:
        chunks["iTXt"] = _XMP + bytes(5) + metadata.xmp
    data = encode(samples, level=1)  # Higher levels take longer than decoding does.
    tags = (_chunk(name, body) for name, body in chunks.items())
    return b"".join([data[:_AFTER_HEADER], *tags, memoryview(data)[_AFTER_HEADER:]])
