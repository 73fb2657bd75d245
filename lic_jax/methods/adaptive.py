"""He, Li, Bai and Zhao, "Adaptive Importance Channel Selection for Perceptual Image
Compression"."""

from __future__ import annotations

import dataclasses
from typing import Literal

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lic_jax.methods import recipe
from lic_jax.methods.autoencoder import Features
from lic_jax.methods.base import Output, Preset
from lic_jax.methods.coded import CodedConfig, EntropyCoded
from lic_jax.methods.fields import Weight
from lic_jax.nn.blocks import AnalysisStage, SynthesisStage, join
from lic_jax.nn.conv import Conv, Style
from lic_jax.nn.importance import channel_mask
from lic_jax.nn.resample import nearest, pool


@dataclasses.dataclass(frozen=True)
class AdaptiveConfig(CodedConfig):
    """The defaults are the paper's. The other choices are its ablations."""

    importance: Literal["adaptive", "first_channel", "none"] = "adaptive"
    perceptual_weight: Weight = 10.0
    hierarchical: bool = True
    masked_shortcut: bool = True  # With `shortcuts`: see `shortcuts.AdaptiveShortcuts`.
    lapped: bool = False  # See `shortcuts.Lapped`.

    training_only = (*CodedConfig.training_only, "perceptual_weight")

    @property
    def taps(self) -> int:
        """Latent channels that come from the earlier scales, in front of the last scale's."""
        return 3 if self.hierarchical else 0


class Encoder(nn.Module):
    """Images to z [B, H / 8, W / 8, 3 + N]: one channel of each finer scale, then the last."""

    config: AdaptiveConfig
    style: Style

    @nn.compact
    def __call__(self, x: Array) -> Features:
        config, style, f, taps = self.config, self.style, x, []
        for scale in (1, 2, 4):
            f = AnalysisStage(config.width(scale), min(scale, 2), style=style)(f)
            if config.hierarchical:
                taps.append(pool(Conv(3, 1, style=style)(f), 8 // scale))
        return Features(join(*taps, Conv(5, config.width(8), 2, style=style)(f)))


class Decoder(nn.Module):
    """z to images. Each of its first three channels joins at the scale that it came from."""

    config: AdaptiveConfig
    style: Style

    @nn.compact
    def __call__(self, z: Array) -> Array:
        config, style = self.config, self.style
        f = z[..., config.taps :]
        for tap, scale in ((2, 4), (1, 2), (0, 1)):
            f = SynthesisStage(config.width(scale), style=style)(f)
            if config.hierarchical:
                f = join(f, nearest(z[..., tap : tap + 1], 8 // scale))
        return Conv(5, 3, style=style)(f)


class Adaptive(EntropyCoded):
    """Each image's strongest latent channel becomes the importance map of all the others."""

    config: AdaptiveConfig

    Config = AdaptiveConfig
    stride = 8
    multiple = 8
    halo = 32
    fixed_tiles = True

    @classmethod
    def usual_lmbda(cls, distortion: str) -> float:
        return 12.0 if distortion == "ms_ssim" else 0.005

    @classmethod
    def preset(cls, size: str, distortion: str, lmbda: float) -> Preset:
        # The perceptual term is weighed against 255^2 MSE, and would swamp MS-SSIM.
        loss = {"perceptual_weight": 0} if distortion == "ms_ssim" else {}
        if size == "paper":
            wide = lmbda >= (45 if distortion == "ms_ssim" else 0.015)
            return {
                **loss,
                "channels": 192 if wide else 128,
                "batch_size": 32,
                "crop_size": 128,
                "schedule_steps": 1_000_000,
                "decay": "drop",
                "decay_start": 900_000,
            }
        if size == "small":
            return {
                **loss,
                **recipe.SMALL_AIDED,
                "widths": (8, 16, 32, 61, 61),
                "lapped": True,
                "batch_size": 2,
                "learning_rate": 5e-3,
            }
        return {**loss, **recipe.TINY, "channels": 8}

    @property
    def latent_channels(self) -> int:
        return self.config.taps + self.config.width(8)

    @nn.nowrap
    def transforms(self) -> tuple[nn.Module, nn.Module]:
        return Encoder(self.config, self.style), Decoder(self.config, self.style)

    @nn.nowrap
    def importance(self, features: Features) -> Array | None:
        if self.config.importance == "none":
            return None
        last = features.y[..., self.config.taps :]
        if self.config.importance == "first_channel":
            return channel_mask(last[..., :1], self.latent_channels)
        largest = last.sum(axis=(1, 2), keepdims=True).argmax(axis=-1)
        chosen = largest[..., None] == np.arange(last.shape[-1])
        return channel_mask((last * chosen).sum(axis=-1, keepdims=True), self.latent_channels)

    def loss(
        self, x: Array, keys: Array | None, lmbda: Array, clock: Array, phase: int
    ) -> tuple[Array, Output]:
        loss, out = super().loss(x, keys, lmbda, clock, phase)
        if self.config.perceptual_weight:
            # The encoder is a fixed judge here, or it would lower the term by shrinking its output.
            judge = self.clone(parent=None).bind(jax.lax.stop_gradient(self.variables))
            target = jax.lax.stop_gradient(self.analyze(x))
            difference = judge.analyze(out.x_hat).y - target.y
            if target.gain is not None:  # The paper's term counts in quantization steps.
                difference *= target.gain
            errors = jnp.square(difference).mean(axis=(1, 2, 3))
            loss += self.weighted_mean(lmbda * self.config.perceptual_weight * errors, lmbda)
        return loss, out
