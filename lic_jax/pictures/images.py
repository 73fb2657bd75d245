"""The one image reader and writer, for training, compressing and evaluating."""

from __future__ import annotations

import contextlib
import dataclasses
import io
import os
import threading
import warnings
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageOps

from lic_jax import files
from lic_jax.errors import LicError, reason

MAX_PIXELS = 250_000_000  # Above the 200 megapixels of the largest camera sensors.
FORMATS = {
    ".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG", ".webp": "WEBP", ".tif": "TIFF",
    ".tiff": "TIFF", ".bmp": "BMP", ".ppm": "PPM", ".pgm": "PPM", ".pbm": "PPM", ".pnm": "PPM",
}  # fmt: skip
_SAVE_OPTIONS: dict[str, dict[str, Any]] = {
    "PNG": {"compress_level": 1},  # Higher levels take longer than decoding does.
    "JPEG": {"quality": 95, "subsampling": 0},
    "WEBP": {"lossless": True, "exact": True},
}
_EXPECTED = "expected a PIL image, or a uint8 array of shape H x W, H x W x 3 or H x W x 4"


@dataclasses.dataclass(frozen=True)
class Picture:
    """uint8 pixels: [H, W] grey, or [H, W, C] grey+alpha (2), RGB (3) or RGBA (4)."""

    pixels: np.ndarray
    icc: bytes = b""
    notices: tuple[str, ...] = ()  # What reading changed or dropped.

    @property
    def channels(self) -> int:
        return np.atleast_3d(self.pixels).shape[2]

    @property
    def alpha(self) -> np.ndarray | None:
        return self.pixels[..., -1] if self.channels in (2, 4) else None

    @property
    def rgb(self) -> np.ndarray:
        planes = np.atleast_3d(self.pixels)
        return planes[..., :3] if self.channels > 2 else planes[..., :1].repeat(3, axis=2)


def check_size(height: int, width: int, max_pixels: int | None) -> None:
    limit = MAX_PIXELS if max_pixels is None else max_pixels
    # Coding pads to multiples of 64, so a thin strip costs as much as 64 rows.
    if height * width > limit or max(height, width) * 64 > max(limit, MAX_PIXELS):
        raise LicError(
            f"an image of {width}x{height} is over the limit of {limit:,} pixels: "
            "raise it with --max_pixels"
        )


def as_picture(image: Any) -> Picture:
    """Accepts a PIL image, a uint8 array, or a float array in [0, 1]."""
    if isinstance(image, Picture):
        return image
    if isinstance(image, Image.Image):
        with _reading("the PIL image"):
            image = _convert(image)
        return dataclasses.replace(image, pixels=as_picture(image.pixels).pixels)
    try:
        pixels = np.asarray(image)
    except (TypeError, ValueError):
        raise LicError(f"{_EXPECTED}, got a {type(image).__name__}") from None
    if pixels.ndim not in (2, 3) or not pixels.size or np.atleast_3d(pixels).shape[2] > 4:
        first = pixels.ndim == 3 and pixels.shape[0] in (1, 3, 4) and pixels.size
        hint = "; move channels last with transpose(1, 2, 0)" if first else ""
        raise LicError(f"{_EXPECTED}, got shape {pixels.shape}{hint}")
    if pixels.dtype.kind == "f":
        if np.isnan(pixels).any():
            raise LicError("expected uint8 pixels or floats in 0..1, got NaN")
        if pixels.min() < 0 or pixels.max() > 1:
            raise LicError(
                "expected uint8 pixels or floats in 0..1, "
                f"got floats in {pixels.min():g}..{pixels.max():g}"
            )
        pixels = np.rint(pixels.astype(np.float32) * 255).astype(np.uint8)
    if pixels.dtype != np.uint8:
        raise LicError(f"{_EXPECTED}, got dtype {pixels.dtype}")
    return Picture(pixels[..., 0] if pixels.shape[2:] == (1,) else pixels)


@contextlib.contextmanager
def _reading(name: object) -> Iterator[None]:
    try:
        yield
    except Image.UnidentifiedImageError:
        raise LicError(
            f"cannot read {name}: not a PNG, JPEG, WebP, TIFF, BMP or PPM/PGM image"
        ) from None
    except Exception as error:  # Pillow's decoders raise many types on damaged data.
        raise LicError(f"cannot read {name}: {reason(error)}") from None


_pillow_limit = threading.RLock()


@contextlib.contextmanager
def _own_limit() -> Iterator[None]:
    """Lifts Pillow's global pixel limit, which is below ours."""
    with _pillow_limit, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        before, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
        try:
            yield
        finally:
            Image.MAX_IMAGE_PIXELS = before


def _open(path: files.PathLike | io.BytesIO) -> Image.Image:
    Image.preinit()
    with _own_limit():
        return Image.open(path, formats=list(dict.fromkeys(FORMATS.values())))


def read_size(path: files.PathLike) -> tuple[int, int]:
    """The stored height and width, from the header alone."""
    with _reading(path), _open(path) as image:
        return image.height, image.width


