"""Reads PNG with libpng. Its binding gives only pixels, so metadata is taken from the chunks."""

from __future__ import annotations

import io
import struct
import zlib
from collections.abc import Iterator, Mapping

import numpy as np

from lic_jax.errors import LicError
from lic_jax.pictures import exif, picture, pil, stored
from lic_jax.pictures.picture import COLOUR_TAGS, Metadata
from lic_jax.pictures.stored import StoredPicture

XMP_KEYWORD = b"XML:com.adobe.xmp"
METRES_PER_INCH = 0.0254
LONGEST_SIDE = 1_000_000  # libpng's limit, which its binding cannot raise.
# ImageMagick and GIMP write metadata as hexadecimal text under these keywords.
_RAW_EXIF, _RAW_XMP = (b"Raw profile type exif", b"Raw profile type APP1"), b"Raw profile type xmp"
_TEXT = ("tEXt", "zTXt", "iTXt")
_MAX_INFLATED = 1 << 26


def chunk(name: str, body: bytes) -> bytes:
    """A chunk with its length and checksum."""
    named = name.encode() + body
    return struct.pack(">I", len(body)) + named + struct.pack(">I", zlib.crc32(named))


def _chunks(data: bytes, at: int = 8) -> Iterator[tuple[str, slice]]:
    """The name and place of each chunk that is there in full."""
    while (name := data[at + 4 : at + 8]).isalpha():
        if (end := at + 12 + int.from_bytes(data[at : at + 4], "big")) > len(data):
            return
        yield name.decode(), slice(at, end)
        at = len(data) if name == b"IEND" else end


def text_chunks(data: bytes) -> bytes:
    """The chunks of text in a series of chunks, so that no other kind can pass for text."""
    return b"".join(data[place] for name, place in _chunks(data, 0) if name in _TEXT)


def pack_text(texts: Mapping[str, str]) -> bytes:
    """Chunks of text by its keywords, less what is EXIF or XMP data."""
    named = {key.encode("latin-1"): value.encode() for key, value in texts.items()}
    plain = (key for key in named if key not in (XMP_KEYWORD, _RAW_XMP, *_RAW_EXIF))
    return b"".join(chunk("iTXt", key + bytes(5) + named[key]) for key in plain)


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


def _parse(name: str, whole: bytes) -> tuple[str, bytes]:
    """The field that a chunk is about, and its value."""
    if chunk(name, body := whole[8:-4]) != whole:
        raise ValueError("the chunk's checksum does not match")
    keyword, _, rest = body.partition(b"\0")
    if name == "iCCP":
        return "icc", _inflate(rest[1:])
    if name in _TEXT:
        if keyword == XMP_KEYWORD:
            return "xmp", _text(name, rest)
        if keyword in (*_RAW_EXIF, _RAW_XMP):
            value = bytes.fromhex(_text(name, rest).split(b"\n", 3)[3].decode())
            return "xmp" if keyword == _RAW_XMP else "eXIf", value
        return "text", whole
    if len(body) != {**COLOUR_TAGS, "pHYs": 9}.get(name, len(body)):
        raise ValueError("the chunk has the wrong length")
    return name, body


def _decode(data: bytes, max_pixels: int | None, ended: bool) -> np.ndarray:
    """The samples of a file. `ended` says whether it came with its last chunk."""
    import imagecodecs
    from PIL.PngImagePlugin import PngImageFile

    width, height = struct.unpack_from(">II", data, 16)
    picture.check_size(height, width, max_pixels)
    too_long = max(height, width) > LONGEST_SIDE
    if too_long and data[24] == 16 and data[25]:  # Pillow would cut these to 8 bits.
        raise LicError(f"16-bit colour or alpha is read only up to a side of {LONGEST_SIDE:,}")
    try:
        if too_long:
            return pil.samples(PngImageFile(io.BytesIO(data)))
        with stored.decoder_warnings() as warnings:
            samples = imagecodecs.png_decode(data)
    except (RuntimeError, ValueError, OSError, SyntaxError):
        raise LicError("its data is damaged" if ended else stored.TRUNCATED) from None
    # libpng would carry on without the transparency, or with pixels that fail their checksum.
    if any("tRNS: CRC error" in line or "IDAT: incorrect" in line for line in warnings):
        raise LicError("its data is damaged: a checksum does not match")
    return samples


def read(data: bytes, max_pixels: int | None) -> StoredPicture:
    """The default image of a PNG or APNG file."""
    chunks = list(_chunks(data))
    names = [name for name, _ in chunks]
    ended = "IEND" in names
    if names[:1] != ["IHDR"] or "IDAT" not in names:
        raise LicError("its header is damaged" if ended else stored.TRUNCATED)
    whole = data if ended else data[: chunks[-1][1].stop] + chunk("IEND", b"")
    samples = _decode(whole, max_pixels, ended)
    fields, notices = [], []
    for name, place in chunks:
        try:
            if name not in ("IDAT", "fdAT"):
                fields.append(_parse(name, data[place]))
        except (ValueError, IndexError, zlib.error):
            notices.append(f"its damaged {name} chunk is dropped")
    found = dict(reversed(fields))  # The first of each kind counts.
    x, y, metric = struct.unpack(">IIB", found.get("pHYs", bytes(9)))
    metadata = Metadata(
        icc=found.get("icc", b""),
        colour={name: found[name] for name in COLOUR_TAGS if name in found},
        resolution=picture.resolution(x, y, METRES_PER_INCH if metric else None),
        exif=exif.bare(found.get("eXIf", b"")),
        xmp=found.get("xmp", b""),
        text=b"".join(value for field, value in fields if field == "text"),
    )
    frames = 1 + names[names.index("IDAT") :].count("fcTL")
    lost = (stored.GAIN_MAP,) if "gdAT" in names else ()
    return StoredPicture(samples, metadata, frames=frames, notices=tuple(notices), lost=lost)
