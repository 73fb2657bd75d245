"""Training examples as `--tune=look` hands them to the networks."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lic_jax.pyramid import design, look
from lic_jax.pyramid.networks import wavelet

_STRENGTHS = 0.7, 1.2  # Some spread leaves room for other rules in a later encoder.


def weighted(x: Array, strength: Array) -> Array:
    """Images [B, H, W, 3] with their bands divided by the steps, to the powers `strength` [B]."""
    local = look.local_octaves(255 * x.mean(-1), jnp)
    local = look.MAP_UNIT * jnp.round(local / look.MAP_UNIT)
    details, low = wavelet.transform(x)
    sizes = design.sizes((x.shape[1], x.shape[2]))
    for level in reversed(range(len(details))):
        *colours, diagonal, share = look.ROWS[min(level, len(look.ROWS) - 1)]
        bands = np.add.outer(colours, [0, 0, diagonal]).reshape(-1, 1, 1, 1).astype(np.float32)
        octaves = bands + float(share) * jax.image.resize(local, details[level].shape[1:], "linear")
        steps = jnp.exp2(strength[:, None, None] * octaves)
        low = wavelet.merge(low, details[level] / steps, sizes[level])
    return wavelet.to_images(low)


def at_random(x: Array, keys: Array, share: float) -> Array:
    """Weights about this share of the images. `keys` has one for each."""
    draws = jax.vmap(lambda key: jax.random.uniform(jax.random.fold_in(key, 1)))(keys) / share
    least, most = _STRENGTHS
    return weighted(x, jnp.where(draws < 1, least + draws * (most - least), 0))
