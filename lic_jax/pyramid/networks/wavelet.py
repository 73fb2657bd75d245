"""The fixed transforms: colours, the wavelet and the blur.

They are products with matrices, which XLA runs faster than lifting steps.
Arrays are planes: [channel, B, H, W].
"""

from __future__ import annotations

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from lic_jax.entropy.payload import Size
from lic_jax.pyramid import design
from lic_jax.pyramid.integer import wavelet as lifting
from lic_jax.pyramid.networks import planes

_COLOURS = design.COLOURS.astype(np.float32)


def _identity(size: int) -> np.ndarray:
    return np.eye(size, dtype=np.float32)


@functools.lru_cache(maxsize=64)
def _analysis(size: int) -> np.ndarray:
    """The matrix from `size` samples to their low half and then their high half."""
    return np.concatenate(lifting.lift(_identity(size), 0))


@functools.lru_cache(maxsize=64)
def _synthesis(size: int) -> np.ndarray:
    halves = np.stack(np.split(_identity(size + size % 2), 2))
    return lifting.unlift(halves, 0)[:size]


@functools.lru_cache(maxsize=64)
def _blur(size: int) -> np.ndarray:
    places = np.arange(size) + np.arange(design.BLUR)[:, None] - design.BLUR // 2
    return _identity(size).take(places, axis=0, mode="clip").mean(0)


def _filtered(x: Array, down: np.ndarray, across: np.ndarray) -> Array:
    for matrix in across, down:  # By default, a TPU would keep only eight bits of each pixel.
        x = jnp.matmul(x, matrix.T, precision="highest").mT
    return x


def split(x: Array) -> tuple[Array, Array]:
    """Three planes to their low band and the nine bands of detail, at half the size."""
    both = _filtered(x, _analysis(x.shape[2]), _analysis(x.shape[3]))
    (low, across), (down, diagonal) = (jnp.split(half, 2, 3) for half in jnp.split(both, 2, 2))
    details = jnp.stack([across, down, diagonal], axis=1)
    return low, details.reshape(design.BANDS, *low.shape[1:])


def merge(low: Array, detail: Array, size: Size) -> Array:
    """The inverse of `split`, to planes of this size."""
    across, down, diagonal = detail[0::3], detail[1::3], detail[2::3]
    halves = jnp.concatenate([low, across], 3), jnp.concatenate([down, diagonal], 3)
    return _filtered(jnp.concatenate(halves, 2), _synthesis(size[0]), _synthesis(size[1]))


def blur(x: Array) -> Array:
    """The mean of the 5x5 square around each sample, with the edge repeated."""
    return _filtered(x, _blur(x.shape[2]), _blur(x.shape[3]))


def transform(x: Array) -> tuple[list[Array], Array]:
    """From images [B, H, W, 3] to each level's details, from the finest, and the low band."""
    colours = jnp.matmul(x - 0.5, (design.GAIN * _COLOURS).T, precision="highest")
    low, details = planes.to_planes(colours), []
    for _ in range(design.level_count((x.shape[1], x.shape[2]))):
        low, detail = split(low)
        details.append(detail)
    return details, low


def to_images(low: Array) -> Array:
    """From the three planes at full size to images [B, H, W, 3] in 0..1."""
    return jnp.matmul(planes.from_planes(low), _COLOURS / design.GAIN, precision="highest") + 0.5
