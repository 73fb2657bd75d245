"""Likelihoods in JAX: their functions, their floor, and their bits."""

from __future__ import annotations

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array

from lic_jax.nn.prior import LIKELIHOOD_FLOOR, FactorizedPrior


@functools.partial(jax.custom_vjp, nondiff_argnums=(1,))
def bound(x: Array, floor: float) -> Array:
    """max(x, floor), whose gradient also passes below the floor if descent would raise x."""
    return jnp.maximum(x, floor)


def _bound_forward(x: Array, floor: float) -> tuple[Array, Array]:
    return jnp.maximum(x, floor), x


def _bound_backward(floor: float, x: Array, gradient: Array) -> tuple[Array]:
    return (jnp.where((x >= floor) | (gradient < 0), gradient, 0),)


bound.defvjp(_bound_forward, _bound_backward)


@dataclasses.dataclass(frozen=True)
class Maths:
    """What a `Distribution` computes with: JAX's functions, and the model's learned prior."""

    prior: FactorizedPrior | None = None

    bound = staticmethod(bound)
    clip = staticmethod(jnp.clip)
    erfc = staticmethod(jax.lax.erfc)
    exp = staticmethod(jnp.exp)
    sigmoid = staticmethod(jax.nn.sigmoid)
    softmax = staticmethod(jax.nn.softmax)


def bits(likelihood: Array) -> Array:
    """The code length of each likelihood, which counts as at least LIKELIHOOD_FLOOR."""
    return -jnp.log2(bound(likelihood, LIKELIHOOD_FLOOR))
