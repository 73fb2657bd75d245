"""A picture in memory: its pixels, and what is known about them."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from lic_jax.errors import LicError

MAX_PIXELS = 250_000_000  # Above the 200 megapixels of the largest camera sensors.
DEPTH_NOTICE = "16-bit samples are scaled to 8 bits"
# PNG's chunks that say what the samples mean, with their lengths. The last two are for HDR.
COLOUR_TAGS = {"gAMA": 4, "cHRM": 32, "sRGB": 1, "cICP": 4, "mDCV": 24, "cLLI": 8}


class Resolution(NamedTuple):
    """Pixels per inch, across and down."""

    x: float
    y: float
    per_inch: bool  # Otherwise only the ratio counts, as the shape of a pixel.


def resolution(x: float, y: float, units_per_inch: float | None) -> Resolution | None:
    """A resolution from pixels per unit. None if they say nothing, or PNG cannot hold them."""
    x, y = x * (units_per_inch or 1), y * (units_per_inch or 1)
    if not (0.01 < x < 5e7 and 0.01 < y < 5e7) or (units_per_inch is None and x == y):
        return None
    return Resolution(x, y, units_per_inch is not None)


@dataclasses.dataclass(frozen=True)
class Metadata:
    """What is kept beside the pixels. Empty fields are absent."""

    icc: bytes = b""
    colour: dict[str, bytes] = dataclasses.field(default_factory=dict)  # Of COLOUR_TAGS.
    resolution: Resolution | None = None
    exif: bytes = b""  # From its byte-order mark on.
    xmp: bytes = b""
    text: bytes = b""  # PNG's chunks of text, whole and end to end.
    has_comments: bool = False  # The source had comments or IPTC data, which are not read.

    @property
    def names(self) -> list[str]:
        """The names, for a user, of the parts that are present."""
        parts = {"ICC": self.icc, **self.colour, "resolution": self.resolution}
        parts |= {"EXIF": self.exif, "XMP": self.xmp, "PNG text": self.text}
        return [name for name, value in parts.items() if value]


@dataclasses.dataclass(frozen=True)
class Picture:
    """uint8 pixels: [H, W] grey, or [H, W, C] grey+alpha (2), RGB (3) or RGBA (4)."""

    pixels: np.ndarray
    metadata: Metadata = dataclasses.field(default_factory=Metadata)
    notices: tuple[str, ...] = ()  # What reading changed or dropped.
    deep: np.ndarray | None = None  # The uint16 samples that `pixels` were scaled from.
    lost: tuple[str, ...] = ()  # Those notices that tell of content which `samples` lacks.

    @classmethod
    def of(cls, samples: np.ndarray, metadata: Metadata, notices: tuple[str, ...] = ()) -> Picture:
        """The picture that has these uint8 or uint16 samples."""
        if samples.shape[2:] == (1,):
            samples = samples[..., 0]
        if samples.dtype == np.uint8:
            return cls(samples, metadata, notices)
        pixels = ((np.arange(65536) + 128) // 257).astype(np.uint8)[samples]
        if samples.shape[2:] in ((2,), (4,)):
            pixels[..., -1] = samples[..., -1] >> 8  # The same mask as Pillow reads.
        return cls(pixels, metadata, (*notices, DEPTH_NOTICE), samples)

    @property
    def samples(self) -> np.ndarray:
        """The pixels at their full depth."""
        return self.pixels if self.deep is None else self.deep

    @property
    def channels(self) -> int:
        return np.atleast_3d(self.pixels).shape[2]

    @property
    def alpha(self) -> np.ndarray | None:
        """[H, W], if there is any."""
        return self.pixels[..., -1] if self.channels in (2, 4) else None

    @property
    def rgb(self) -> np.ndarray:
        """[H, W, 3], also of a grey picture."""
        planes = np.atleast_3d(self.pixels)
        return planes[..., :3] if self.channels > 2 else planes[..., :1].repeat(3, axis=2)


def is_grey(samples: np.ndarray) -> bool:
    """Whether the three colours of [H, W, 3 or 4] are equal everywhere."""
    # A few rows rule out nearly every picture in colour.
    return all((rows[..., 1:3] == rows[..., :1]).all() for rows in (samples[::64], samples))


def is_flat(samples: np.ndarray) -> bool:
    """Whether all pixels are alike."""
    return all((rows == samples[0, 0]).all() for rows in (samples[:1], samples))


def limit_for(height: int, width: int) -> int:
    """A `max_pixels` that just admits this size."""
    return max(height, width) * max(min(height, width), 64)


def check_size(height: int, width: int, max_pixels: int | None) -> None:
    """Refuses a picture that would take more memory than the user allows."""
    limit = MAX_PIXELS if max_pixels is None else max_pixels
    if height * width > limit:
        raise LicError(
            f"an image of {width}x{height} is over the limit of {limit:,} pixels: "
            "raise it with --max_pixels"
        )
    if (padded := max(height, width) * 64) > (limit := max(limit, MAX_PIXELS)):
        raise LicError(
            f"an image of {width}x{height} has too long a side, over {limit // 64:,} pixels: "
            f"coding pads the short side to 64, so it needs --max_pixels={padded}"
        )
