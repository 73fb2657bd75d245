"""Between the two layouts: networks take [B, H, W, C], and all else runs faster on [C, B, H, W]."""

from __future__ import annotations

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array

from lic_jax.nn import initializers


def to_planes(x: Array) -> Array:
    """From [B, H, W, C] to [C, B, H, W].

    It is a product: on a CPU, XLA fuses a transpose into loops that it then cannot vectorize.
    """
    flat, eye = x.reshape(-1, x.shape[-1]), np.eye(x.shape[-1], dtype=np.float32)
    return jnp.einsum("io,ni->on", eye, flat, precision="highest").reshape(-1, *x.shape[:3])


def from_planes(*parts: Array) -> Array:
    """Joins parts [C, B, H, W] along their channels, to [B, H, W, C]."""
    x = jnp.concatenate(parts)
    flat, eye = x.reshape(len(x), -1), np.eye(len(x), dtype=np.float32)
    return jnp.einsum("in,io->no", flat, eye, precision="highest").reshape(*x.shape[1:], -1)


def magnitude(x: Array) -> Array:
    """log2(1 + |x|)."""
    return jnp.log2(1 + jnp.abs(x))


def signed(x: Array) -> Array:
    """sign(x) magnitude(x), with a slope at zero too."""
    return jnp.where(x < 0, -1, 1) * jnp.log2(1 + jnp.where(x < 0, -x, x))


class DenseToPlanes(nn.Module):
    """A 1x1 convolution from [B, H, W, C] to float32 planes, which starts near zero."""

    features: int

    @nn.compact
    def __call__(self, x: Array) -> Array:
        start = initializers.uniform(0.1 / x.shape[-1] ** 0.5)
        kernel = self.param("kernel", start, (1, 1, x.shape[-1], self.features))
        bias = self.param("bias", initializers.zeros, (self.features,))
        out = jnp.einsum("io,ni->on", kernel[0, 0].astype(x.dtype), x.reshape(-1, x.shape[-1]))
        return (out + bias[:, None]).reshape(self.features, *x.shape[:3])
