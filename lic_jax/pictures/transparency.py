"""Replaces the colour under fully transparent pixels with one that is cheap to code."""

from __future__ import annotations

import dataclasses

import numpy as np
from PIL import Image

from lic_jax.pictures.picture import Picture


def visible(picture: Picture) -> np.ndarray | None:
    """A mask [H, W] of where alpha is not zero. None if that is everywhere."""
    if picture.alpha is None or picture.samples[..., -1].all():
        return None
    return picture.samples[..., -1] > 0


def cleared(picture: Picture) -> Picture:
    """The picture with black under alpha 0, for a lossless codec."""
    if (seen := visible(picture)) is None:
        return picture
    deep = None if picture.deep is None else picture.deep * seen[..., None]
    return dataclasses.replace(picture, pixels=picture.pixels * seen[..., None], deep=deep)


def filled(picture: Picture) -> np.ndarray:
    """RGB that continues the visible colours smoothly, so that a transform meets no edge."""
    if (seen := visible(picture)) is None:
        return picture.rgb
    return _fill(picture.rgb * seen[..., None], seen)


def _fill(rgb: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Takes what is not seen, and is zero in `rgb`, from a filled copy of half the size."""
    if seen.all() or not seen.any():
        return rgb
    height, width = seen.shape
    count = _sum_of_four(seen[..., None])
    mean = (_sum_of_four(rgb) + count // 2) // np.maximum(count, 1)
    half = Image.fromarray(_fill(mean.astype(np.uint8), count[..., 0] > 0))
    smooth = half.resize((width, height), Image.Resampling.BILINEAR, (0, 0, width / 2, height / 2))
    return np.where(seen[..., None], rgb, np.asarray(smooth))


def _sum_of_four(x: np.ndarray) -> np.ndarray:
    x = np.pad(x, ((0, len(x) % 2), (0, x.shape[1] % 2), (0, 0)))
    return x[::2, ::2].astype(np.uint16) + x[1::2, ::2] + x[::2, 1::2] + x[1::2, 1::2]
