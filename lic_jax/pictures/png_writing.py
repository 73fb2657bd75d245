"""Writes PNG: photographs quickly, and graphics in as few bytes as is still quick."""

from __future__ import annotations

import io
import struct
import zlib

import numpy as np
from PIL import Image

from lic_jax.errors import LicError
from lic_jax.pictures import png
from lic_jax.pictures.picture import Metadata, is_grey

_AFTER_HEADER = 33
_FAST, _THOROUGH = 1, 6  # Levels of zlib. On a photograph, more gains nothing.


def _saved(image: Image.Image, level: int) -> bytes:
    image.save(buffer := io.BytesIO(), "PNG", compress_level=level)
    return buffer.getvalue()


def encode(samples: np.ndarray, level: int, filtered: bool = True) -> bytes:
    """A file of bool, uint8 or uint16 samples alone."""
    if samples.dtype != np.uint16 and filtered:
        return _saved(Image.fromarray(samples), level)
    import imagecodecs

    if max(samples.shape) > png.LONGEST_SIDE:
        raise LicError(f"16-bit PNG is written only up to a side of {png.LONGEST_SIDE:,} pixels")
    filters = imagecodecs.PNG.FILTER.ALL if filtered else imagecodecs.PNG.FILTER.NONE
    return bytes(imagecodecs.png_encode(np.ascontiguousarray(samples), level, filter=filters))


def _indexed(pixels: np.ndarray) -> Image.Image | None:
    """RGB or RGBA pixels with a palette, if one holds them and is worth its own size."""
    image = Image.fromarray(pixels)
    if not (counts := image.getcolors(min(256, image.width * image.height // 4))):
        return None
    rgba = np.asarray(image.convert("RGBA")).view(np.uint32)[..., 0]
    colours = np.array([colour for _, colour in counts], np.uint8)
    palette = np.pad(colours, ((0, 0), (0, 4 - colours.shape[1])), constant_values=255)
    palette = np.sort(palette.view(np.uint32)[:, 0])
    indexed = Image.fromarray(np.searchsorted(palette, rgba).astype(np.uint8))
    indexed.putpalette(palette.tobytes(), "RGBX")
    if image.mode == "RGBA":
        indexed.info["transparency"] = palette.tobytes()[3::4]
    return indexed


def _flat_share(rows: np.ndarray) -> float:
    """The share of 32-pixel runs that have one colour: low in a photograph, even a decoded one."""
    length = min(32, width := rows.shape[1])
    runs = rows[:, : width - width % length].reshape(-1, length, rows.shape[2])
    return float((runs[:, 1:] == runs[:, :-1]).all(axis=(1, 2)).mean())


def _compact(samples: np.ndarray, may_be_grey: bool) -> bytes:
    """A file in the plainest mode. Each test tries some rows first, so photographs pay little."""
    rows = np.atleast_3d(samples)[::16]
    in_colour = rows.shape[2] > 2
    if in_colour and may_be_grey and is_grey(samples):
        return _compact(samples[..., 2:] if rows.shape[2] == 4 else samples[..., 0], False)
    if samples.dtype == np.uint8:
        if samples.ndim == 2 and all(((x == 0) | (x == 255)).all() for x in (rows, samples)):
            return encode(samples > 0, 9)
        few = in_colour and Image.fromarray(rows).getcolors(256)
        if few and (indexed := _indexed(samples)):
            return _saved(indexed, 9)
    flat = _flat_share(rows)
    if flat < 0.6 or max(samples.shape) > png.LONGEST_SIDE:
        return encode(samples, _FAST if flat < 0.15 else _THOROUGH)
    # Exact text repeats best as it is, and gradients as differences.
    return min(encode(samples, 9, filtered=False), encode(samples, _THOROUGH), key=len)


def write(samples: np.ndarray, metadata: Metadata) -> bytes:
    """The samples exactly, as grey or with a palette where they allow it."""
    chunks = dict(metadata.colour)
    if metadata.icc:
        chunks.pop("sRGB", None)  # PNG allows only one of the two.
        chunks["iCCP"] = b"ICC profile\0\0" + zlib.compress(metadata.icc)
    if metadata.resolution:
        x, y, per_inch = metadata.resolution
        whole = x == round(x) and y == round(y)
        scale = 1 / png.METRES_PER_INCH if per_inch else 1 if whole else 1e6 / max(x, y)
        chunks["pHYs"] = struct.pack(">IIB", round(x * scale), round(y * scale), per_inch)
    if metadata.exif:
        chunks["eXIf"] = metadata.exif
    if metadata.xmp:
        chunks["iTXt"] = png.XMP_KEYWORD + bytes(5) + metadata.xmp
    data = _compact(samples, may_be_grey=not metadata.icc)  # A profile of RGB does not fit grey.
    tags = (png.chunk(name, body) for name, body in chunks.items())
    text = png.text_chunks(metadata.text)
    return b"".join([data[:_AFTER_HEADER], *tags, text, memoryview(data)[_AFTER_HEADER:]])
