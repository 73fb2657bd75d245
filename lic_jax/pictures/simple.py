"""The formats that take few lines: WebP by libwebp, GIF and BMP by Pillow, PNM by netpbmfile."""

from __future__ import annotations

import io
import re
import struct

import numpy as np

from lic_jax.errors import LicError
from lic_jax.pictures import exif, picture, pil, stored
from lic_jax.pictures.picture import Metadata
from lic_jax.pictures.stored import StoredPicture

_BMP_OS2_HEADER, _BMP_V5_HEADER = 12, 124  # Their lengths.
# By WebP's first chunk: the bit where its width starts, the step to its height, their length, and
# what is added to them.
_WEBP_SIZES = {b"VP8 ": (48, 16, 14, 0), b"VP8L": (8, 14, 14, 1), b"VP8X": (32, 24, 24, 1)}


def read_webp(data: bytes, max_pixels: int | None) -> StoredPicture:
    """The first frame. Pillow's reader would apply its global limit on pixels."""
    import imagecodecs

    if len(data) < (end := 8 + int.from_bytes(data[4:8], "little")):
        raise LicError(stored.TRUNCATED)
    at, chunks = 12, []
    while at + 8 <= end:
        name, size = struct.unpack_from("<4sI", data, at)
        chunks.append((name, memoryview(data)[at + 8 : at + 8 + size]))
        at += 8 + size + size % 2
    if not chunks or chunks[0][0] not in _WEBP_SIZES:
        raise LicError("its header is damaged")
    start, step, bits, base = _WEBP_SIZES[chunks[0][0]]
    header, found = int.from_bytes(chunks[0][1][:10], "little"), dict(chunks)
    width, height = ((header >> start + i * step) % (1 << bits) + base for i in (0, 1))
    picture.check_size(height, width, max_pixels)
    frames = sum(name == b"ANMF" for name, _ in chunks)
    try:
        samples = imagecodecs.webp_decode(data, 0, hasalpha=bool(header & 16) if frames else None)
    except imagecodecs.WebpError:
        np.empty(8 * height * width, np.uint8)  # Raises MemoryError, if that was the cause.
        raise
    icc, tags, xmp = (bytes(found.get(name, b"")) for name in (b"ICCP", b"EXIF", b"XMP "))
    return StoredPicture(samples, Metadata(icc, exif=exif.bare(tags), xmp=xmp), frames=frames)


def read_gif(data: bytes, max_pixels: int | None) -> StoredPicture:
    """The first frame."""
    from PIL.GifImagePlugin import GifImageFile

    image = GifImageFile(io.BytesIO(data))
    frame = image.tile[0].extents
    samples = pil.decode(image, max_pixels)
    if frame and frame != (0, 0, *image.size):  # Viewers show nothing around it.
        inside = np.s_[frame[1] : frame[3], frame[0] : frame[2]]
        samples = np.zeros((image.height, image.width, 4), np.uint8)
        samples[inside] = np.asarray(image.convert("RGBA"))[inside]
    if samples.ndim == 3 and samples.shape[2] != 3 and samples[..., -1].all():
        samples = samples[..., :-1]  # Only later frames use the transparent colour.
    # A pixel is (byte + 15) / 64 times as wide as it is high.
    aspect = picture.resolution(64, data[12] + 15, None) if data[12] else None
    metadata = Metadata(_gif_profile(data), resolution=aspect, has_comments="comment" in image.info)
    try:
        return StoredPicture(samples, metadata, frames=image.n_frames)
    except (OSError, IndexError, struct.error):  # A later frame is cut short.
        return StoredPicture(samples, metadata, lost=(stored.FRAMES,))


def _gif_profile(data: bytes) -> bytes:
    _, _, blocks = data.partition(b"!\xff\x0bICCRGBG1012")
    at, pieces = 0, []
    while at < len(blocks) and blocks[at]:
        pieces.append(blocks[at + 1 : at + 1 + blocks[at]])
        at += 1 + blocks[at]
    return b"".join(pieces)


def read_bmp(data: bytes, max_pixels: int | None) -> StoredPicture:
    """The picture, with the profile that a header of version 5 may embed."""
    from PIL.BmpImagePlugin import BmpImageFile

    image = BmpImageFile(io.BytesIO(data))
    bits = data[24 if data[14] == _BMP_OS2_HEADER else 28]
    if bits != {"1": 1, "L": 8}.get(image.mode, bits):  # Pillow would take it for that depth.
        raise LicError(f"{bits}-bit BMP with so short a grey palette is not supported")
    if data[14] == _BMP_V5_HEADER and data[70:74] == b"DEBM":
        at, size = struct.unpack_from("<II", data, 126)
        image.info["icc_profile"] = data[14 + at :][:size]
    return StoredPicture(pil.decode(image, max_pixels), pil.metadata(image.info))


def read_pnm(data: bytes, max_pixels: int | None) -> StoredPicture:
    """The first picture of a PBM, PGM, PPM, PAM or PFM file."""
    import netpbmfile

    file = netpbmfile.NetpbmFile(io.BytesIO(data))
    picture.check_size(file.height, file.width, max_pixels)
    if file.depth > 4 or file.tupltype.startswith("CMYK") or file.maxval > 65535:
        raise LicError("only grey and RGB of up to 16 bits are supported")
    try:
        samples = file.asarray().reshape(-1, file.height, file.width, file.depth)[0]
    except ValueError:
        raise LicError("it is truncated, or its samples do not parse") from None
    if samples.dtype.kind == "f":
        return StoredPicture(samples[::-1])
    if samples.max() > file.maxval:
        raise LicError(f"it has samples outside the 0..{file.maxval} of its header")
    # Digits cannot pass for a further picture's header, but bytes can.
    sizes = {"P1": 0, "P2": 0, "P3": 0, "P4": file.height * -(-file.width // 8)}
    rest = data[file.dataoffset + sizes.get(file.magicnumber, samples.nbytes) :]
    lost = (stored.FRAMES,) if re.search(rb"(^|\s)P[1-7]\s", rest) else ()
    samples = ~samples if samples.dtype == bool else samples  # In PBM, 1 is black.
    return StoredPicture(stored.rescale(samples, file.maxval), lost=lost)
