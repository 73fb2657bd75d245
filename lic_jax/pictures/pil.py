"""Pixels and metadata from Pillow's images."""

from __future__ import annotations

import contextlib
import struct
from collections.abc import Mapping
from typing import Any

import numpy as np
from PIL import Image
from PIL.ExifTags import Base

from lic_jax.pictures import exif, picture
from lic_jax.pictures.picture import Metadata, check_size
from lic_jax.pictures.stored import StoredPicture

PillowInfo = Mapping[Any, Any]  # Each key has a type of its own, and callers set what they like.


def decode(image: Image.Image, max_pixels: int | None) -> np.ndarray:
    """The samples of a file that Pillow has just opened.

    Open it with its format's own class: `Image.open` would apply Pillow's global limit on pixels.
    """
    check_size(image.height, image.width, max_pixels)
    return samples(image)


def samples(image: Image.Image) -> np.ndarray:
    """[H, W] or [H, W, C] in grey, RGB or CMYK, with alpha if there is any."""
    if image.mode in ("F", "CMYK") or image.mode.startswith("I"):
        values = np.asarray(image)
        values = values.astype(values.dtype.newbyteorder("="), copy=False)
        if image.mode.startswith("I") and "transparency" in image.info:
            return np.dstack([values, (values != image.info["transparency"]) * np.uint16(65535)])
        return values
    mode = "L" if image.mode in ("1", "L", "LA", "La") else "RGB"
    mode += "A" if image.has_transparency_data else ""
    return np.asarray(image if image.mode == mode else image.convert(mode))


def _bytes(value: object) -> bytes:
    return value.encode() if isinstance(value, str) else value if isinstance(value, bytes) else b""


def metadata(info: PillowInfo) -> Metadata:
    """The metadata in an image's `info`, or in the options of `save`."""
    colour, density = {}, None
    with contextlib.suppress(KeyError, TypeError, ValueError, struct.error):
        colour["gAMA"] = struct.pack(">I", round(info["gamma"] * 1e5))
    with contextlib.suppress(KeyError, TypeError, ValueError, struct.error):
        colour["cHRM"] = struct.pack(">8I", *(round(v * 1e5) for v in info["chromaticity"]))
    with contextlib.suppress(KeyError, TypeError, ValueError):
        colour["sRGB"] = bytes([info["srgb"]])
    with contextlib.suppress(KeyError, TypeError, ValueError):
        x, y = info["dpi" if "dpi" in info else "aspect"]
        density = picture.resolution(float(x), float(y), 1 if "dpi" in info else None)
    tags = info.get("exif")
    tags = tags.tobytes() if isinstance(tags, Image.Exif) else _bytes(tags)
    icc, xmp = _bytes(info.get("icc_profile")), _bytes(info.get("xmp"))
    return Metadata(icc, colour, density, exif.bare(tags), xmp)


def info(known: Metadata) -> PillowInfo:
    """The inverse of `metadata`."""
    found: dict[str, object] = {"icc_profile": known.icc, "xmp": known.xmp}
    found["exif"] = known.exif and exif.HEADER + known.exif
    if known.resolution:
        found["dpi" if known.resolution.per_inch else "aspect"] = known.resolution[:2]
    found = {key: value for key, value in found.items() if value}
    if "gAMA" in known.colour:
        found["gamma"] = int.from_bytes(known.colour["gAMA"], "big") / 1e5
    if "cHRM" in known.colour:
        found["chromaticity"] = tuple(v / 1e5 for v in struct.unpack(">8I", known.colour["cHRM"]))
    if "sRGB" in known.colour:
        found["srgb"] = known.colour["sRGB"][0]
    return found


def read(image: Image.Image) -> StoredPicture:
    """The current frame of a caller's image."""
    values, orientation = samples(image), None
    # The caller may have changed the orientation, which only `getexif` then knows.
    with contextlib.suppress(Exception):  # Bad metadata raises many types, and costs no picture.
        orientation = exif.valid_orientation(image.getexif().get(Base.Orientation))
    frames = getattr(image, "n_frames", 1)
    return StoredPicture(values, metadata(image.info), image.mode == "CMYK", frames, orientation)
