"""Reads JPEG with libjpeg-turbo. Its bindings give only pixels; the rest is in the segments."""

from __future__ import annotations

import re
import struct

import numpy as np

from lic_jax.errors import LicError, reason
from lic_jax.pictures import exif, picture, stored
from lic_jax.pictures.picture import Metadata
from lic_jax.pictures.stored import StoredPicture

_SCAN, _END, _IPTC, _COMMENT = 0xDA, 0xD9, 0xED, 0xFE
_PROGRESSIVE, _FIRST_ARITHMETIC = 0xC2, 0xC9
_FRAMES = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
_MARKER = re.compile(rb"\xff[\xc0-\xcf\xd9-\xfe]")  # All but those that stand alone in a scan.
_START_MARKER, _END_MARKER = b"\xff\xd8\xff", b"\xff\xd9"
_ICC, _XMP = b"ICC_PROFILE\0", b"http://ns.adobe.com/xap/1.0/\0"
_EXTENDED_XMP = b"http://ns.adobe.com/xmp/extension/\0"
_MPF_IMAGES, _MPF_PREVIEW = 0xB002, 1
_GAIN_MAP = re.compile(rb"hdr-gain-map|HDRGainMap|hdrgainmap|urn:iso:std:iso:ts:21496")
_FILLER = b"".join(b"\x5a" * 64 + bytes([0xFF, 0xD0 + n % 8]) for n in range(9))  # With restarts.
_CORRUPT = re.compile("bad Huffman|bad arithmetic|instead of RST|Inconsistent progression")

Segments = list[tuple[int, bytes]]  # Markers and their contents.


def _segments(data: bytes) -> tuple[Segments, int | None]:
    """The segments of the main picture, and where its end marker is."""
    segments, end = Segments(), 0
    while match := _MARKER.search(data, end):
        start = match.start()
        if data[start + 1] == _END:
            return segments, start
        end = start + 2 + max(int.from_bytes(data[start + 2 : start + 4], "big"), 2)
        segments.append((data[start + 1], data[start + 4 : end]))
    return segments, None


def _following(segments: Segments, prefix: bytes) -> list[bytes]:
    """What follows the prefix in each segment that starts with it."""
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
        has_comments=any(
            marker in (_COMMENT, _IPTC) or body.startswith(_EXTENDED_XMP)
            for marker, body in segments
        ),
    )


def _attached(segments: Segments, xmp: bytes, trailer: bytes) -> tuple[int, tuple[str, ...]]:
    """The number of frames, and what else follows the picture. Editors leave stale labels."""
    lost = [stored.VIDEO] if stored.has_video(trailer) else []
    if _START_MARKER not in trailer:
        return 1, tuple(lost)
    index = b"".join(_following(segments, b"MPF\0"))
    entries = exif.parse(index).get(_MPF_IMAGES)  # 16 bytes for each picture.
    kinds = entries[2 if index[:2] == b"II" else 1 :: 16] if isinstance(entries, bytes) else b""
    others = sum(kind != _MPF_PREVIEW for kind in kinds[1:])
    maps = [stored.GAIN_MAP] if _GAIN_MAP.search(xmp + trailer) else []
    maps += [stored.DEPTH_MAP] if b'Semantic="Depth"' in xmp else []
    return 1 + max(others - len(maps), 0), (*lost, *maps)


def _has_all_scans(segments: Segments, progressive: bool, components: int) -> bool:
    """Whether the scans reach the last bit of every coefficient of every component."""
    done = set()
    for scan in (body for marker, body in segments if marker == _SCAN and len(body) > 3):
        first, last, bits = scan[-3:] if progressive else (0, 63, 0)
        if not bits & 15:
            done |= {(name, k) for name in scan[1:-3:2] for k in range(first, last + 1)}
    return len(done) >= 64 * components


def _decode(body: bytes, components: int, arithmetic: bool, notices: list[str]) -> np.ndarray:
    """The samples [H, W, C] of a file, which is given up to its end marker."""
    import simplejpeg

    space = {1: "GRAY", 3: "RGB", 4: "CMYK"}[components]
    try:
        return simplejpeg.decode_jpeg(body + _END_MARKER, space, strict=True)
    except ValueError as error:
        flaw = reason(error)
    if "premature end" in flaw.lower():
        raise LicError(stored.TRUNCATED)
    if _CORRUPT.search(flaw):
        raise LicError(f"its data is damaged: {flaw}")
    # Cameras leave harmless flaws, and the strict binding lacks deep samples and rare subsampling.
    # This one hides libjpeg's warnings, but if pixels depend on what follows the data, it is short.
    import imagecodecs

    samples = imagecodecs.jpeg_decode(body + _END_MARKER, outcolorspace=space)
    if not arithmetic:  # Whose decoder reads past the end by design.
        padded = imagecodecs.jpeg_decode(body + _FILLER + _END_MARKER, outcolorspace=space)
        if not np.array_equal(samples, padded):
            raise LicError(stored.TRUNCATED)
    if "subsampling" in flaw or samples.dtype != np.uint8:
        notices.append("a JPEG of this rare kind cannot be checked for damage")
    else:
        notices.append(f"its data has a flaw, so check the picture: {flaw}")
    return samples


def read(data: bytes, max_pixels: int | None) -> StoredPicture:
    """The main picture. A file may lack its end marker, but no pixels."""
    (segments, end), notices = _segments(data), list[str]()
    kind, frame = next(((m, body) for m, body in segments if m in _FRAMES), (0, b""))
    if len(frame) < 6:
        raise LicError("it is truncated or damaged: it has no frame header")
    bits, height, width, components = struct.unpack_from(">BHHB", frame)
    picture.check_size(height, width, max_pixels)
    if components not in (1, 3, 4):
        raise LicError(f"JPEG with {components} channels is not supported")
    arithmetic = kind >= _FIRST_ARITHMETIC
    # Huffman codes spend at least a bit on a block. The decoder would fill in all the rest first.
    if not arithmetic and height * width > 1024 * len(data):
        raise LicError(stored.TRUNCATED)
    if end is None:
        if arithmetic or not _has_all_scans(segments, kind == _PROGRESSIVE, components):
            raise LicError(stored.TRUNCATED)
        notices.append("its end marker is missing, but all its pixels are there")
    samples = _decode(data[:end].rstrip(b"\xff"), components, arithmetic, notices)
    samples, metadata = stored.rescale(samples, (1 << bits) - 1), _metadata(segments, notices)
    frames, lost = _attached(segments, metadata.xmp, data[end:] if end else b"")
    if cmyk := components == 4:
        samples = ~samples  # JPEG stores what the inks leave.
    return StoredPicture(samples, metadata, cmyk, frames, notices=tuple(notices), lost=lost)
