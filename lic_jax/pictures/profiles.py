"""ICC profiles for pictures whose files say in another way what their colours are."""

from __future__ import annotations

import contextlib
import struct
from collections.abc import Sequence

import numpy as np
from PIL.ExifTags import IFD, Base, Interop

from lic_jax.pictures import exif

_SRGB, _ADOBE_RGB, _UNCALIBRATED = 1, 2, 0xFFFF  # EXIF's colour spaces.
_D65 = (0.3127, 0.329)
# The x and y of red, green and blue in sRGB, Display P3 and BT.2020.
_GAMUTS = (
    (0.64, 0.33, 0.3, 0.6, 0.15, 0.06),
    (0.68, 0.32, 0.265, 0.69, 0.15, 0.06),
    (0.708, 0.292, 0.17, 0.797, 0.131, 0.046),
)


def _profile(points: Sequence[float], gamma: float) -> bytes:
    """A profile from the x and y of white, red, green and blue."""
    import imagecodecs

    icc = imagecodecs.cms_profile("rgb", whitepoint=points[:2], primaries=points[2:], gamma=gamma)
    # With a fixed date, the same picture gives the same file.
    return icc[:24] + struct.pack(">6H", 2000, 1, 1, 0, 0, 0) + icc[36:]


def from_exif(data: bytes) -> bytes:
    """The profile that EXIF data declares, as cameras do for Adobe RGB. Empty for sRGB."""
    details = exif.parse(data, IFD.Exif)
    space = details.get(Base.ColorSpace)
    rules = str(exif.parse(data, IFD.Interop).get(Interop.InteropIndex))
    if space == _ADOBE_RGB or (space != _SRGB and rules.startswith("R03")):
        return _profile((*_D65, 0.64, 0.33, 0.21, 0.71, 0.15, 0.06), 563 / 256)
    points = exif.chromaticities(exif.parse(data))
    gamma = next(iter(exif.numbers(details, Base.Gamma)), 2.2)
    if space == _UNCALIBRATED and points and 1 <= gamma <= 3:
        with contextlib.suppress(RuntimeError):  # The primaries may span no gamut.
            return _profile(points, gamma)
    return b""


def _to_xyz(primaries: Sequence[float]) -> np.ndarray:
    x, y = np.reshape([*primaries, *_D65], (4, 2)).T
    columns = np.stack([x, y, 1 - x - y]) / y
    return columns[:, :3] * np.linalg.solve(columns[:, :3], columns[:, 3])


def from_linear(light: np.ndarray) -> tuple[np.ndarray, bytes]:
    """Grey or RGB in linear sRGB as values for a display, and their profile unless that is sRGB.

    Colours outside 0..1 get the smallest gamut that holds them.
    """
    if light.shape[2] == 3:
        # Lossy coding overshoots at edges, which the means of blocks do not.
        height, width = (max(side // 8, 1) for side in light.shape[:2])
        blocks = light[: 8 * height, : 8 * width]
        means = blocks.reshape(height, -1, width, blocks.shape[1] // width, 3).mean(axis=(1, 3))
        for primaries in _GAMUTS:
            matrix = np.linalg.solve(_to_xyz(primaries), _to_xyz(_GAMUTS[0])).T
            if (abs(means @ matrix - 0.5) > 0.53).any(axis=-1).mean() < 0.001:
                break
        if primaries != _GAMUTS[0]:
            wide = (light @ matrix.astype(np.float32)).clip(0, 1)
            return wide ** (1 / 2.2), _profile((*_D65, *primaries), 2.2)
    light = light.clip(0, 1)
    return np.where(light > 0.0031308, 1.055 * light ** (1 / 2.4) - 0.055, 12.92 * light), b""
