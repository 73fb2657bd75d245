"""The learned density of values that have no context."""

from __future__ import annotations

import itertools
import math

import flax.linen as nn
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from lic_jax.nn import initializers, rate

LIKELIHOOD_FLOOR = 1e-9


class FactorizedPrior(nn.Module):
    """One learned density per channel, through a small monotone network for its CDF's logit.

    Ballé, Minnen, Singh, Hwang and Johnston, "Variational Image Compression with a Scale
    Hyperprior".
    """

    channels: int
    depth: int = 3  # Hidden layers, each three wide.
    has_medians: bool = False  # Rounds around stored offsets, as imported models do.
    # Above 0, the density widens with the rate. This is the `rise` of its log width.
    rise: float = 0.0

    def setup(self) -> None:
        widths = (1, *[3] * self.depth, 1)
        shrink = 10 ** (1 / (self.depth + 1))  # The density starts about 10 wide.
        zeros, layers = initializers.zeros, []
        for i, (fan_in, fan_out) in enumerate(itertools.pairwise(widths)):
            start = initializers.constant(math.log(math.expm1(1 / (shrink * fan_out))))
            shape = (fan_out, self.channels)
            matrix = self.param(f"matrix_{i}", start, (fan_in, *shape))
            bias = self.param(f"bias_{i}", initializers.uniform(0.5), shape)
            factor = self.param(f"factor_{i}", zeros, shape) if i < self.depth else None
            layers.append((matrix, bias, factor))
        self.layers = layers
        self.medians = self.param("medians", zeros, (self.channels,)) if self.has_medians else 0.0
        self.width = rate.LogGain(self.channels, self.rise) if self.rise else None

    def centre(self) -> Array | float:
        """What each channel is rounded around."""
        return self.medians

    def stretch(self) -> Array:
        """[B, 1, 1, C]: how much wider the density is in the current band of rates."""
        assert self.width
        return jnp.exp(self.width(rate.band_centre()))

    def logits(self, value: Array) -> Array:
        """The logit of the CDF at value [..., C], which with `rise` is [..., B, h, w, C]."""
        value = value / self.stretch() if self.rise else value
        v = value.reshape(-1, 1, value.shape[-1])  # jaxlib 0.10.2 crashes on tensors of 7 axes.
        for matrix, bias, factor in self.layers:
            v = sum((row * v[:, i, None] for i, row in enumerate(nn.softplus(matrix))), bias)
            if factor is not None:
                v += jnp.tanh(factor) * jnp.tanh(v)
        return v.reshape(*value.shape[:-1], -1)

    def __call__(self, value: Array) -> Array:
        """The mass of the unit-wide bin around each value [..., C]."""
        lower, upper = self.logits(jnp.stack([value - 0.5, value + 0.5]))
        # The difference of two sigmoids, as a product that is precise in both tails. Mirroring one
        # tail would not do: at the median, XLA's copies of that choice can disagree.
        mass = nn.sigmoid(upper) * nn.sigmoid(-lower) * jnp.abs(jnp.expm1(lower - upper))
        # Under the floor the mass's gradient vanishes, and a channel that strays there would never
        # return. So there it gets the gradient of its logarithm, which is about the nearer logit.
        log_mass = jnp.minimum(upper, -lower)
        pull = LIKELIHOOD_FLOOR * (log_mass - stop_gradient(log_mass))
        return jnp.where(mass < LIKELIHOOD_FLOOR, stop_gradient(mass) + pull, mass)
