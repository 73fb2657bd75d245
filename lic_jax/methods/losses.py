"""Distortion measures for training. Images are [B, H, W, 3] in [0, 1], unclipped."""

from __future__ import annotations

from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lic_jax import ssim

Distortion = Literal["mse", "ms_ssim"]


def mse(a: Array, b: Array) -> Array:
    return jnp.mean(jnp.square(a - b))


def _blur(x: Array) -> Array:
    """The window as two banded matrices: depthwise convolution is very slow on a CPU."""
    for _ in range(2):
        size = x.shape[-1]
        band = sum(
            weight * np.eye(size, size - len(ssim.WINDOW) + 1, -shift, np.float32)
            for shift, weight in enumerate(ssim.WINDOW.tolist())
        )
        x = jnp.dot(x, band, precision=jax.lax.Precision.HIGHEST).swapaxes(-1, -2)
    return x


def ms_ssim(a: Array, b: Array) -> Array:
    return ssim.multiscale(jnp.moveaxis(a, -1, 1), jnp.moveaxis(b, -1, 1), _blur, jnp).mean()


def distortion(kind: Distortion, x: Array, x_hat: Array) -> Array:
    """The D of bpp + λ D."""
    return 255**2 * mse(x, x_hat) if kind == "mse" else 1 - ms_ssim(x, x_hat)