def read(path: files.PathLike, max_pixels: int | None = None, data: bytes | None = None) -> Picture:
    """Reads the file at `path`, or its contents `data`."""
    with _reading(path), _open(path if data is None else io.BytesIO(data)) as image:
        check_size(image.height, image.width, max_pixels)
        # TIFF alone checks Pillow's limit again as it decodes.
        with _own_limit() if image.format == "TIFF" else contextlib.nullcontext():
            return _convert(image)


def _is_deep(image: Image.Image) -> bool:
    """Whether the file has more than 8 bits a sample, which Pillow hides for colour images."""
    for decoder, _, _, arguments in getattr(image, "tile", None) or ():
        arguments = arguments if isinstance(arguments, tuple) else (arguments,)
        if decoder.startswith("ppm") and image.mode != "1" and arguments[-1] > 255:
            return True
        if any(mark in str(arguments[:1]) for mark in (";16B", ";16L", ";16N")):
            return True
    return False


def _convert(image: Image.Image) -> Picture:
    notices = []
    deep = _is_deep(image) or image.mode.startswith("I")
    # Pillow opens 16-bit grey with alpha as RGBA.
    grey = image.mode in ("1", "L", "LA", "La") or "'LA;16B'" in str(getattr(image, "tile", ""))
    if (frames := getattr(image, "n_frames", 1)) > 1:
        notices.append(f"only one of {frames} frames is kept")
    icc = image.info.get("icc_profile") or b""
    image = ImageOps.exif_transpose(image) or image
    if deep:
        notices.append("16-bit samples are scaled to 8 bits")
    if image.mode == "F":
        notices.append("floating-point samples are scaled to 8 bits")
        pixels = as_picture(np.asarray(image)).pixels
    elif image.mode.startswith("I"):
        wide = np.asarray(image).astype(np.int32)
        if wide.min() < 0 or wide.max() > 65535:
            raise LicError("its samples lie outside 0..65535")
        pixels = ((wide + 128) // 257).astype(np.uint8)
        if "transparency" in image.info:
            opaque = wide != image.info["transparency"]
            pixels = np.dstack([pixels, opaque.astype(np.uint8) * 255])
    else:
        if image.mode == "CMYK":
            image, icc = _cmyk_to_rgb(image, icc, notices), b""
        mode = "L" if grey else "RGB"
        mode += "A" if image.has_transparency_data else ""
        pixels = np.asarray(image if image.mode == mode else image.convert(mode))
    return Picture(pixels, icc, tuple(notices))


def _cmyk_to_rgb(image: Image.Image, icc: bytes, notices: list[str]) -> Image.Image:
    from PIL import ImageCms

    if icc:
        with contextlib.suppress(ImageCms.PyCMSError, OSError):
            source, target = (
                ImageCms.ImageCmsProfile(io.BytesIO(icc)),
                ImageCms.createProfile("sRGB"),
            )
            if converted := ImageCms.profileToProfile(image, source, target, outputMode="RGB"):
                notices.append("CMYK is converted to sRGB through its ICC profile")
                return converted
    notices.append("CMYK is converted to RGB without an ICC profile")
    return image.convert("RGB")


def output_format(path: files.PathLike) -> str:
    try:
        return FORMATS[Path(path).suffix.lower()]
    except KeyError:
        raise LicError(f"cannot write {path}: its name must end in {', '.join(FORMATS)}") from None


def write(path: files.PathLike, picture: Picture) -> list[str]:
    """Saves in the format that the name implies. Returns notices of what that format drops."""
    kind, notices = output_format(path), []
    image, options = Image.fromarray(picture.pixels), dict(_SAVE_OPTIONS.get(kind, {}))
    if picture.alpha is not None and kind in ("JPEG", "PPM", "BMP"):
        notices.append(f"alpha is dropped: {kind} cannot hold it")
        image = image.convert(image.mode[:-1])
    if picture.icc and kind in ("PPM", "BMP"):
        notices.append(f"the ICC profile is dropped: {kind} cannot hold it")
    elif picture.icc:
        options["icc_profile"] = picture.icc
    buffer = io.BytesIO()
    try:
        image.save(buffer, kind, **options)
    except (OSError, ValueError) as error:
        raise LicError(f"cannot write {path}: {reason(error)}") from None
    files.write_bytes(path, buffer.getvalue())
    return notices


def find(folder: files.PathLike, suffixes: Collection[str] = FORMATS) -> list[Path]:
    """All files below `folder` with one of the suffixes, sorted, hidden ones left out."""
    if not os.path.isdir(folder):
        problem = "is not a folder" if os.path.exists(folder) else "does not exist"
        raise LicError(f"{folder} {problem}")
    found, visited = [], set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        visited.add(os.path.realpath(parent))
        folders[:] = sorted(
            name
            for name in folders
            if name[0] != "." and os.path.realpath(os.path.join(parent, name)) not in visited
        )
        found += [
            Path(parent, name)
            for name in names
            if name[0] != "." and Path(name).suffix.lower() in suffixes
        ]
    if not found:
        raise LicError(f"the folder {folder} is empty: no file in it ends in {', '.join(suffixes)}")
    return sorted(found)
