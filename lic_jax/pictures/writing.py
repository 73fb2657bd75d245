"""A picture as the bytes of an image file, with notices of what the format cannot hold."""

from __future__ import annotations

import io
import struct
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
from PIL import Image

from lic_jax import files
from lic_jax.errors import LicError, reason
from lic_jax.pictures import png_writing, tiff
from lic_jax.pictures.picture import COLOUR_TAGS, DEPTH_NOTICE, Metadata, Picture
from lic_jax.pictures.pil import info
from lic_jax.pictures.stored import white

_BY_SUFFIX = {
    ".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG", ".jfif": "JPEG", ".webp": "WebP",
    ".tif": "TIFF", ".tiff": "TIFF", ".bmp": "BMP", ".ppm": "PPM", ".pgm": "PPM", ".pbm": "PPM",
    ".pnm": "PPM",
}  # fmt: skip
_ICC, _DPI, _ASPECT = "the ICC profile", "the resolution", "the pixels' aspect"
_TEXT = "PNG text"
_JPEG_SEGMENT = 65_500
_Value = TypeVar("_Value")
_OPTIONS: dict[str, dict[str, object]] = {
    "JPEG": {"quality": 95, "subsampling": 0},
    "WebP": {"lossless": True, "exact": True},
    "BMP": {"dpi": (0, 0)},  # Unknown, in place of Pillow's 96.
}


class _Abilities(NamedTuple):
    """What a format holds."""

    alpha: bool
    deep: bool  # 16 bits.
    metadata: tuple[str, ...]


_ABILITIES = {
    "PNG": _Abilities(True, True, (_ICC, _DPI, _ASPECT, "EXIF", "XMP", _TEXT, *COLOUR_TAGS)),
    "TIFF": _Abilities(True, True, (_ICC, _DPI, _ASPECT, "EXIF", "XMP", "cHRM")),
    "JPEG": _Abilities(False, False, (_ICC, _DPI, _ASPECT, "EXIF", "XMP")),
    "WebP": _Abilities(True, False, (_ICC, "EXIF", "XMP")),
    "BMP": _Abilities(False, False, (_DPI,)),
    "PPM": _Abilities(False, True, ()),
}


def format_of(path: files.PathLike) -> str:
    """The format that a file of this name is written in."""
    try:
        return _BY_SUFFIX[Path(path).suffix.lower()]
    except KeyError:
        known = ", ".join(_BY_SUFFIX)
        raise LicError(f"cannot write {path}: its name must end in {known}") from None


def _fit(metadata: Metadata, kind: str, notices: list[str]) -> Metadata:
    """What the format holds of the metadata."""

    def kept(name: str, value: _Value, fits: bool = True) -> _Value | None:
        if value and not (fits and name in _ABILITIES[kind].metadata):
            notices.append(f"{name} is dropped: {kind} cannot hold it")
            return None
        return value

    density, colour = metadata.resolution, metadata.colour
    if kind != "PNG" and "sRGB" in colour:  # A file with no tags means the same.
        colour = {name: colour[name] for name in colour if name not in ("sRGB", "gAMA", "cHRM")}
    # WebP stores grey as RGB, which a grey profile does not describe.
    misfit = kind == "WebP" and metadata.icc[16:20] == b"GRAY"
    icc = kept("a grey ICC profile" if misfit else _ICC, metadata.icc)
    if density and density.per_inch:
        density = kept(_DPI, density, kind != "JPEG" or all(1 <= v <= 65535 for v in density[:2]))
    else:
        density = kept(_ASPECT, density)
    exif, xmp = (
        kept(name, value, kind != "JPEG" or len(value) <= _JPEG_SEGMENT)
        for name, value in (("EXIF", metadata.exif), ("XMP", metadata.xmp))
    )
    colour = {name: value for name, value in colour.items() if kept(name, value)}
    text = kept(_TEXT, metadata.text)
    return Metadata(icc or b"", colour, density, exif or b"", xmp or b"", text or b"")


def _by_pillow(samples: np.ndarray, metadata: Metadata, kind: str) -> bytes:
    if max(samples.shape) > (longest := {"JPEG": 65_500, "WebP": 16_383}.get(kind, 1 << 30)):
        raise LicError(f"{kind} cannot hold a side of more than {longest} pixels")
    buffer = io.BytesIO()
    try:
        Image.fromarray(samples).save(buffer, kind, **{**_OPTIONS[kind], **info(metadata)})
    except (OSError, ValueError) as error:
        raise LicError(f"{kind} cannot hold this picture: {reason(error)}") from None
    if kind == "JPEG" and metadata.resolution and not metadata.resolution.per_inch:
        x, y, _ = metadata.resolution  # Pillow has no option for JFIF's density without a unit.
        scale = 1 if max(x, y) < 65536 and x == round(x) and y == round(y) else 60000 / max(x, y)
        buffer.seek(14)
        buffer.write(struct.pack(">HH", round(x * scale), round(y * scale)))
    return buffer.getvalue()


def encode(picture: Picture, kind: str) -> tuple[bytes, list[str]]:
    """The file in a format that `format_of` names, and notices of what it lacks."""
    able, notices = _ABILITIES[kind], []
    samples = picture.samples if able.deep else picture.pixels
    if picture.deep is not None and not able.deep:
        notices.append(f"{DEPTH_NOTICE}: {kind} cannot hold them")
    if picture.alpha is not None and not able.alpha:
        notices.append(f"alpha is dropped: {kind} cannot hold it")
        samples = samples[..., :3] if picture.channels == 4 else samples[..., 0]
    metadata = _fit(picture.metadata, kind, notices)
    if kind == "PNG":
        return png_writing.write(samples, metadata), notices
    if kind == "TIFF":
        return tiff.write(samples, metadata, notices), notices
    if kind == "PPM":  # Pillow saves no 16-bit colour.
        height, width = samples.shape[:2]
        header = f"P{6 if samples.ndim == 3 else 5}\n{width} {height}\n{white(samples)}\n"
        return header.encode() + samples.astype(f">u{samples.itemsize}").tobytes(), notices
    return _by_pillow(samples, metadata, kind), notices
