"""The distortions that training offers. Images are [B, H, W, 3] in [0, 1], unclipped."""

from __future__ import annotations

from typing import Literal

import jax.numpy as jnp
from jax import Array

from lic_jax.nn import perceptual
from lic_jax.nn.ssim import ms_ssim

Distortion = Literal["mse", "ms_ssim", "lpips", "wasserstein"]
# Each with the factor that makes it about as large as 255² MSE on photographs at 31 dB, so that
# the λ values of MSE suit it.
ON_VGG = {"lpips": (perceptual.lpips, 200.0), "wasserstein": (perceptual.wasserstein, 5.0)}


def mse(a: Array, b: Array) -> Array:
    """The mean squared difference of two arrays of one shape."""
    return jnp.mean(jnp.square(a - b))


def distortion(kind: Distortion, x: Array, x_hat: Array, mse_share: float) -> Array:
    """The D of bpp + λ D. `mse_share` is that of MSE beside a distance on VGG's features."""
    if kind == "ms_ssim":
        return 1 - ms_ssim(x, x_hat)
    squared_error = 255**2 * mse(x, x_hat)
    if kind == "mse":
        return squared_error
    distance, factor = ON_VGG[kind]
    return mse_share * squared_error + (1 - mse_share) * factor * distance(x, x_hat)
