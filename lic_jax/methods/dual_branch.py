"""Fu, Liang, Liang, Fang, Zhang and Han, "Learned Image Compression with Dual-Branch Encoder and
Conditional Information Coding"."""

from __future__ import annotations

import dataclasses
from typing import Annotated

import flax.linen as nn
from jax import Array

from lic_jax.entropy.networks import Layer, Network
from lic_jax.entropy.schedules import ChannelSlices
from lic_jax.errors import LicError
from lic_jax.methods import recipe
from lic_jax.methods.asymmetric import PAPER_RECIPE
from lic_jax.methods.autoencoder import Features
from lic_jax.methods.base import Preset
from lic_jax.methods.coded import CodedConfig, EntropyCoded
from lic_jax.methods.fields import Between, Width
from lic_jax.nn.blocks import Attention, Bottleneck, Residual, join
from lic_jax.nn.conv import Conv, Style, TransposedConv
from lic_jax.nn.quantizers import Quantizer


@dataclasses.dataclass(frozen=True)
class DualBranchConfig(CodedConfig):
    """The defaults are the paper's. The other choices are its ablations."""

    quantizer: Quantizer = "mixed"
    latent_channels: Width = 320  # M, for each branch.
    slice_channels: tuple[Width, ...] = (320, 48, 32)  # The hidden layers of each slice network.
    group_blocks: Annotated[int, Between(1, 8)] = 4
    slices: Annotated[int, Between(1, 32)] = 5
    conditional: bool = True
    two_branches: bool = True
    # The reading of the paper that has its published sizes: bottlenecks as residual blocks, a
    # decoder as wide as one branch, and `SlimSlices`.
    slim: bool = True

    def check(self) -> None:
        super().check()
        if self.latent_channels % self.slices:
            raise LicError(
                f"{self.slices} slices do not divide {self.latent_channels} latent_channels"
            )


class SlimSlices(ChannelSlices):
    """Each slice network opens with a 1x1 layer, whose `hidden[0]` channels the slices share out.

    So more slices add few parameters, as they do in the paper.
    """

    def networks(self) -> dict[str, Network]:
        nets = super().networks()
        for name, layers in nets.items():
            if self.hidden and not name.startswith("hyper_"):
                first = Layer(1, -(-self.hidden[0] // self.slices), "gelu")
                nets[name] = (first, *layers[1:])
        return nets


def _group(f: Array, config: DualBranchConfig, style: Style) -> Array:
    for _ in range(config.group_blocks):
        f = (Bottleneck if config.slim else Residual)(style=style)(f)
    return f


class Branch(nn.Module):
    """Images to one latent [B, H / 16, W / 16, M]."""

    config: DualBranchConfig
    style: Style
    size: int  # Of the kernels that downsample.

    @nn.compact
    def __call__(self, f: Array) -> Array:
        config, style = self.config, self.style
        for scale in (2, 4, 8):
            f = style.leaky(Conv(self.size, config.width(scale), 2, style=style)(f))
            f = _group(f, config, style)
            if scale == 4:
                f = Attention(style=style)(f)
        return Attention(style=style)(Conv(self.size, config.latent_channels, 2, style=style)(f))


class Encoder(nn.Module):
    """The latents of a branch with 3x3 kernels and of one with 1x1, side by side."""

    config: DualBranchConfig
    style: Style

    @nn.compact
    def __call__(self, x: Array) -> Features:
        sizes = (3, 1) if self.config.two_branches else (3,)
        return Features(join(*(Branch(self.config, self.style, size)(x) for size in sizes)))


class Decoder(nn.Module):
    """Both latents to images."""

    config: DualBranchConfig
    style: Style

    @nn.compact
    def __call__(self, y: Array) -> Array:
        config, style = self.config, self.style
        if config.slim and config.two_branches:
            y = Conv(1, config.latent_channels, style=style)(y)
        f = Attention(style=style)(y)
        for scale in (8, 4, 2):
            f = style.leaky(TransposedConv(3, config.width(scale), style=style)(f))
            if scale == 4:
                f = Attention(style=style)(f)
            f = _group(f, config, style)
        return TransposedConv(3, 3, style=style)(f)


class DualBranch(EntropyCoded):
    """Two encoders. The second one's latent is coded given the first one's."""

    config: DualBranchConfig

    Config = DualBranchConfig
    halo = 128
    fixed_tiles = True
    base_style = Style(gain=1 / 3)

    @classmethod
    def preset(cls, size: str, distortion: str, lmbda: float) -> Preset:
        if size == "paper":
            return PAPER_RECIPE
        if size == "small":
            return {
                **recipe.SMALL_AIDED,
                "widths": (8, 16, 32, 64, 80),
                "channels": 64,
                "latent_channels": 80,
                "slice_channels": (240, 48, 32),
                "group_blocks": 1,
            }
        return {
            **recipe.TINY,
            "channels": 8,
            "latent_channels": 10,
            "slice_channels": (16, 8),
            "slices": 2,
            "group_blocks": 1,
        }

    @property
    def latent_channels(self) -> int:
        return self.config.latent_channels * self.schedule.latents

    @property
    def schedule(self) -> ChannelSlices:
        c, latents = self.config, 2 if self.config.two_branches else 1
        return (SlimSlices if c.slim else ChannelSlices)(
            c.latent_channels, latents, c.slices, c.conditional, c.channels, c.slice_channels
        )

    @nn.nowrap
    def transforms(self) -> tuple[nn.Module, nn.Module]:
        return Encoder(self.config, self.style), Decoder(self.config, self.style)
