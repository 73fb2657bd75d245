"""A floor that values can leave again."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
from jax import Array


@functools.partial(jax.custom_vjp, nondiff_argnums=(1,))
def bound(x: Array, floor: float) -> Array:
    """max(x, floor), whose gradient also passes below the floor if descent would raise x."""
    return jnp.maximum(x, floor)


def _forward(x: Array, floor: float) -> tuple[Array, Array]:
    return jnp.maximum(x, floor), x


def _backward(floor: float, x: Array, gradient: Array) -> tuple[Array]:
    return (jnp.where((x >= floor) | (gradient < 0), gradient, 0),)


bound.defvjp(_forward, _backward)
