"""What the readers share, and the way from a file's samples to an upright picture."""

from __future__ import annotations

import contextlib
import contextvars
import dataclasses
import io
import logging
import re
from collections.abc import Iterator

import numpy as np
from PIL import Image

from lic_jax.errors import LicError
from lic_jax.pictures import exif, profiles
from lic_jax.pictures.picture import Metadata, Picture

TRUNCATED = "it is truncated: part of the picture is missing"
FRAMES = "only one of its frames is kept"
VIDEO = "the video of this motion photo is dropped"
GAIN_MAP = "its HDR gain map is dropped"
DEPTH_MAP = "its depth map is dropped"
OTHER_CHANNELS = "its channels that are neither colour nor alpha are dropped"
DAMAGED_EXIF = "its empty or damaged EXIF data is dropped"
_warnings = contextvars.ContextVar[list[str] | None]("warnings", default=None)


@dataclasses.dataclass(frozen=True)
class StoredPicture:
    """A picture as its file stores it, which is what the reader of a format returns."""

    samples: np.ndarray  # [H, W] or [H, W, C], integers or floats. Alpha comes last.
    metadata: Metadata = dataclasses.field(default_factory=Metadata)
    cmyk: bool = False
    frames: int = 1
    orientation: int | None = None  # As in EXIF. With None, EXIF or XMP decides.
    notices: tuple[str, ...] = ()
    lost: tuple[str, ...] = ()  # Notices of content that the samples lack.


def _is_for_others(record: logging.LogRecord) -> bool:
    if (warnings := _warnings.get()) is not None:
        warnings.append(record.getMessage())
    return warnings is None


@contextlib.contextmanager
def decoder_warnings() -> Iterator[list[str]]:
    """Collects what the decoders log in this thread. Their other users still get theirs."""
    for name in "imagecodecs", "tifffile":
        logging.getLogger(name).addFilter(_is_for_others)
    token = _warnings.set(warnings := list[str]())
    try:
        yield warnings
    finally:
        _warnings.reset(token)


def has_video(data: bytes) -> bool:
    """Whether an MP4 or QuickTime file starts somewhere in `data`."""
    return bool(re.search(rb"ftyp(?<=\0\0\0.ftyp)(mp4|iso|qt  |avc1|3g|M4V|MSNV)", data, re.S))


def to_picture(stored: StoredPicture) -> Picture:
    """Turns, converts and scales the samples, with a notice of each loss."""
    if not stored.samples.size:
        raise LicError("it has no pixels")
    notices, lost, metadata = list(stored.notices), list(stored.lost), stored.metadata
    if stored.frames > 1:
        lost.append(f"only one of {stored.frames} frames is kept")
    if metadata.exif and not exif.parse(metadata.exif):
        notices.append(DAMAGED_EXIF)
        metadata = dataclasses.replace(metadata, exif=b"")
    samples = _unsigned(stored.samples, lost)
    if stored.cmyk:
        inks = Picture.of(samples, metadata).pixels
        rgb = _cmyk_to_rgb(inks[..., :4], metadata.icc, lost)
        samples, metadata = np.dstack([rgb, inks[..., 4:]]), dataclasses.replace(metadata, icc=b"")
    elif samples.shape[2:] > (2,) and not (metadata.icc or metadata.colour.keys() - {"cHRM"}):
        metadata = dataclasses.replace(metadata, icc=profiles.from_exif(metadata.exif))
    orientation = stored.orientation or exif.orientation(metadata)
    upright = np.ascontiguousarray(turn(samples, orientation))
    result = Picture.of(upright, exif.upright(metadata, orientation > 4), (*notices, *lost))
    return dataclasses.replace(result, lost=tuple(lost))


def turn(samples: np.ndarray, orientation: int) -> np.ndarray:
    """Applies an orientation of EXIF."""
    if orientation > 4:
        samples = samples.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        samples = samples[:, ::-1]
    return samples[::-1] if orientation in (3, 4, 7, 8) else samples


def rescale(samples: np.ndarray, largest: int) -> np.ndarray:
    """Stretches 0..largest over all of 8 bits, or of 16 if it needs them."""
    dtype, full = (np.uint8, 255) if largest < 256 else (np.uint16, 65535)
    if largest == full:
        return samples.astype(dtype, copy=False)
    table = np.rint(np.arange(largest + 1) * full / largest).astype(dtype)
    return table.take(samples, mode="clip")


def _unsigned(samples: np.ndarray, lost: list[str]) -> np.ndarray:
    """Samples of any type as uint8 or uint16."""
    if samples.dtype in (np.uint8, np.uint16):
        return samples
    if samples.dtype.kind == "c":
        raise LicError("its samples are complex numbers")
    low, high = samples.min(), samples.max()
    if samples.dtype.kind == "f":
        if not 0 <= low <= high <= 1:
            raise LicError(f"its floating-point samples span {low:g}..{high:g}, not 0..1")
        rounded = np.rint(samples.astype(np.float32) * 65535)
        # Floats that were made from integers lose nothing, but for the last bit of a division.
        if not np.allclose(rounded / 65535, samples, rtol=2e-7, atol=0):
            lost.append("floating-point samples are rounded to 16 bits")
        return rounded.astype(np.uint16)
    if samples.dtype == np.uint32 and high > 65535:
        lost.append("32-bit samples are scaled to 16 bits")
        return np.rint(samples / 65537).astype(np.uint16)
    # Programs that lack an unsigned 16-bit type store such pictures in a wider or signed one.
    if low < 0 or high > 65535:
        raise LicError(f"its signed samples span {low}..{high}, outside 0..65535")
    return samples.astype(np.uint8 if samples.itemsize == 1 else np.uint16)


def white(samples: np.ndarray) -> int:
    """The largest value of a sample."""
    return 1 if samples.dtype.kind == "f" else np.iinfo(samples.dtype).max


def unpremultiply(samples: np.ndarray) -> np.ndarray:
    """Divides the colour of samples [H, W, C] by their alpha."""
    alpha = samples[..., -1:]
    share = samples[..., :-1] / np.where(alpha > 0, alpha, 1)
    colour = share.clip(0, 1) * white(samples)
    rounded = colour if samples.dtype.kind == "f" else np.rint(colour)
    return np.dstack([rounded.astype(samples.dtype), alpha])


def _cmyk_to_rgb(inks: np.ndarray, icc: bytes, lost: list[str]) -> np.ndarray:
    from PIL import ImageCms

    image = Image.frombytes("CMYK", inks.shape[1::-1], inks.tobytes())
    if icc:
        with contextlib.suppress(ImageCms.PyCMSError, OSError):
            source = ImageCms.ImageCmsProfile(io.BytesIO(icc))
            target = ImageCms.createProfile("sRGB")
            if converted := ImageCms.profileToProfile(image, source, target, outputMode="RGB"):
                lost.append("CMYK is converted to sRGB through its ICC profile")
                return np.asarray(converted)
    lost.append("CMYK is converted to RGB without an ICC profile")
    return np.asarray(image.convert("RGB"))
