"""What a few patches tell about a whole picture, in far less time than an encode."""

from __future__ import annotations

import itertools

import numpy as np

_PATCH, _PATCHES = 32, 5  # A sample has this many squares along each axis.
_LINES = 8  # Of a patch's spectrum. A pattern has most of its variance in so few,
_LINE_SHARE = 0.7  # and this is most.
_LEAST_VARIANCE = 4  # In squared levels. No quality codes a fainter pattern.
_PATTERNED = 0.25  # The share of the patches that makes a picture a pattern.


def _places(side: int) -> list[int]:
    """The rows, or the columns, that the sample takes from a side of this length."""
    if side <= _PATCH * _PATCHES:
        return list(range(side))
    starts = ((2 * i + 1) * side // (2 * _PATCHES) - _PATCH // 2 for i in range(_PATCHES))
    return list(itertools.chain(*(range(start, start + _PATCH) for start in starts)))


def mosaic(pixels: np.ndarray) -> np.ndarray:
    """Patches from all over the picture, side by side. A small picture is its own."""
    return pixels[np.ix_(_places(pixels.shape[0]), _places(pixels.shape[1]))]


def is_pattern(rgb: np.ndarray) -> bool:
    """Whether much of uint8 [H, W, 3] repeats itself every few pixels, as stripes and checks do."""
    sample = mosaic(rgb)
    rows, columns = sample.shape[0] // _PATCH, sample.shape[1] // _PATCH
    if not rows or not columns:
        return False
    patches = sample[: rows * _PATCH, : columns * _PATCH].reshape(rows, _PATCH, columns, _PATCH, 3)
    patches = np.ascontiguousarray(patches.transpose(0, 2, 4, 1, 3), np.float32)
    spectra = np.fft.rfft2(patches.reshape(-1, 3, _PATCH, _PATCH), norm="forward")
    power = (spectra.real**2 + spectra.imag**2).mean(axis=1)
    power[:, :, 1:-1] *= 2  # These also stand for the negative frequencies.
    power[:, 0, 0] = 0
    variance = power.sum(axis=(1, 2))
    power[:, [-1, 0, 1], :2] = 0  # One wave across the patch is a slope or an edge.
    in_lines = np.sort(power.reshape(len(power), -1))[:, -_LINES:].sum(axis=1)
    patterned = (in_lines > _LINE_SHARE * variance) & (variance > _LEAST_VARIANCE)
    return bool(patterned.mean() >= _PATTERNED)
