"""Differentiable stand-ins for rounding.

`keys` is one random key, or one per example, [B]. The latter makes results independent of how a
batch is split among devices.
"""

from __future__ import annotations

import typing
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lic_jax.errors import LicError, unknown

Quantizer = Literal["noise", "ste", "stochastic", "mixed"]
_PLATEAU = 0.2  # Lets an optimiser's latents jitter around an integer without effect.


def _uniform(keys: Array, like: Array) -> Array:
    if not jnp.issubdtype(keys.dtype, jax.dtypes.prng_key):  # From `jax.random.PRNGKey`.
        keys = jax.random.wrap_key_data(keys)
    if keys.shape not in ((), like.shape[:1]):
        raise LicError(f"expected one key, or one per example of {like.shape}, got {keys.shape}")
    keys = keys.reshape(-1)
    # Drawn flat and kept apart: fused into a 4-D loop, the generator takes seconds to compile.
    flat = jax.vmap(lambda key: jax.random.uniform(key, (like.size // len(keys),)))(keys)
    return jax.lax.optimization_barrier(flat).reshape(like.shape)


def with_identity_gradient(y: Array, value: Array) -> Array:
    """`value`, with the gradient that y would have."""
    return jax.lax.stop_gradient(value) + (y - jax.lax.stop_gradient(y))


def additive_noise(y: Array, keys: Array) -> Array:
    """y plus noise that is uniform in [-1/2, 1/2). y has any shape."""
    return y + (_uniform(keys, y) - 0.5)


def straight_through(y: Array, pull: Array | float = 0.0) -> Array:
    """Rounds y - pull, of any shape, and passes gradients to y unchanged."""
    return with_identity_gradient(y, jnp.round(y - pull))


def stochastic_round(y: Array, keys: Array) -> Array:
    """floor(y + u) for uniform u: unbiased, with a straight-through gradient. y has any shape."""
    return with_identity_gradient(y, jnp.floor(y + _uniform(keys, y)))


def neighbours(y: Array) -> tuple[Array, Array]:
    """floor(y), and the share of the next integer: 0 or 1 near either, but with a slope of 1."""
    low = jnp.floor(y)
    share = ((y - low - _PLATEAU) / (1 - 2 * _PLATEAU)).clip(0, 1)
    return low, with_identity_gradient(y, share)


def quantize(
    y: Array, quantizer: Quantizer, keys: Array | None, pull: Array | float = 0.0
) -> tuple[Array, Array]:
    """Returns the values for the rate and those for the synthesis. Without keys, it rounds."""
    if quantizer not in typing.get_args(Quantizer):
        raise unknown("quantizer", quantizer, typing.get_args(Quantizer))
    if keys is None or quantizer == "ste":
        return (straight_through(y, pull),) * 2
    if quantizer == "mixed":
        return additive_noise(y, keys), straight_through(y, pull)
    return ({"noise": additive_noise, "stochastic": stochastic_round}[quantizer](y, keys),) * 2


class Levels(NamedTuple):
    """A tensor on a uniform grid per image and channel: step * (index - zero)."""

    index: Any
    step: Any
    zero: Any


def to_levels(y: Any, bits: Any, offset: Any) -> Levels:
    """Spans each channel's range, and zero, with 2^bits levels. Also takes NumPy arrays.

    An `offset` of 1/2 rounds to nearest; a uniform one in [0, 1) rounds stochastically.
    """
    top = 2**bits - 1
    low = y.min(axis=(1, 2), keepdims=True).clip(None, 0)
    high = y.max(axis=(1, 2), keepdims=True).clip(0, None)
    step = ((high - low) / top).clip(1e-8, None)
    zero = (-low / step).round()
    return Levels(((y / step + offset) // 1 + zero).clip(0, top), step, zero)


def round_to_bits(y: Array, bits: int | Array, keys: Array | None) -> Array:
    """Stochastic rounding to 2^bits levels, with a straight-through gradient."""
    index, step, zero = to_levels(y, bits, 0.5 if keys is None else _uniform(keys, y))
    return with_identity_gradient(y, step * (index - zero))
