"""Cheng, Sun, Takeuchi and Katto, "Learned Image Compression with Discretized Gaussian Mixture
Likelihoods and Attention Modules", in the shape that CompressAI gives it: with one Gaussian."""

from __future__ import annotations

import dataclasses

import flax.linen as nn
from jax import Array

from lic_jax.entropy import networks
from lic_jax.entropy.schedules import MeanScale
from lic_jax.methods import recipe
from lic_jax.methods.autoencoder import Features
from lic_jax.methods.base import Preset
from lic_jax.methods.coded import EntropyCoded
from lic_jax.methods.mbt2018 import BASELINE_RECIPE, BASELINE_STYLE, BaselineConfig
from lic_jax.nn.blocks import Attention, Down, Residual, Up
from lic_jax.nn.conv import Conv, Style, SubpixelConv


@dataclasses.dataclass(frozen=True)
class Cheng2020Config(BaselineConfig):
    """The defaults are CompressAI's cheng2020-attn for the lower qualities."""

    attention: bool = True  # Without it, this is CompressAI's cheng2020-anchor.


def _attend(f: Array, config: Cheng2020Config, style: Style) -> Array:
    return Attention(rectify=True, style=style)(f) if config.attention else f


class Encoder(nn.Module):
    """Images to y [B, H / 16, W / 16, N], by residual blocks and attention."""

    config: Cheng2020Config
    style: Style

    @nn.compact
    def __call__(self, f: Array) -> Features:
        config, style = self.config, self.style
        for scale in (2, 4, 8):
            f = Down(config.width(scale), style=style)(f)
            f = Residual(style=style)(_attend(f, config, style) if scale == 4 else f)
        return Features(_attend(Conv(3, config.width(16), 2, style=style)(f), config, style))


class Decoder(nn.Module):
    """The mirror image of `Encoder`."""

    config: Cheng2020Config
    style: Style

    @nn.compact
    def __call__(self, f: Array) -> Array:
        config, style = self.config, self.style
        f = Residual(style=style)(_attend(f, config, style))
        for scale in (8, 4, 2):
            f = Up(config.width(scale), shortcut_size=3, style=style)(f)
            f = Residual(style=style)(_attend(f, config, style) if scale == 4 else f)
        return SubpixelConv(3, 3, style=style)(f)


class Cheng2020(EntropyCoded):
    """Deeper transforms around the entropy model of `mbt2018`."""

    config: Cheng2020Config

    Config = Cheng2020Config
    halo = 128
    fixed_tiles = True
    base_style = BASELINE_STYLE

    @classmethod
    def preset(cls, size: str, distortion: str, lmbda: float) -> Preset:
        if size == "paper":
            wide = lmbda >= (16 if distortion == "ms_ssim" else 0.013)
            return {**BASELINE_RECIPE, "channels": 192 if wide else 128}
        if size == "small":
            return {**recipe.SMALL_AIDED, "widths": (8, 16, 32, 48, 128), "channels": 48}
        return {**recipe.TINY, "channels": 8}

    @property
    def schedule(self) -> MeanScale:
        n, m = self.config.channels, self.latent_channels
        synthesis = networks.hyper_synthesis(n, 2 * m, "subpixel")
        return MeanScale(m, self.config.prior, networks.hyper_analysis(n), synthesis, context=True)

    @nn.nowrap
    def transforms(self) -> tuple[nn.Module, nn.Module]:
        return Encoder(self.config, self.style), Decoder(self.config, self.style)
