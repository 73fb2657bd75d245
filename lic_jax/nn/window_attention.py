"""Self-attention within windows.

After Liu et al., "Swin Transformer: Hierarchical Vision Transformer using Shifted Windows".
"""

from __future__ import annotations

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array

from lic_jax.errors import LicError
from lic_jax.nn import extent, initializers
from lic_jax.nn.blocks import Block
from lic_jax.nn.conv import Conv, Style


class WindowAttention(Block):
    """A transformer block on [B, H, W, C] of any size, which starts as the identity.

    Positions attend to those in the same window, with a learned bias for each relative position.
    """

    window: int = 8
    heads: int = 4
    shifted: bool = False  # By half a window. Alternate it, so that neighbouring windows meet.

    def forward(self, x: Array, style: Style) -> Array:
        channels, starts_at_zero = x.shape[-1], Style(gain=0)
        if channels % self.heads:
            raise LicError(f"{self.heads} heads do not divide {channels} channels")
        projected = Conv(1, 3 * channels, style=style)(nn.LayerNorm(dtype=x.dtype)(x))
        x = x + Conv(1, channels, style=starts_at_zero)(self._attend(projected))
        hidden = nn.gelu(Conv(1, 2 * channels, style=style)(nn.LayerNorm(dtype=x.dtype)(x)))
        return x + Conv(1, channels, style=starts_at_zero)(hidden)

    def _attend(self, projected: Array) -> Array:
        """From the joined queries, keys and values [B, H, W, 3 C] to [B, H, W, C]."""
        batch, height, width, _ = projected.shape
        side = self.window
        start = side // 2 if self.shifted else 0
        padding = [(start, -(start + size) % side) for size in (height, width)]
        rows, columns = (-(-(start + size) // side) for size in (height, width))

        def in_windows(v: Array) -> Array:
            """From [B, H, W, C] to [windows, positions in a window, C]."""
            padded = jnp.pad(v, [(0, 0), *padding, (0, 0)])
            grid = padded.reshape(-1, side, columns, side, v.shape[3])
            return grid.swapaxes(1, 2).reshape(-1, side**2, v.shape[3])

        query, key, value = (
            part.reshape(*part.shape[:2], self.heads, -1)
            for part in jnp.split(in_windows(projected), 3, axis=-1)
        )
        is_real = in_windows(extent.mask(jnp.ones((batch, height, width, 1)))) > 0
        biases = self.param("biases", initializers.zeros, (self.heads, 2 * side - 1, 2 * side - 1))
        # For each pair of positions in a window, their distance as an index of the biases.
        down, across = (
            np.subtract.outer(v, v) + side - 1 for v in divmod(np.arange(side**2), side)
        )
        attended = nn.dot_product_attention(
            query,
            key,
            value,
            biases[:, down, across],
            is_real[:, None, None, :, 0],
            dtype=key.dtype,
        )
        grid = attended.reshape(batch * rows, columns, side, side, -1).swapaxes(1, 2)
        whole = grid.reshape(batch, rows * side, columns * side, -1)
        return whole[:, start : start + height, start : start + width]
