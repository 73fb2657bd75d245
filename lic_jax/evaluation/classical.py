"""Classical codecs on uint8 RGB, each with one quality scale from 1 to 100."""

from __future__ import annotations

import dataclasses
import io
from collections.abc import Callable

import numpy as np
import PIL
from PIL import Image, features

from lic_jax.bitstream import hevc, jxl
from lic_jax.errors import LicError, reason, unknown

Settings = dict[str, object]  # Keywords of a library's encoder.


@dataclasses.dataclass(frozen=True)
class Classical:
    """A classical codec, through its library."""

    title: str
    settings: Callable[[float], Settings]  # For a quality.
    encode: Callable[..., bytes]  # (pixels, **settings)
    decode: Callable[[bytes, int, int], np.ndarray]  # (data, height, width)
    version: Callable[[], str]
    # Overrides that make a slow encoder quick and keep its sizes close, for a search over quality.
    draft: Settings = dataclasses.field(default_factory=dict)


def _pillow(
    title: str, name: str, feature: str, settings: Callable[[float], Settings], **draft: object
) -> Classical:
    def encode(pixels: np.ndarray, **options: object) -> bytes:
        buffer = io.BytesIO()
        try:
            Image.fromarray(pixels).save(buffer, name, **options)
        except (OSError, ValueError, KeyError) as error:
            raise LicError(f"{title} cannot code this image: {reason(error)}") from None
        return buffer.getvalue()

    def decode(data: bytes, height: int, width: int) -> np.ndarray:
        return np.asarray(Image.open(io.BytesIO(data)).convert("RGB"))

    def version() -> str:
        if not features.check(feature):
            raise LicError(
                f"Pillow {PIL.__version__} was built without {title}: install its latest wheel"
            )
        return f"Pillow {PIL.__version__}, {feature} {features.version(feature)}"

    return Classical(title, settings, encode, decode, version, draft)


def _between(first: float, last: float, quality: float) -> float:
    """From `first` at quality 1 to `last` at quality 100."""
    return first + (last - first) * (quality - 1) / 99


CODECS = {
    "jpeg": _pillow(
        "JPEG", "JPEG", "libjpeg_turbo", lambda q: {"quality": round(q), "subsampling": "4:2:0"}
    ),
    "jpeg2000": _pillow(
        "JPEG 2000",
        "JPEG2000",
        "jpg_2000",
        lambda q: {"quality_layers": [2 ** _between(8, 2.5, q)], "irreversible": True, "mct": 1},
    ),
    "webp": _pillow("WebP", "WEBP", "webp", lambda q: {"quality": round(q), "method": 4}),
    "avif": _pillow(
        "AVIF 4:4:4",
        "AVIF",
        "avif",
        lambda q: {
            "quality": round(q),
            "subsampling": "4:4:4",
            "speed": 3,
            "autotiling": False,
            "max_threads": 1,  # With more, the file depends on the machine's cores.
            "advanced": {"tune": "psnr", "enable-cdef": "1"},  # libaom has it off for stills.
        },
        speed=6,
    ),
    "jxl": Classical(
        "JPEG XL",
        lambda q: {"distance": 2 ** _between(4.3, -1, q), "effort": 7},
        jxl.encode,
        lambda data, height, width: jxl.decode(data, height, width, 3),
        lambda: f"imagecodecs {jxl.library().__version__}, {jxl.library().jpegxl_version()}",
    ),
    "hevc": Classical(
        "HEVC intra 4:4:4",
        lambda q: {"qp": round(_between(51, 12, q))},
        hevc.encode,
        hevc.decode,
        lambda: f"PyAV {hevc.library().__version__}, x265 slow, tune psnr, {hevc.PARAMETERS}",
    ),
}


def _avif_for_look(quality: float) -> Settings:
    # At 100 libaom does not quantize, and refuses `iq`.
    tune = "iq" if round(quality) < 100 else "psnr"
    return CODECS["avif"].settings(quality) | {"speed": 6, "advanced": {"tune": tune}}


FOR_LOOK = {
    "avif": _pillow("AVIF 4:4:4, tune=look", "AVIF", "avif", _avif_for_look),
    "jxl": CODECS["jxl"],  # It has no other tuning.
}


def get(name: str, tune: str = "psnr") -> Classical:
    """The codec that `--codec` and `--tune` name."""
    if name not in CODECS:
        raise unknown("codec", name, CODECS)
    if tune == "look" and name not in FOR_LOOK:
        raise LicError(f"--tune=look is for {' and '.join(FOR_LOOK)}: {name} has no such tuning")
    return (FOR_LOOK if tune == "look" else CODECS)[name]


def has_two_tunings(name: str) -> bool:
    """Whether `--tune` changes this codec's files."""
    return name in FOR_LOOK and FOR_LOOK[name] is not CODECS[name]


def at_least(codec: Classical, pixels: np.ndarray, size: float, **settings: object) -> bytes:
    """The file of the lowest quality that has at least `size` bytes, or else of the highest."""
    for quality in range(1, 101):
        data = codec.encode(pixels, **codec.settings(quality) | settings)
        if len(data) >= size:
            break
    return data
