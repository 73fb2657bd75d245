"""Generalized divisive normalization.

Ballé, Laparra and Simoncelli, "Density Modeling of Images Using a Generalized Normalization
Transformation".
"""

from __future__ import annotations

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lic_jax.nn import initializers
from lic_jax.nn.maths import bound

_PEDESTAL = 2.0**-36  # Keeps the gradient of the stored square roots alive at zero.


class GDN(nn.Module):
    """x_i / sqrt(beta_i + sum_j gamma_ji x_j^2) on [..., C]; the inverse multiplies."""

    inverse: bool = False
    first_gamma: float = 0.1  # On the diagonal, before training.

    @nn.compact
    def __call__(self, x: Array) -> Array:
        n = x.shape[-1]
        beta = self.param("beta", initializers.ones, (n,))
        start = initializers.constant(np.sqrt(self.first_gamma * np.eye(n) + _PEDESTAL))
        gamma = self.param("gamma", start, (n, n))
        beta = bound(beta, (1e-6 + _PEDESTAL) ** 0.5) ** 2 - _PEDESTAL
        gamma = bound(gamma, _PEDESTAL**0.5) ** 2 - _PEDESTAL
        flat = x.reshape(-1, n)
        norm = jnp.dot(flat * flat, gamma.astype(x.dtype))
        norm = (norm + beta).astype(x.dtype)
        return (flat * (jnp.sqrt(norm) if self.inverse else jax.lax.rsqrt(norm))).reshape(x.shape)
