"""The JAX functions that a `Distribution` computes its likelihood with."""

from __future__ import annotations

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from lic_jax.nn.bound import bound
from lic_jax.nn.prior import FactorizedPrior

LIKELIHOOD_FLOOR = 1e-9


@dataclasses.dataclass(frozen=True)
class Maths:
    prior: FactorizedPrior | None = None

    bound = staticmethod(bound)
    clip = staticmethod(jnp.clip)
    erfc = staticmethod(jax.lax.erfc)
    exp = staticmethod(jnp.exp)
    sigmoid = staticmethod(jax.nn.sigmoid)
    softmax = staticmethod(jax.nn.softmax)


def bits(likelihood: Array) -> Array:
    return -jnp.log2(bound(likelihood, LIKELIHOOD_FLOOR))
