"""The fixed filters, as products with matrices, which XLA runs faster than lifting steps.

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


def _identity(size: int) -> np.ndarray:
    return np.eye(size, dtype=np.float32)


@functools.lru_cache(maxsize=64)
def _analysis(size: int) -> np.ndarray:
    """[low and high half, sample]"""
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
    low, *details = (part for half in jnp.split(both, 2, 2) for part in jnp.split(half, 2, 3))
    return low, jnp.stack(details, axis=1).reshape(design.BANDS, *low.shape[1:])


def merge(low: Array, detail: Array, size: Size) -> Array:
    across, down, diagonal = detail[0::3], detail[1::3], detail[2::3]
    halves = jnp.concatenate([low, across], 3), jnp.concatenate([down, diagonal], 3)
    return _filtered(jnp.concatenate(halves, 2), _synthesis(size[0]), _synthesis(size[1]))


def blur(x: Array) -> Array:
    return _filtered(x, _blur(x.shape[2]), _blur(x.shape[3]))
