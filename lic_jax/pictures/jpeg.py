"""JPEG. The decoder sees only the segments that make up pixels, so no other can stop it."""

from __future__ import annotations

import dataclasses
import io
import re
import struct
from collections.abc import Iterator

import numpy as np

from lic_jax.errors import LicError
from lic_jax.pictures import exif, picture, pil, vips
from lic_jax.pictures.directory import Directory
from lic_jax.pictures.picture import Metadata
from lic_jax.pictures.stored import Stored

_SCAN, _END, _JFIF, _IPTC, _ADOBE, _COMMENT = 0xDA, 0xD9, 0xE0, 0xED, 0xEE, 0xFE
_HUFFMAN_FRAMES, _PROGRESSIVE = (0xC0, 0xC1, 0xC2), 0xC2
_FRAMES = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
_MARKER = re.compile(rb"\xff[\xc0-\xcf\xd9-\xfe]")  # All but those that stand alone in a scan.
_END_MARKER = b"\xff\xd9"
_ICC, _XMP = b"ICC_PROFILE\0", b"http://ns.adobe.com/xap/1.0/\0"
_EXTENDED_XMP = b"http://ns.adobe.com/xmp/extension/\0"
_IMAGE_COUNT = 0xB001
_LACKS_PIXELS = "it is truncated: part of the picture is missing"

Segments = list[tuple[int, bytes]]  # Markers and their contents.


def _segments(data: bytes) -> Iterator[tuple[int, bytes, memoryview]]:
    """Each marker, its contents, and all its bytes with those of a scan."""
    match = _MARKER.search(data)
    while match:
        start = match.start()
        if (marker := data[start + 1]) == _END:
            yield marker, b"", memoryview(b"")
            return
        end = start + 2 + max(int.from_bytes(data[start + 2 : start + 4], "big"), 2)
        body, match = data[start + 4 : end], _MARKER.search(data, end)
        if marker == _SCAN:
            end = match.start() if match else len(data)
        yield marker, body, memoryview(data)[start:end]


def _following(segments: Segments, prefix: bytes) -> list[bytes]:
    return [body[len(prefix) :] for _, body in segments if body.startswith(prefix)]


def _metadata(segments: Segments, notices: list[str]) -> Metadata:
    pieces = sorted(set(_following(segments, _ICC)))
    if [tuple(p[:2]) for p in pieces] != [(i + 1, len(pieces)) for i in range(len(pieces))]:
        notices.append("its incomplete ICC profile is dropped")
        pieces = []
    jfif = b"".join(_following(segments, b"JFIF\0")).ljust(7, b"\0")
    unit, x, y = struct.unpack_from(">BHH", jfif, 2)
    return Metadata(
        icc=b"".join(piece[2:] for piece in pieces),
        resolution=picture.resolution(x, y, {1: 1, 2: 2.54}.get(unit)),
        exif=exif.bare(b"".join(_following(segments, exif.HEADER))),
        xmp=b"".join(_following(segments, _XMP)[:1]),
        has_text=any(
            marker in (_COMMENT, _IPTC) or body.startswith(_EXTENDED_XMP)
            for marker, body in segments
        ),
    )


def _has_all_scans(segments: Segments, progressive: bool, components: int) -> bool:
    """Whether the scans reach the last bit of every coefficient of every component."""
    done = set()
    for scan in (body for marker, body in segments if marker == _SCAN and len(body) > 3):
        first, last, bits = scan[-3:] if progressive else (0, 63, 0)
        if not bits & 15:
            done |= {(name, k) for name in scan[1:-3:2] for k in range(first, last + 1)}
    return len(done) >= 64 * components


def _decode(stream: bytes, ended: bool, max_pixels: int | None, notices: list[str]) -> np.ndarray:
    def decode(filler: bytes, fail_on: str) -> np.ndarray:
        data = stream + filler + _END_MARKER
        return vips.decode("jpeg", data, max_pixels, fail_on=fail_on, unlimited=True).samples

    try:
        return decode(b"", "warning")
    except vips.Refusal as flaw:
        if not ended or "premature end" in str(flaw).lower():
            raise LicError(_LACKS_PIXELS) from None
        # Cameras leave harmless flaws, and only the first flaw is told. If pixels depend on what
        # follows the data, it is short too.
        samples = decode(b"", "none")
        if not np.array_equal(samples, decode(b"\x5a" * 256, "none")):
            raise LicError(_LACKS_PIXELS) from None
        notices.append(f"its data has a flaw, so check the picture: {flaw}")
        return samples


def read(data: bytes, max_pixels: int | None) -> Stored:
    segments, essential, notices = Segments(), [memoryview(data)[:2]], list[str]()
    for marker, body, whole in _segments(data):
        segments.append((marker, body))
        # These two say which colour space the samples are in.
        if marker < _JFIF or (marker == _ADOBE and body.startswith(b"Adobe")):
            essential.append(whole)
        elif marker == _JFIF and body.startswith(b"JFIF\0"):
            essential.append(memoryview(b"\xff\xe0\0\x10JFIF\0\1\1\0\0\1\0\1\0\0"))
    kind, frame = next(((m, body) for m, body in segments if m in _FRAMES), (0, b""))
    if len(frame) < 6:
        raise LicError("it is truncated or damaged: it has no frame header")
    bits, height, width, components = struct.unpack_from(">BHHB", frame)
    picture.check_size(height, width, max_pixels)
    if bits != 8 or components not in (1, 3, 4):
        raise LicError(f"JPEG with {components} channel(s) of {bits}-bit samples is not supported")
    if not (ended := segments[-1][0] == _END):
        if kind not in _HUFFMAN_FRAMES or not _has_all_scans(
            segments, kind == _PROGRESSIVE, components
        ):
            raise LicError(_LACKS_PIXELS)
        notices.append("its end marker is missing, but all its pixels are there")
    stream = b"".join(essential).rstrip(b"\xff")
    if kind in _HUFFMAN_FRAMES:
        stored = Stored(_decode(stream, ended, max_pixels, notices), cmyk=components == 4)
    else:  # Arithmetic and lossless coding, which the build of libvips lacks.
        from PIL.JpegImagePlugin import JpegImageFile

        whole_file = stream + _END_MARKER
        image = JpegImageFile(io.BytesIO(whole_file))
        image.decodermaxblock = len(whole_file)  # Its arithmetic decoder cannot wait for more.
        stored = pil.decode(image, max_pixels)
    metadata = _metadata(segments, notices)
    frames = Directory(b"".join(_following(segments, b"MPF\0"))).integer(_IMAGE_COUNT, 1)
    return dataclasses.replace(stored, metadata=metadata, frames=frames, notices=tuple(notices))
