"""WebP with libwebp, and GIF and BMP with Pillow."""

from __future__ import annotations

import dataclasses
import io
import struct

import numpy as np
from PIL import Image

from lic_jax.errors import LicError
from lic_jax.pictures import exif, picture, pil, stored
from lic_jax.pictures.picture import Metadata
from lic_jax.pictures.stored import Stored

_PLAIN, _MASKS, _MASKS_WITH_ALPHA = 0, 3, 6  # BMP's kinds of compression.
_FILE_HEADER, _V5_HEADER = 14, 124
# By WebP's first chunk: the bit where its width starts, the step to its height, their length, and
# what is added to them.
_WEBP_SIZES = {b"VP8 ": (48, 16, 14, 0), b"VP8L": (8, 14, 14, 1), b"VP8X": (32, 24, 24, 1)}


def read_webp(data: bytes, max_pixels: int | None) -> Stored:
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
    return Stored(samples, Metadata(icc, exif=exif.bare(tags), xmp=xmp), frames=frames)


def read_gif(data: bytes, max_pixels: int | None) -> Stored:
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
    metadata = Metadata(_gif_profile(data), resolution=aspect, has_text="comment" in image.info)
    try:
        return Stored(samples, metadata, frames=image.n_frames)
    except (OSError, IndexError, struct.error):  # A later frame is cut short.
        return Stored(samples, metadata, lost=(stored.FRAMES,))


def _gif_profile(data: bytes) -> bytes:
    _, _, blocks = data.partition(b"!\xff\x0bICCRGBG1012")
    at, pieces = 0, []
    while at < len(blocks) and blocks[at]:
        pieces.append(blocks[at + 1 : at + 1 + blocks[at]])
        at += 1 + blocks[at]
    return b"".join(pieces)


def _masked(words: np.ndarray, masks: tuple[int, ...]) -> np.ndarray:
    shifts = [max((mask & -mask).bit_length() - 1, 0) for mask in masks]
    tops = np.maximum(np.right_shift(masks, shifts), 1)
    dtype = np.uint8 if tops.max() < 256 else np.uint16
    planes = (
        np.rint(((words & mask) >> shift) * (np.iinfo(dtype).max / top)).astype(dtype)
        for mask, shift, top in zip(masks, shifts, tops, strict=True)
    )
    return np.dstack(list(planes))


def read_bmp(data: bytes, max_pixels: int | None) -> Stored:
    """Pillow's plugin knows few masks and misreads grey palettes, so those rows go to it raw."""
    from PIL.BmpImagePlugin import BmpImageFile

    start, header = struct.unpack_from("<II", data, 10)
    if header < 40:
        return Stored(pil.decode(BmpImageFile(io.BytesIO(data)), max_pixels))
    if len(data) < _FILE_HEADER + header:
        raise LicError(stored.TRUNCATED)
    width, height, _, bits, coding, _, x, y, colours = struct.unpack_from("<iiHHIIiiI", data, 18)
    picture.check_size(abs(height), width, max_pixels)

    def rows(mode: str, layout: str) -> Image.Image:
        if len(data) < start + (stride := -(-width * bits // 32) * 4) * abs(height):
            raise LicError(stored.TRUNCATED)
        size, step = (width, abs(height)), -1 if height > 0 else 1
        return Image.frombytes(mode, size, data[start:], "raw", layout, stride, step)

    if coding in (_MASKS, _MASKS_WITH_ALPHA) and bits in (16, 32) and any(data[54:66]):
        has_alpha = (header >= 56 or coding == _MASKS_WITH_ALPHA) and any(data[66:70])
        masks = struct.unpack_from("<4I" if has_alpha else "<3I", data, 54)
        samples = _masked(np.asarray(rows("I", f"I;{bits}")).view(np.uint32), masks)
    elif coding == _PLAIN and bits in (1, 2, 4, 8):
        count = min(colours or 256, 1 << bits)
        table = np.frombuffer(data, np.uint8, 4 * count, _FILE_HEADER + header).reshape(-1, 4)
        indices = np.asarray(rows("P", "P" if bits == 8 else f"P;{bits}"))
        samples = stored.look_up(indices, table[:, 2::-1])
    else:
        samples = pil.decode(BmpImageFile(io.BytesIO(data)), max_pixels)
    metadata = Metadata(resolution=picture.resolution(x, y, 0.0254))
    if header == _V5_HEADER and data[70:74] == b"DEBM":  # It embeds a profile.
        at, size = struct.unpack_from("<II", data, 126)
        metadata = dataclasses.replace(metadata, icc=data[_FILE_HEADER + at :][:size])
    return Stored(samples, metadata)
