"""Fu, Liang, Liang, Li, Zhang and Han, "Asymmetric Learned Image Compression with Multi-Scale
Residual Block, Importance Map, and Post-Quantization Filtering"."""

from __future__ import annotations

import dataclasses
from typing import Literal

import flax.linen as nn
from jax import Array

from lic_jax.entropy.schedules import ContextMixture
from lic_jax.methods import losses, recipe
from lic_jax.methods.autoencoder import Features
from lic_jax.methods.base import Output, Preset
from lic_jax.methods.coded import CodedConfig, EntropyCoded
from lic_jax.methods.fields import Step, Width
from lic_jax.nn.asymmetric import MultiScale, PostQuantizationFilter, importance_map
from lic_jax.nn.blocks import Attention, Down, Up
from lic_jax.nn.conv import Conv, Style, SubpixelConv
from lic_jax.nn.importance import channel_mask


@dataclasses.dataclass(frozen=True)
class AsymmetricConfig(CodedConfig):
    """The defaults are the paper's. The other choices are its ablations."""

    head_channels: Width = 640  # Of the layers that predict the mixture.
    encoder_msrbs: Literal[3, 1, 0] = 3
    decoder_msrbs: Literal[1, 3, 0] = 1
    block: Literal["msrb", "crb", "msrb_original"] = "msrb"
    importance: Literal["network", "first_channel", "none"] = "network"
    pqf: bool = True  # The post-quantization filter.
    pqf_steps: Step = 20_000  # How long the filter has a loss of its own.
    attention: bool = True
    skip_zero_channels: bool = True
    masked_shortcut: bool = True  # With `shortcuts`: see `shortcuts.AsymmetricShortcuts`.

    coding_only = ("skip_zero_channels",)
    training_only = (*CodedConfig.training_only, "pqf_steps")


def _has_msrb(count: int, scale: int) -> bool:
    return count == 3 or (count == 1 and scale == 4)


class Encoder(nn.Module):
    """Images to y [B, H / 16, W / 16, M] and its importance map."""

    config: AsymmetricConfig
    style: Style
    importance_bias: float = 0.0  # Added before the map's tanh.

    @nn.compact
    def __call__(self, f: Array) -> Features:
        config, style, m = self.config, self.style, self.config.width(16)
        for scale in (2, 4, 8):
            f = Down(config.width(scale), style=style)(f)
            if config.attention and scale == 4:
                f = Attention(style=style)(f)
            if _has_msrb(config.encoder_msrbs, scale):
                f = MultiScale(config.block, style=style)(f)
        y = Conv(3, m, 2, use_bias=False, style=style)(f)
        if config.attention:
            y = Attention(style=style)(y)
        if config.importance == "none":
            return Features(y)
        if config.importance == "first_channel":
            return Features(y, channel_mask(y[..., :1], m))
        return Features(y, importance_map(f, m, style, self.importance_bias))


class Decoder(nn.Module):
    """Latents to images, with fewer multi-scale blocks than the encoder."""

    config: AsymmetricConfig
    style: Style

    @nn.compact
    def __call__(self, f: Array) -> Array:
        config, style = self.config, self.style
        if config.attention:
            f = Attention(style=style)(f)
        for scale in (8, 4, 2):
            f = Up(config.width(scale), style=style)(f)
            if config.attention and scale == 4:
                f = Attention(style=style)(f)
            if _has_msrb(config.decoder_msrbs, scale):
                f = MultiScale(config.block, style=style)(f)
        return SubpixelConv(3, 3, style=style)(f)


# `dual_branch` is trained the same way.
PAPER_RECIPE: Preset = {"crop_size": 384, "rotate": True, "min_scale": 0.5}


class Asymmetric(EntropyCoded):
    """A heavy encoder with an importance map, a mixture context, a filter and a light decoder."""

    config: AsymmetricConfig

    Config = AsymmetricConfig
    halo = 64
    fixed_tiles = True
    base_style = Style(gain=1 / 3)

    @classmethod
    def preset(cls, size: str, distortion: str, lmbda: float) -> Preset:
        if size == "paper":
            wide = lmbda >= (80 if distortion == "ms_ssim" else 0.015)
            return {**PAPER_RECIPE, "channels": 256 if wide else 128}
        if size == "small":
            return {
                **recipe.SMALL_AIDED,
                "widths": (8, 16, 32, 64, 160),
                "channels": 64,
                "head_channels": 192,
                "pqf_steps": 30,
            }
        return {**recipe.TINY, "channels": 8, "head_channels": 16, "pqf_steps": 2}

    @property
    def schedule(self) -> ContextMixture:
        c = self.config
        return ContextMixture(
            self.latent_channels, c.channels, c.head_channels, c.skip_zero_channels
        )

    @nn.nowrap
    def transforms(self) -> tuple[nn.Module, nn.Module]:
        return Encoder(self.config, self.style), Decoder(self.config, self.style)

    def setup(self) -> None:
        super().setup()
        self.pqf = PostQuantizationFilter()

    def synthesize(self, y_hat: Array) -> Array:
        return super().synthesize(self.pqf(y_hat) if self.config.pqf else y_hat)

    def loss(
        self, x: Array, keys: Array | None, lmbda: Array, clock: Array, phase: int
    ) -> tuple[Array, Output]:
        loss, out = super().loss(x, keys, lmbda, clock, phase)
        if self.config.pqf:
            loss += (clock < self.config.pqf_steps) * losses.mse(self.pqf(out.y_hat), out.y)
        return loss, out
