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
from lic_jax.methods.base import Features, Output, Preset
from lic_jax.methods.coded import CodedConfig, EntropyCoded
from lic_jax.methods.fields import Weight
from lic_jax.nn.blocks import AnalysisStage, SynthesisStage, join
from lic_jax.nn.conv import Conv, Style
from lic_jax.nn.importance import channel_mask
from lic_jax.nn.resample import depth_to_space, nearest, pool, space_to_depth

# The shortcut's DCT coefficients would make a wild mask. So its weakest channel starts this high,
# which makes it the one of the largest sum, and leaves most of the mask open.
_OPEN = 2.0


@dataclasses.dataclass(frozen=True)
class AdaptiveConfig(CodedConfig):
    importance: Literal["adaptive", "first_channel", "none"] = "adaptive"
    perceptual_weight: Weight = 10.0
    hierarchical: bool = True
    # The shortcut is part of z, so the mask and the perceptual term cover it too.
    masked_shortcut: bool = False
    # A training aid: a linear path between each 8x8 block and the latents around it. A factorized
    # prior gains nothing from what neighbours share, so the transform has to take that out.
    lapped: bool = False

    training_only = (*CodedConfig.training_only, "perceptual_weight")
    later = (*CodedConfig.later, "masked_shortcut", "lapped")

    @property
    def taps(self) -> int:
        """Latent channels that come from the earlier scales, in front of the last scale's."""
        return 3 if self.hierarchical else 0


def _lapped(features: int) -> Conv:
    return Conv(3, features, use_bias=False, style=Style(gain=0), name="lapped")


class Encoder(nn.Module):
    config: AdaptiveConfig
    style: Style

    @nn.compact
    def __call__(self, x: Array) -> Features:
        config, style, f, taps = self.config, self.style, x, []
        for scale in (1, 2, 4):
            f = AnalysisStage(config.width(scale), min(scale, 2), style=style)(f)
            if config.hierarchical:
                taps.append(pool(Conv(3, 1, style=style)(f), 8 // scale))
        z = join(*taps, Conv(5, config.width(8), 2, style=style)(f))
        if config.lapped:
            z += _lapped(z.shape[-1])(space_to_depth(x - 0.5, 8))
        return Features(z)


class Decoder(nn.Module):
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
        x_hat = Conv(5, 3, style=style)(f)
        return x_hat + depth_to_space(_lapped(3 * 8 * 8)(z), 8) if config.lapped else x_hat


class Adaptive(EntropyCoded):
    config: AdaptiveConfig

    Config = AdaptiveConfig
    stride = 8
    multiple = 8
    halo = 32
    fixed_tiles = True
    lmbda_by_distortion = {"mse": 0.005, "ms_ssim": 12.0}  # noqa: RUF012

    @classmethod
    def preset(cls, size: str, distortion: str, lmbda: float) -> Preset:
        common: Preset = {"masked_shortcut": True}
        if distortion == "ms_ssim":  # The term is weighed against 255^2 MSE, and would swamp this.
            common["perceptual_weight"] = 0
        if size == "paper":
            wide = lmbda >= (45 if distortion == "ms_ssim" else 0.015)
            schedule = {"schedule_steps": 1_000_000, "decay": "drop", "decay_start": 900_000}
            batch = {"batch_size": 32, "crop_size": 128}
            return {**common, **schedule, **batch, "channels": 192 if wide else 128}
        if size == "small":
            aids = {"widths": (8, 16, 32, 61, 61), "shortcuts": True, "quantizer": "mixed"}
            steps = {"batch_size": 2, "learning_rate": 5e-3}
            return {**common, **recipe.SMALL, **aids, **steps, "lapped": True}
        return {**common, **recipe.TINY, "channels": 8}

    @property
    def latent_channels(self) -> int:
        return self.config.taps + self.config.width(8)

    @nn.nowrap
    def transforms(self) -> tuple[nn.Module, nn.Module]:
        return Encoder(self.config, self.style), Decoder(self.config, self.style)

    def _roll_f4(self, z: Array, shift: int) -> Array:
        """With `first_channel`, the channel that `_OPEN` raises must be the first of f4."""
        c = self.config
        if not (c.shortcuts and c.masked_shortcut and c.importance == "first_channel"):
            return z
        return join(z[..., : c.taps], jnp.roll(z[..., c.taps :], shift, axis=-1))

    def analyze(self, x: Array) -> Features:
        features = super().analyze(x)
        if features.linear is None or not self.config.masked_shortcut:
            return features
        z = features.y + features.linear
        if self.config.importance != "none":
            z = z.at[..., -1].add(_OPEN)
        return features._replace(y=self._roll_f4(z, 1), linear=None)

    def synthesize(self, y_hat: Array) -> Array:
        return super().synthesize(self._roll_f4(y_hat, -1))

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
