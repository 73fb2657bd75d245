"""Differentiable stand-ins for rounding.

`keys` is one random key, or one per example, [B]. The latter makes results independent of how a
batch is split among devices.
"""

from __future__ import annotations

import typing
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lic_jax.entropy.distributions import Tensor
from lic_jax.entropy.rates import Numbers
from lic_jax.errors import LicError, unknown

# The names that settings take. A new quantizer gets one here, and its branch in `quantize`.
Quantizer = Literal["noise", "ste", "stochastic", "mixed"]
_PLATEAU = 0.2  # Lets an optimiser's latents jitter around an integer without effect.


def _uniform(keys: Array, like: Array) -> Array:
    """Noise in [0, 1), shaped like `like`."""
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
        rated = used = straight_through(y, pull)
    elif quantizer == "noise":
        rated = used = additive_noise(y, keys)
    elif quantizer == "stochastic":
        rated = used = stochastic_round(y, keys)
    elif quantizer == "mixed":
        rated, used = additive_noise(y, keys), straight_through(y, pull)
    else:
        typing.assert_never(quantizer)
    return rated, used


class AffineQuantized(NamedTuple):
    """A tensor on a uniform grid per image and channel: step * (index - zero)."""

    index: Tensor  # [B, h, w, C]
    step: Tensor  # [B, 1, 1, C], like `zero`.
    zero: Tensor


def affine_quantize(y: Tensor, bits: Numbers, offset: Numbers) -> AffineQuantized:
    """Spans each channel's range, and zero, with 2^bits levels. Also takes NumPy arrays.

    An `offset` of 1/2 rounds to nearest; a uniform one in [0, 1) rounds stochastically.
    """
    top = 2**bits - 1
    low = y.min(axis=(1, 2), keepdims=True).clip(None, 0)
    high = y.max(axis=(1, 2), keepdims=True).clip(0, None)
    step = ((high - low) / top).clip(1e-8, None)
    zero = (-low / step).round()
    index = ((y / step + offset) // 1 + zero).clip(0, top)
    return AffineQuantized(index, step, zero)


def round_to_bits(y: Array, bits: int | Array, keys: Array | None) -> Array:
    """Stochastic rounding to 2^bits levels, with a straight-through gradient."""
    index, step, zero = affine_quantize(y, bits, 0.5 if keys is None else _uniform(keys, y))
    return with_identity_gradient(y, step * (index - zero))
