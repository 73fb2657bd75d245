"""MS-SSIM as a loss."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lic_jax import ssim
from lic_jax.errors import LicError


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
    """The mean MS-SSIM of images [B, H, W, C] in 0..1, whose sides exceed 160. Differentiable."""
    if a.shape != b.shape or a.ndim != 4 or min(a.shape[1:3]) < ssim.MIN_SIDE:
        raise LicError(
            f"MS-SSIM needs two [B, H, W, C] with sides of at least {ssim.MIN_SIDE}, "
            f"got {a.shape} and {b.shape}"
        )
    return ssim.multiscale(jnp.moveaxis(a, -1, 1), jnp.moveaxis(b, -1, 1), _blur, jnp).mean()
