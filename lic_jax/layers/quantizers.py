"""Differentiable stand-ins for rounding.

`keys` holds one random key per example, [B], so that results do not depend on how a batch is split
among devices.
"""

from __future__ import annotations

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

Quantizer = Literal["noise", "ste", "stochastic", "mixed"]


def _uniform(keys: Array, like: Array) -> Array:
    # Drawn flat and kept apart: fused into a 4-D loop, the generator takes seconds to compile.
    flat = jax.vmap(lambda key: jax.random.uniform(key, (like.size // len(like),)))(keys)
    return jax.lax.optimization_barrier(flat).reshape(like.shape)


def _with_identity_gradient(y: Array, value: Array) -> Array:
    return jax.lax.stop_gradient(value) + (y - jax.lax.stop_gradient(y))


def additive_noise(y: Array, keys: Array) -> Array:
    return y + (_uniform(keys, y) - 0.5)


def straight_through(y: Array, bias: float = 0.0) -> Array:
    """Rounds, after moving `bias` towards zero."""
    return _with_identity_gradient(y, jnp.round(y - bias * jnp.sign(y) if bias else y))


def stochastic_round(y: Array, keys: Array) -> Array:
    """floor(y + u): unbiased, with a straight-through gradient."""
    return _with_identity_gradient(y, jnp.floor(y + _uniform(keys, y)))


def annealed_round(y: Array, keys: Array, temperature: Array) -> Array:
    """A soft random choice of y's two neighbours, which becomes rounding as it cools."""
    low, u = jnp.floor(y), _uniform(keys, y).clip(1e-6, 1 - 1e-6)
    part = (y - low).clip(1e-4, 1 - 1e-4)
    # This is atanh(part) - atanh(1 - part), and then logistic noise.
    logit = jnp.log((1 + part) * part / ((1 - part) * (2 - part))) / 2
    return low + jax.nn.sigmoid((logit / temperature + jnp.log(u / (1 - u))) / temperature)


def quantize(
    y: Array, quantizer: Quantizer, keys: Array | None, bias: float = 0.0
) -> tuple[Array, Array]:
    """Returns the values for the rate and those for the synthesis. Without keys, it rounds."""
    if keys is None or quantizer == "ste":
        return (straight_through(y, bias),) * 2
    if quantizer == "mixed":
        return additive_noise(y, keys), straight_through(y, bias)
    return ({"noise": additive_noise, "stochastic": stochastic_round}[quantizer](y, keys),) * 2


class Levels(NamedTuple):
    """A tensor on a uniform grid per image and channel: step * (index - zero)."""

    index: Any
    step: Any
    zero: Any


def to_levels(y: Any, bits: int, offset: Any) -> Levels:
    """Spans each channel's range, and zero, with 2^bits levels. Also takes NumPy arrays.

    An `offset` of 1/2 rounds to nearest; a uniform one in [0, 1) rounds stochastically.
    """
    top = 2**bits - 1
    low = y.min(axis=(1, 2), keepdims=True).clip(None, 0)
    high = y.max(axis=(1, 2), keepdims=True).clip(0, None)
    step = ((high - low) / top).clip(1e-8, None)
    zero = (-low / step).round()
    return Levels(((y / step + offset) // 1 + zero).clip(0, top), step, zero)


def round_to_bits(y: Array, bits: int, keys: Array | None) -> Array:
    """Stochastic rounding to 2^bits levels, with a straight-through gradient."""
    index, step, zero = to_levels(y, bits, 0.5 if keys is None else _uniform(keys, y))
    return _with_identity_gradient(y, step * (index - zero))
