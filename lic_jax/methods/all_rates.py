"""One model for all rates, with no rate input.

bpp + λ D(x) is bpp + D(sqrt(λ) x), so a higher rate is the same codec on a picture of higher
contrast.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from lic_jax.entropy import contrast
from lic_jax.entropy.rates import Numbers
from lic_jax.methods.base import Output, Preset, Rate

AUGMENTATION: Preset = {
    "min_scale": 0.6,
    "max_scale": 1.6,
    "color_jitter": 0.25,
    "synthetic": 0.04,
}


class ByContrast:
    """Mixed into a method whose rate setting is the picture's contrast."""

    fixed_loss: ClassVar[str] = (
        "it trains on MSE at all rates at once, and one model serves them through --quality"
    )

    def rate(self, setting: Numbers) -> Rate:
        """See `Method.rate`."""
        return Rate(contrast.of(setting))

    def lmbda_at(self, setting: int, trained: float | None) -> float | None:
        """The λ of a rate setting."""
        return contrast.lmbda(setting)


def loss(
    x: Array, keys: Array | None, code: Callable[[Array], tuple[Output, Array]]
) -> tuple[Array, Output]:
    """Each example gets a random rate, or without keys four. `code` also gives each one's bpp."""
    if keys is None:
        shares, x = jnp.linspace(0.1, 0.85, 4).repeat(len(x)), jnp.tile(x, (4, 1, 1, 1))
    else:
        shares = jax.vmap(jax.random.uniform)(keys)
    factors = contrast.of(1 + shares * (len(contrast.SETTINGS) - 1))
    stretch = factors[:, None, None, None]
    out, bpp = code(0.5 + (x - 0.5) * stretch)
    x_hat = 0.5 + (out.x_hat - 0.5) / stretch
    error = 255**2 * jnp.square((x_hat - x) * stretch).mean(axis=(1, 2, 3))
    # The rate grows about as the contrast, so this makes a percent count alike at every rate.
    cost = (bpp + contrast.LMBDA * error) / factors
    # The gradient is that of log(1 + cost), so that the hardest crops don't drown the others.
    fixed = jax.lax.stop_gradient(cost)
    total = (fixed + (cost - fixed) / (1 + fixed)).mean()
    shown = slice(len(x) // 4, len(x) // 2) if keys is None else slice(None)
    x_hat, y, y_hat, bpp = jax.tree.map(lambda v: v[shown], (x_hat, out.y, out.y_hat, bpp))
    return total, Output(x_hat, y, y_hat, bpp.mean())
