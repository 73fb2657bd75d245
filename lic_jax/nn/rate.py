"""The rate that a variable-rate model is run at, and the gains that follow it.

The gains are after Cui et al., "Asymmetric Gained Deep Image Compression With Continuous Rate
Adaptation".
"""

from __future__ import annotations

import contextlib
import contextvars
from collections.abc import Iterator

import flax.linen as nn
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from lic_jax.entropy import rates
from lic_jax.errors import LicError
from lic_jax.nn import initializers

_position: contextvars.ContextVar[ArrayLike | None] = contextvars.ContextVar("rate", default=0.5)
# Logarithms are stored divided by this, so that an optimiser's steps move them fast enough.
LOG_UNIT = 4.0


@contextlib.contextmanager
def at_rate(position: ArrayLike | None) -> Iterator[None]:
    """What runs or is traced in here has this `current_rate`: one number, or one per example.

    None makes reading it an error.
    """
    token = _position.set(position)
    try:
        yield
    finally:
        _position.reset(token)


def current_rate() -> Array:
    """[B, 1, 1, 1] or [1, 1, 1, 1]: 0 at a range's lowest λ, 1 at its highest, and else 0.5."""
    if (position := _position.get()) is None:
        raise LicError("only the encoder and the decoder can read the rate, not an entropy network")
    return jnp.asarray(position, jnp.float32).reshape(-1, 1, 1, 1)


def band_centre() -> Array:
    """Like `current_rate`, but the middle of its band: all that the prior's tables can follow."""
    band = jnp.minimum(jnp.floor(current_rate() * rates.RATE_BANDS), rates.RATE_BANDS - 1)
    return (band + 0.5) / rates.RATE_BANDS


class LogGain(nn.Module):
    """For each channel, a learned quadratic in the rate's position [B, 1, 1, 1]: [B, 1, 1, C].

    It starts as a line through 0 at the middle, which rises by `rise` over the range.
    """

    channels: int
    rise: float

    @nn.compact
    def __call__(self, position: Array) -> Array:
        level, slope, bend = LOG_UNIT * self.param("terms", initializers.zeros, (3, self.channels))
        offset = position - 0.5
        return level + (slope + self.rise) * offset + bend * offset**2


class Gains(nn.Module):
    """Factors on the channels of one latent, before it is quantized and after."""

    channels: int
    rise: float  # Of the logarithm over the range, at the start of training.

    def setup(self) -> None:
        self.shared = LogGain(self.channels, self.rise)
        self.correction = LogGain(self.channels, 0.0)

    def before(self) -> Array:
        """The factors [B, 1, 1, C] on the analysis's output, at the current rate."""
        return jnp.exp(self.shared(current_rate()))

    def after(self) -> Array:
        """The factors [B, 1, 1, C] on the synthesis's input, at first the inverse of `before`."""
        return jnp.exp(self.correction(current_rate()) - self.shared(current_rate()))
