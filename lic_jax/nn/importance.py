"""The channel mask.

Mentzer et al., "Conditional Probability Models for Deep Image Compression".
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from lic_jax.entropy.distributions import Tensor


def channel_mask(t: Tensor, channels: int) -> Tensor:
    """Expands t [..., 1] to a mask [..., channels] in [0, 1]; low channels survive longest.

    NumPy in gives NumPy out, so that coding compiles nothing for an image's own size.
    """
    xp = jnp if isinstance(t, jax.Array) else np
    sigmoid = 0.5 + 0.5 * xp.tanh(t / 2)
    return xp.clip(channels * sigmoid - xp.arange(channels, dtype=t.dtype), 0, 1)
