"""Ballé, Minnen, Singh, Hwang and Johnston, "Variational Image Compression with a Scale
Hyperprior", in the shape that CompressAI gives it. It uses only the public interface."""

from __future__ import annotations

import dataclasses
from typing import Any, Literal

import flax.linen as nn
from jax import Array

from lic_jax.methods.api import (
    CodedConfig,
    EntropyCoded,
    Factorized,
    Gaussian,
    Layer,
    Learned,
    Network,
    Pass,
    Preset,
    Prior,
    Schedule,
    Width,
)
from lic_jax.nn import GDN, Conv, Style, TransposedConv


@dataclasses.dataclass(frozen=True)
class HyperpriorConfig(CodedConfig):
    """The defaults are the paper's for the lower rates."""

    latent_channels: Width = 192
    factorized: bool = False  # The paper's model without side information.
    nonlinearity: Literal["gdn", "relu"] = "gdn"
    medians: bool = False  # The prior rounds around stored medians; set by `import`.


class Transform(nn.Module):
    """Four 5x5 layers, each of which halves the resolution or, if `inverse`, doubles it."""

    config: HyperpriorConfig
    style: Style
    inverse: bool

    @nn.compact
    def __call__(self, f: Array) -> Array:
        config, style = self.config, self.style
        scales = (8, 4, 2) if self.inverse else (2, 4, 8)
        for scale in scales:
            if self.inverse:
                f = TransposedConv(5, config.width(scale), style=style)(f)
            else:
                f = Conv(5, config.width(scale), 2, style=style)(f)
            f = GDN(self.inverse)(f) if config.nonlinearity == "gdn" else nn.relu(f)
        if self.inverse:
            return TransposedConv(5, 3, style=style)(f)
        return Conv(5, config.latent_channels, 2, style=style)(f)


@dataclasses.dataclass(frozen=True)
class Scales:
    """Side information gives each latent's scale. Its mean is 0."""

    prior: Prior
    channels: int

    def networks(self) -> dict[str, Network]:
        n = self.prior.channels
        down, up = Layer(5, n, "relu", "down"), Layer(5, n, "relu", "transposed")
        return {
            "hyper_analysis": (Layer(3, n, "relu"), down, Layer(5, n, kind="down")),
            # The paper ends with a ReLU. The floor on scales does the same, and passes gradients.
            "hyper_synthesis": (up, up, Layer(3, self.channels)),
        }

    def code(self, run: Pass, y: Any) -> Any:
        z = run.code("z", run.side_information(abs(y)), Learned())
        return run.code("y", y, Gaussian(0.0, run.network("hyper_synthesis", z)))


class Hyperprior(EntropyCoded):
    """GDN transforms, with side information that gives each latent's scale."""

    config: HyperpriorConfig

    Config = HyperpriorConfig
    halo = 64
    fixed_tiles = True
    base_style = Style(gain=1 / 3)

    @classmethod
    def preset(cls, size: str, distortion: str, lmbda: float) -> Preset:
        if size == "paper":
            wide = lmbda >= (50 if distortion == "ms_ssim" else 0.04)
            widths = {"channels": 192, "latent_channels": 320} if wide else {}
            return {"schedule_steps": 1_000_000, "decay": "drop", "decay_start": 900_000, **widths}
        if size == "small":
            aids = {"widths": (8, 16, 32, 48, 128), "shortcuts": True, "quantizer": "mixed"}
            sizes = {"channels": 32, "latent_channels": 128}
            return super().preset(size, distortion, lmbda) | aids | sizes
        return super().preset(size, distortion, lmbda) | {"latent_channels": 12}

    @property
    def latent_channels(self) -> int:
        return self.config.latent_channels

    @property
    def schedule(self) -> Schedule:
        c = self.config
        if c.factorized:
            return Factorized(Prior(c.latent_channels, 4, c.medians))
        return Scales(Prior(c.channels, 4, c.medians), c.latent_channels)

    def transforms(self) -> tuple[nn.Module, nn.Module]:
        return Transform(self.config, self.style, False), Transform(self.config, self.style, True)
