"""What a lossless image codec spends, in a form that has a gradient."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array


def lossless_bits(values: Array) -> Array:
    """About the bits per value that each channel of [B, H, W, C] takes once rounded: [B, C].

    Such a codec predicts a value from those before it, and adapts to the errors around it.
    """
    padded = jnp.pad(values, ((0, 0), (1, 0), (1, 0), (0, 0)), "edge")
    predicted = (padded[:, 1:, :-1] + padded[:, :-1, 1:]) / 2
    return jnp.minimum(_adaptive_bits(values), _adaptive_bits(values - predicted))


def _adaptive_bits(errors: Array) -> Array:
    """A Gaussian's entropy at the variance of each 3x3 window, bent to reach zero."""
    height, width = errors.shape[1:3]
    squares = jnp.pad(errors**2, ((0, 0), (1, 1), (1, 1), (0, 0)), "edge")
    windows = [squares[:, i : i + height, j : j + width] for i in range(3) for j in range(3)]
    variance = sum(windows) / len(windows)
    return jnp.log2(1 + 2 * jnp.pi * jnp.e * variance).mean(axis=(1, 2)) / 2
