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
from lic_jax.nn.conv import Conv, Style, SubpixelConv, TransposedConv
from lic_jax.nn.gdn import GDN


def join(*parts: Array) -> Array:
    return jnp.concatenate(parts, axis=-1)


class Block(nn.Module):
    """The unit of rematerialisation. Subclasses define `forward`."""

    style: Style

    @nn.compact
    def __call__(self, x: Array) -> Any:
        def run(block: Block, x: Array) -> Any:
            # Inner blocks are already covered, and would be recomputed twice.
            return block.forward(x, dataclasses.replace(block.style, remat=False))

        return (nn.remat(run) if self.style.remat else run)(self, x)

    def forward(self, x: Array, style: Style) -> Any:
        raise NotImplementedError


class Residual(Block):
    """x + f(x), f being two 3x3 convolutions, each followed by a leaky ReLU."""

    def forward(self, x: Array, style: Style) -> Array:
        f = x
        for _ in range(2):
            f = style.leaky(Conv(style, 3, x.shape[-1])(f))
        return x + f


class Bottleneck(Block):
    size: int = 3

    def forward(self, x: Array, style: Style) -> Array:
        half = max(x.shape[-1] // 2, 1)
        f = nn.relu(Conv(style, 1, half)(x))
        f = nn.relu(Conv(style, self.size, half)(f))
        return x + Conv(style, 1, x.shape[-1])(f)


class Attention(Block):
    """x + T(x) sigmoid(G(x)), with three bottlenecks in each of T and G."""

    rectify: bool = False  # A ReLU after each bottleneck, as in CompressAI.

    def forward(self, x: Array, style: Style) -> Array:
        def branch(v: Array) -> Array:
            for _ in range(3):
                v = Bottleneck(style)(v)
                v = nn.relu(v) if self.rectify else v
            return v

        trunk, gate = branch(x), branch(x)
        return x + trunk * nn.sigmoid(Conv(style, 1, x.shape[-1])(gate))


class Down(Block):
    features: int

    def forward(self, x: Array, style: Style) -> Array:
        f = style.leaky(Conv(style, 3, self.features, 2)(x))
        f = GDN()(Conv(style, 3, self.features)(f))
        return f + Conv(style, 1, self.features, 2)(x)


class Up(Block):
    features: int
    shortcut_size: int = 1

    def forward(self, x: Array, style: Style) -> Array:
        f = style.leaky(SubpixelConv(style, 3, self.features)(x))
        f = GDN(inverse=True)(Conv(style, 3, self.features)(f))
        return f + SubpixelConv(style, self.shortcut_size, self.features)(x)


class AnalysisStage(Block):
    """A 5x5 convolution, then GDN."""

    features: int
    stride: int = 2

    def forward(self, x: Array, style: Style) -> Array:
        return GDN()(Conv(style, 5, self.features, self.stride)(x))


class SynthesisStage(Block):
    """A 5x5 transposed convolution, then inverse GDN."""

    features: int

    def forward(self, x: Array, style: Style) -> Array:
        return GDN(inverse=True)(TransposedConv(style, 5, self.features)(x))


class SqueezeExcite(Block):
    """Weights [B, 1, 1, features] in (0, 1), from the spatial mean of x.

    They are float32, since their gradient is a sum over all positions.
    """

    features: int

    def forward(self, x: Array, style: Style) -> Array:
        # At least as many units as at the published width: fewer could all start dead.
        f = nn.relu(Conv(style, 1, max(x.shape[-1] // 16, 8))(extent.mean(x)))
        return nn.sigmoid(Conv(style, 1, self.features)(f).astype(jnp.float32))
