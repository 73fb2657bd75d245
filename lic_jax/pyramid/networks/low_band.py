"""The bits of the low band, whose code has no weights. docs/pyramid_format.md defines it."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from lic_jax.pyramid.networks.context import Logistic

_FIRST_SCALE = 128.0


def bits(points: Array) -> Array:
    """Of each of the planes [3, B, h, w]."""
    above = jnp.pad(points[..., :-1, :1], ((0, 0), (0, 0), (1, 0), (0, 0)))
    mean = jnp.concatenate([above, points[..., :-1]], axis=-1)
    misses = jnp.abs(points - mean).reshape(*points.shape[:2], -1)

    def adapt(scale: Array, miss: Array) -> tuple[Array, Array]:
        return (scale + 1.5 * miss + 1) / 2, scale

    first = jnp.full(points.shape[:2], _FIRST_SCALE)
    scales = jax.lax.scan(adapt, first, jnp.moveaxis(misses, -1, 0))[1]
    scale, zero = jnp.moveaxis(scales, 0, -1).reshape(points.shape), jnp.zeros(())
    return Logistic(mean, scale, (zero, zero)).bits(points, zero > 0)
