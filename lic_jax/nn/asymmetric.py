"""The blocks that the `asymmetric` paper introduces. Its module in `methods` cites it."""

from __future__ import annotations

from typing import Literal

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array

from lic_jax.nn import extent, initializers
from lic_jax.nn.blocks import Block, Bottleneck, Residual, join
from lic_jax.nn.conv import Conv, Style
from lic_jax.nn.gdn import GDN
from lic_jax.nn.resample import shifts


class MultiScale(Block):
    """The multi-scale residual block (MSRB) on [B, H, W, C]: 3x3 and 5x5 branches that cross."""

    kind: Literal["msrb", "crb", "msrb_original"] = "msrb"  # Or one that the paper compares with.

    def forward(self, x: Array, style: Style) -> Array:
        n = x.shape[-1]
        if self.kind == "crb":
            return x + Residual(style=style)(Residual(style=style)(x))
        if self.kind == "msrb_original":
            f = x
            for width in (n, 2 * n):
                f = join(*(nn.relu(Conv(size, width, style=style)(f)) for size in (3, 5)))
            return x + Conv(1, n, style=style)(f)
        # Flax numbers layers as they are made, so stored weights fix the order of these lines.
        narrow, wide = Bottleneck(3, style=style)(x), Bottleneck(5, style=style)(x)
        for_narrow = GDN()(Conv(1, n, style=style)(join(narrow, wide)))
        for_wide = GDN()(Conv(1, n, style=style)(join(wide, narrow)))
        narrow, wide = Bottleneck(3, style=style)(for_narrow), Bottleneck(5, style=style)(for_wide)
        return x + Conv(1, n, style=style)(join(narrow, wide))


def importance_map(f: Array, features: int, style: Style, offset: float = 0.0) -> Array:
    """The layers of `ImportanceNetwork`, inside another module's compact method."""
    deep = shallow = GDN()(Conv(3, features, 2, style=style)(f))
    for _ in range(3):
        deep = Bottleneck(style=style)(deep)
    return nn.soft_sign(jnp.tanh(shallow + deep + offset))


class ImportanceNetwork(Block):
    """[B, H, W, C] to a map [B, H / 2, W / 2, features] in (-1/2, 1/2), to multiply latents by."""

    features: int

    def forward(self, x: Array, style: Style) -> Array:
        return importance_map(x, self.features, style)


class PostQuantizationFilter(nn.Module):
    """One 3x3 filter per channel of [B, H, W, C], which starts as the identity."""

    @nn.compact
    def __call__(self, y: Array) -> Array:
        n = y.shape[-1]
        identity = np.pad([[1]], 1)[..., None]
        taps = self.param("taps", initializers.constant(identity), (3, 3, n))
        out = self.param("bias", initializers.zeros, (n,))
        for i, row in enumerate(shifts(extent.mask(y), 3, axis=1)):
            for j, shifted in enumerate(shifts(row, 3, axis=2)):
                out = out + taps[i, j] * shifted
        return out
