"""Changes of resolution that have no parameters."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from lic_jax.entropy.phases import depth_to_space, space_to_depth
from lic_jax.nn import extent

__all__ = ["box_blur", "depth_to_space", "nearest", "pool", "shifts", "space_to_depth"]


def pool(x: Array, factor: int) -> Array:
    """From [B, H, W, C] to the means of its blocks of factor x factor positions."""
    batch, height, width, channels = x.shape
    blocks = x.reshape(batch, height // factor, factor, width // factor, factor, channels)
    return blocks.mean((2, 4))


def nearest(x: Array, factor: int) -> Array:
    """Enlarges [B, H, W, C] by repeating each position factor x factor times."""
    return x.repeat(factor, axis=1).repeat(factor, axis=2)


def shifts(x: Array, size: int, axis: int) -> list[Array]:
    """The `size` zero-padded shifts of x. Sums of these beat depthwise convolution on a CPU."""
    padding = [(size // 2, size // 2) if a == axis else (0, 0) for a in range(x.ndim)]
    padded = jnp.pad(x, padding)
    lead = (slice(None),) * axis
    return [padded[(*lead, slice(i, i + x.shape[axis]))] for i in range(size)]


def box_blur(x: Array, size: int) -> Array:
    """The mean of each size x size neighbourhood, over the pixels that are in the image."""

    def total(v: Array) -> Array:
        v = extent.mask(v)
        for axis in (1, 2):
            first, *rest = shifts(v, size, axis)
            v = sum(rest, first)
        return v

    return total(x) / jnp.maximum(total(jnp.ones_like(x[:1, ..., :1])), 1)
