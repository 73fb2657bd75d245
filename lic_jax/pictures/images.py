"""The one way to read and write pictures, for training, compressing and evaluating."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterator
from pathlib import PurePath

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image

from lic_jax import files
from lic_jax.errors import OUT_OF_MEMORY, LicError, reason
from lic_jax.pictures import formats, heif, jpeg, jpeg_xl, pil, png, simple, tiff, writing
from lic_jax.pictures.folders import find
from lic_jax.pictures.picture import MAX_PIXELS, Metadata, Picture, check_size, limit_for
from lic_jax.pictures.stored import to_picture

__all__ = ["MAX_PIXELS", "Picture", "as_picture", "check_size", "find", "read", "write"]

# Each is read(data, max_pixels) -> StoredPicture, and calls `check_size` before it decodes. It
# needs its signature and its suffixes in `formats`: without those, searches of folders skip it.
_READERS = {
    "PNG": png.read,
    "JPEG": jpeg.read,
    "WebP": simple.read_webp,
    "TIFF": tiff.read,
    "BMP": simple.read_bmp,
    "PNM": simple.read_pnm,
    "GIF": simple.read_gif,
    "AVIF": heif.read_avif,
    "HEIC": heif.read_heic,
    "JPEG XL": jpeg_xl.read,
}
_EXPECTED = "expected a PIL image, or a uint8 array of shape H x W, H x W x 3 or H x W x 4"


@contextlib.contextmanager
def _reading(name: object, kind: str | None = None) -> Iterator[None]:
    """Turns whatever a reader raises into one line that names the file."""
    try:
        yield
    except MemoryError:
        raise LicError(f"cannot read {name}: {OUT_OF_MEMORY}") from None
    except Exception as error:  # Decoders raise many types on damaged data.
        foreign = kind and not isinstance(error, LicError)
        cause = f"this {kind} is damaged or not supported: " if foreign else ""
        raise LicError(f"cannot read {name}: {cause}{reason(error)}") from None


def read(path: files.PathLike, max_pixels: int | None = None, data: bytes | None = None) -> Picture:
    """Reads the file at `path`, or its contents `data`. The contents decide the format."""
    data = files.read_bytes(path) if data is None else data
    with _reading(path, kind := formats.identify(data)):
        if kind in ("TIFF", None) and PurePath(path).suffix.lower() in formats.RAW_SUFFIXES:
            kind = "camera raw"
        if not data:
            raise LicError("the file is empty")
        if kind not in _READERS:
            known = ", ".join(_READERS)
            raise LicError(f"{kind} files are not supported" if kind else f"not a {known} image")
        return to_picture(_READERS[kind](data, max_pixels))


def write(path: files.PathLike, picture: Picture) -> list[str]:
    """Saves in the format that the name implies. Returns notices of what that format drops."""
    data, notices = writing.encode(picture, writing.format_of(path))
    files.write_bytes(path, data)
    return notices


def as_picture(image: Picture | Image.Image | ArrayLike, deep: bool = False) -> Picture:
    """Accepts a PIL image, a uint8 array, a float array in [0, 1], or if `deep`, a uint16 array."""
    if isinstance(image, Picture):
        return image
    if isinstance(image, Image.Image):
        with _reading("the PIL image"):
            picture = _from_pil(image)
        # A caller who passes one frame still has the others, and may pass them next.
        lost = tuple(notice for notice in picture.lost if "frames" not in notice)
        return dataclasses.replace(picture, lost=lost)
    return _from_array(image, deep)


def _from_pil(image: Image.Image) -> Picture:
    unread_file = getattr(image, "tile", None) and not image.tell() and getattr(image, "fp", None)
    if not (unread_file and image.format in ("PNG", "TIFF", "PPM")):
        stored = pil.read(image)
        text = png.pack_text(getattr(image, "text", {}))
        metadata = dataclasses.replace(stored.metadata, text=text)
        return to_picture(dataclasses.replace(stored, metadata=metadata))
    # Pillow has not decoded the file yet, and would get some files of these formats wrong.
    unread_file.seek(0)
    reader = _READERS["PNM" if image.format == "PPM" else image.format]
    stored = reader(unread_file.read(), limit_for(*image.size))
    metadata = dataclasses.replace(stored.metadata, icc=pil.metadata(image.info).icc)
    return to_picture(dataclasses.replace(stored, metadata=metadata))


def _from_array(image: ArrayLike, deep: bool) -> Picture:
    try:
        pixels = np.asarray(image)
    except (TypeError, ValueError):
        raise LicError(f"{_EXPECTED}, got a {type(image).__name__}") from None
    if pixels.ndim not in (2, 3) or not pixels.size or np.atleast_3d(pixels).shape[2] > 4:
        first = pixels.ndim == 3 and pixels.shape[0] in (1, 3, 4) and pixels.size
        hint = "; move channels last with transpose(1, 2, 0)" if first else ""
        raise LicError(f"{_EXPECTED}, got shape {pixels.shape}{hint}")
    notices: tuple[str, ...] = ()
    if pixels.dtype.kind == "f":
        if np.isnan(pixels).any():
            raise LicError("expected uint8 pixels or floats in 0..1, got NaN")
        if pixels.min() < 0 or pixels.max() > 1:
            raise LicError(
                "expected uint8 pixels or floats in 0..1, "
                f"got floats in {pixels.min():g}..{pixels.max():g}"
            )
        notices = ("floats are rounded to 8 bits",) if deep else ()
        pixels = np.rint(pixels.astype(np.float32) * 255).astype(np.uint8)
    if deep and pixels.dtype.newbyteorder("=") == np.uint16:
        pixels = pixels.astype(np.uint16, copy=False)
    elif pixels.dtype != np.uint8:
        raise LicError(f"{_EXPECTED}, got dtype {pixels.dtype}")
    return Picture.of(pixels, Metadata(), notices)
