"""From the samples that a file stores to an upright picture in grey or RGB."""

from __future__ import annotations

import contextlib
import dataclasses
import io

import numpy as np
from PIL import Image

from lic_jax.errors import LicError
from lic_jax.pictures import exif
from lic_jax.pictures.directory import Directory
from lic_jax.pictures.picture import Metadata, Picture


@dataclasses.dataclass(frozen=True)
class Stored:
    """What the reader of a format returns."""

    samples: np.ndarray  # [H, W] or [H, W, C], integers or floats. Alpha comes last.
    metadata: Metadata = dataclasses.field(default_factory=Metadata)
    cmyk: bool = False
    frames: int = 1
    orientation: int | None = None  # As in EXIF. With None, EXIF or XMP decides.
    notices: tuple[str, ...] = ()


def to_picture(stored: Stored) -> Picture:
    if not stored.samples.size:
        raise LicError("it has no pixels")
    notices, metadata = list(stored.notices), stored.metadata
    if stored.frames > 1:
        notices.append(f"only one of {stored.frames} frames is kept")
    if metadata.exif and not Directory(metadata.exif).entries:
        notices.append("its empty or damaged EXIF data is dropped")
        metadata = dataclasses.replace(metadata, exif=b"")
    samples = _unsigned(stored.samples, notices)
    if stored.cmyk:
        inks = Picture.of(samples, metadata).pixels
        rgb = _cmyk_to_rgb(inks[..., :4], metadata.icc, notices)
        samples, metadata = np.dstack([rgb, inks[..., 4:]]), dataclasses.replace(metadata, icc=b"")
    orientation = stored.orientation or exif.orientation(metadata)
    upright = np.ascontiguousarray(turn(samples, orientation))
    return Picture.of(upright, exif.upright(metadata, swapped=orientation > 4), tuple(notices))


def turn(samples: np.ndarray, orientation: int) -> np.ndarray:
    if orientation > 4:
        samples = samples.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        samples = samples[:, ::-1]
    return samples[::-1] if orientation in (3, 4, 7, 8) else samples


def rescale(samples: np.ndarray, largest: int) -> np.ndarray:
    """Stretches 0..largest over all of 8 bits, or of 16 if it needs them."""
    dtype, full = (np.uint8, 255) if largest < 256 else (np.uint16, 65535)
    if largest == full:
        return samples.astype(dtype)
    table = np.rint(np.arange(largest + 1) * full / largest).astype(dtype)
    return table.take(samples, mode="clip")


def _unsigned(samples: np.ndarray, notices: list[str]) -> np.ndarray:
    if samples.dtype in (np.uint8, np.uint16):
        return samples
    if samples.dtype.kind == "c":
        raise LicError("its samples are complex numbers")
    low, high = samples.min(), samples.max()
    if samples.dtype.kind == "f":
        if not 0 <= low <= high <= 1:
            raise LicError(f"its floating-point samples span {low:g}..{high:g}, not 0..1")
        notices.append("floating-point samples are rounded to 16 bits")
        return np.rint(samples.astype(np.float32) * 65535).astype(np.uint16)
    if samples.dtype == np.uint32 and high > 65535:
        notices.append("32-bit samples are scaled to 16 bits")
        return np.rint(samples / 65537).astype(np.uint16)
    # Programs that lack an unsigned 16-bit type store such pictures in a wider or signed one.
    if low < 0 or high > 65535:
        raise LicError(f"its signed samples span {low}..{high}, outside 0..65535")
    return samples.astype(np.uint8 if samples.itemsize == 1 else np.uint16)


def white(samples: np.ndarray) -> int:
    return 1 if samples.dtype.kind == "f" else np.iinfo(samples.dtype).max


def unpremultiply(samples: np.ndarray) -> np.ndarray:
    """For samples whose colour was multiplied by alpha."""
    alpha = samples[..., -1:]
    share = samples[..., :-1] / np.where(alpha > 0, alpha, 1)
    colour = share.clip(0, 1) * white(samples)
    rounded = colour if samples.dtype.kind == "f" else np.rint(colour)
    return np.dstack([rounded.astype(samples.dtype), alpha])


def _cmyk_to_rgb(inks: np.ndarray, icc: bytes, notices: list[str]) -> np.ndarray:
    from PIL import ImageCms

    image = Image.frombytes("CMYK", inks.shape[1::-1], inks.tobytes())
    if icc:
        with contextlib.suppress(ImageCms.PyCMSError, OSError):
            source = ImageCms.ImageCmsProfile(io.BytesIO(icc))
            target = ImageCms.createProfile("sRGB")
            if converted := ImageCms.profileToProfile(image, source, target, outputMode="RGB"):
                notices.append("CMYK is converted to sRGB through its ICC profile")
                return np.asarray(converted)
    notices.append("CMYK is converted to RGB without an ICC profile")
    return np.asarray(image.convert("RGB"))
