"""Differentiable distances on VGG-16's features. Images are [B, H, W, 3] in 0..1."""

from __future__ import annotations

import functools
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jax import Array

from lic_jax import files
from lic_jax.nn import vgg

_LOG2_POOLING = 3  # Wasserstein distortion compares statistics over about 8 pixels.
_IMAGE_SCALES = 3


@functools.cache
def _channel_weights() -> list[np.ndarray]:
    stored = files.read_json(Path(__file__).with_name("lpips_weights.json"))
    return [np.array(stage, np.float32) for stage in stored["stages"]]


def _unit_length(f: Array) -> Array:
    # The inner floor keeps the gradient finite where all channels are zero.
    return f / (jnp.sqrt(jnp.square(f).sum(axis=-1, keepdims=True) + 1e-20) + 1e-10)


def lpips(a: Array, b: Array) -> Array:
    """The mean LPIPS 0.1 on VGG-16.

    Zhang, Isola, Efros, Shechtman and Wang, "The Unreasonable Effectiveness of Deep Features as a
    Perceptual Metric".
    """
    total = jnp.zeros(())
    for f, g, weights in zip(vgg.features(a), vgg.features(b), _channel_weights(), strict=True):
        total += (jnp.square(_unit_length(f) - _unit_length(g)) * weights).sum(axis=-1).mean()
    return total


def _shrink(x: Array) -> Array:
    """Filters with (1, 2, 1) / 4 along both axes, repeating the edge, and keeps every second."""
    x = jnp.pad(x, ((0, 0), (1, 1), (1, 1), (0, 0)), "edge")
    x = (x[:, :-2:2] + 2 * x[:, 1:-1:2] + x[:, 2::2]) / 4
    return (x[:, :, :-2:2] + 2 * x[:, :, 1:-1:2] + x[:, :, 2::2]) / 4


def _local_moments(f: Array, halvings: int) -> tuple[Array, Array]:
    """The mean and the deviation of f, over about 2^halvings samples along each side."""
    mean, square = f, jnp.square(f)
    for _ in range(halvings):
        mean, square = _shrink(mean), _shrink(square)
    return mean, jnp.sqrt(jnp.maximum(square - jnp.square(mean), 0) + 1e-6)


def local_wasserstein(f: Array, g: Array, halvings: int) -> Array:
    """The mean squared Wasserstein distance between Gaussians fitted locally to two features."""
    if halvings <= 0:
        return jnp.square(f - g).mean()
    (mean_f, deviation_f), (mean_g, deviation_g) = (_local_moments(v, halvings) for v in (f, g))
    return (jnp.square(mean_f - mean_g) + jnp.square(deviation_f - deviation_g)).mean()


def wasserstein(a: Array, b: Array) -> Array:
    """Wasserstein distortion with a pooling width of 8 pixels. Sides must be at least 64.

    It sums over the pixels, and over VGG-16's five stages on the images at 1/1, 1/2 and 1/4. Ballé,
    Versari, Dupont, Kim and Bauer, "Good, Cheap, and Fast: Overfitted Image Compression with
    Wasserstein Distortion".
    """
    total = local_wasserstein(a, b, _LOG2_POOLING)
    for scale in range(_IMAGE_SCALES):
        if scale:
            a, b = _shrink(a), _shrink(b)
        for stage, (f, g) in enumerate(zip(vgg.features(a), vgg.features(b), strict=True)):
            total += local_wasserstein(f, g, _LOG2_POOLING - scale - stage)
    return total
