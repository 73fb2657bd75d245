"""Minnen, Ballé and Toderici, "Joint Autoregressive and Hierarchical Priors for Learned Image
Compression", in the shape that CompressAI gives it."""

from __future__ import annotations

import dataclasses

import flax.linen as nn
from jax import Array

from lic_jax.entropy.networks import Layer
from lic_jax.entropy.schedules import MeanScale, Prior
from lic_jax.methods import recipe
from lic_jax.methods.autoencoder import Features
from lic_jax.methods.base import Preset
from lic_jax.methods.coded import CodedConfig, EntropyCoded
from lic_jax.methods.fields import Width
from lic_jax.nn.blocks import AnalysisStage, SynthesisStage
from lic_jax.nn.conv import Conv, Style, TransposedConv


@dataclasses.dataclass(frozen=True)
class BaselineConfig(CodedConfig):
    """What the baselines with a mean-scale hyperprior share."""

    medians: bool = False  # Rounds side information around stored medians; set by `import`.

    @property
    def prior(self) -> Prior:
        """The learned density of the side information."""
        return Prior(self.channels, depth=4, has_medians=self.medians)


@dataclasses.dataclass(frozen=True)
class Mbt2018Config(BaselineConfig):
    """The defaults are CompressAI's for the lower qualities."""

    channels: Width = 192
    latent_channels: Width = 192
    context: bool = True  # Without it, this is the mean-scale hyperprior.


BASELINE_STYLE = Style(gain=1 / 3, slope=0.01)
BASELINE_RECIPE: Preset = {
    "schedule_steps": 2_000_000,
    "batch_size": 16,
    "decay": "drop",
    "decay_start": 1_800_000,
}


class Encoder(nn.Module):
    """Images to y [B, H / 16, W / 16, M], by 5x5 convolutions and GDN."""

    config: Mbt2018Config
    style: Style

    @nn.compact
    def __call__(self, f: Array) -> Features:
        for scale in (2, 4, 8):
            f = AnalysisStage(self.config.width(scale), style=self.style)(f)
        return Features(Conv(5, self.config.latent_channels, 2, style=self.style)(f))


class Decoder(nn.Module):
    """The mirror image of `Encoder`."""

    config: Mbt2018Config
    style: Style

    @nn.compact
    def __call__(self, f: Array) -> Array:
        for scale in (8, 4, 2):
            f = SynthesisStage(self.config.width(scale), style=self.style)(f)
        return TransposedConv(5, 3, style=self.style)(f)


class Mbt2018(EntropyCoded):
    """A mean-scale hyperprior, joined with a masked context."""

    config: Mbt2018Config

    Config = Mbt2018Config
    halo = 64
    fixed_tiles = True
    base_style = BASELINE_STYLE

    @classmethod
    def preset(cls, size: str, distortion: str, lmbda: float) -> Preset:
        if size == "paper":
            wide = lmbda >= (30 if distortion == "ms_ssim" else 0.025)
            return {**BASELINE_RECIPE, "latent_channels": 320 if wide else 192}
        if size == "small":
            sizes = {"widths": (8, 16, 32, 48, 128), "channels": 32, "latent_channels": 128}
            return {**recipe.SMALL_AIDED, **sizes}
        return {**recipe.TINY, "channels": 8, "latent_channels": 12}

    @property
    def latent_channels(self) -> int:
        return self.config.latent_channels

    @property
    def schedule(self) -> MeanScale:
        n, m = self.config.channels, self.latent_channels
        analysis = (Layer(3, n, "leaky"), Layer(5, n, "leaky", "down"), Layer(5, n, kind="down"))
        ups = tuple(Layer(5, features, "leaky", "transposed") for features in (m, m * 3 // 2))
        return MeanScale(
            m, self.config.prior, analysis, (*ups, Layer(3, 2 * m)), self.config.context
        )

    @nn.nowrap
    def transforms(self) -> tuple[nn.Module, nn.Module]:
        return Encoder(self.config, self.style), Decoder(self.config, self.style)
