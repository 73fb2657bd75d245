"""Residual, attention and resampling blocks.

Cheng, Sun, Takeuchi and Katto, "Learned Image Compression with Discretized Gaussian Mixture
Likelihoods and Attention Modules".
"""

from __future__ import annotations

import dataclasses
from typing import Any

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from lic_jax.nn import extent
from lic_jax.nn.conv import Conv, Style, Styled, SubpixelConv, TransposedConv
from lic_jax.nn.gdn import GDN

BlockOutput = Any  # An `Array`, or for some blocks a tuple of them.


def join(*parts: Array) -> Array:
    """Concatenates channels."""
    return jnp.concatenate(parts, axis=-1)


class Block(Styled):
    """The base of a new block, which defines `forward` and is rematerialised as a whole."""

    @nn.compact
    def __call__(self, x: Array) -> BlockOutput:
        def run(block: Block, x: Array) -> BlockOutput:
            # Inner blocks are already covered, and would be recomputed twice.
            return block.forward(x, dataclasses.replace(block.style, remat=False))

        return (nn.remat(run) if self.style.remat else run)(self, x)

    def forward(self, x: Array, style: Style) -> BlockOutput:
        """The block's layers, written as in a compact method. Pass `style` on to them."""
        raise NotImplementedError


class Residual(Block):
    """x + f(x) on [B, H, W, C], f being two 3x3 convolutions, each followed by a leaky ReLU."""

    def forward(self, x: Array, style: Style) -> Array:
        f = x
        for _ in range(2):
            f = style.leaky(Conv(3, x.shape[-1], style=style)(f))
        return x + f


class Bottleneck(Block):
    """x + f(x) on [B, H, W, C], f being a size x size convolution at half the channels."""

    size: int = 3

    def forward(self, x: Array, style: Style) -> Array:
        half = max(x.shape[-1] // 2, 1)
        f = nn.relu(Conv(1, half, style=style)(x))
        f = nn.relu(Conv(self.size, half, style=style)(f))
        return x + Conv(1, x.shape[-1], style=style)(f)


class Attention(Block):
    """x + T(x) sigmoid(G(x)) on [B, H, W, C], with three bottlenecks in each of T and G."""

    rectify: bool = False  # A ReLU after each bottleneck, as in CompressAI.

    def forward(self, x: Array, style: Style) -> Array:
        def branch(v: Array) -> Array:
            for _ in range(3):
                v = Bottleneck(style=style)(v)
                v = nn.relu(v) if self.rectify else v
            return v

        trunk, gate = branch(x), branch(x)
        return x + trunk * nn.sigmoid(Conv(1, x.shape[-1], style=style)(gate))


class Down(Block):
    """[B, H, W, C] to [B, H / 2, W / 2, features]: a residual block with GDN."""

    features: int

    def forward(self, x: Array, style: Style) -> Array:
        f = style.leaky(Conv(3, self.features, 2, style=style)(x))
        f = GDN()(Conv(3, self.features, style=style)(f))
        return f + Conv(1, self.features, 2, style=style)(x)


class Up(Block):
    """[B, H, W, C] to [B, 2 H, 2 W, features]: a residual block with inverse GDN."""

    features: int
    shortcut_size: int = 1

    def forward(self, x: Array, style: Style) -> Array:
        f = style.leaky(SubpixelConv(3, self.features, style=style)(x))
        f = GDN(inverse=True)(Conv(3, self.features, style=style)(f))
        return f + SubpixelConv(self.shortcut_size, self.features, style=style)(x)


class AnalysisStage(Block):
    """[B, H, W, C] to [B, H / stride, W / stride, features]: a 5x5 convolution, then GDN."""

    features: int
    stride: int = 2

    def forward(self, x: Array, style: Style) -> Array:
        return GDN()(Conv(5, self.features, self.stride, style=style)(x))


class SynthesisStage(Block):
    """[B, H, W, C] to [B, 2 H, 2 W, features]: a 5x5 transposed convolution, then inverse GDN."""

    features: int

    def forward(self, x: Array, style: Style) -> Array:
        return GDN(inverse=True)(TransposedConv(5, self.features, style=style)(x))


class SqueezeExcite(Block):
    """Weights [B, 1, 1, features] in (0, 1), from the spatial mean of x.

    They are float32, since their gradient is a sum over all positions.
    """

    features: int

    def forward(self, x: Array, style: Style) -> Array:
        # At least as many units as at the published width: fewer could all start dead.
        f = nn.relu(Conv(1, max(x.shape[-1] // 16, 8), style=style)(extent.mean(x)))
        return nn.sigmoid(Conv(1, self.features, style=style)(f).astype(jnp.float32))
