"""Gao, You, Pan, Han, Zhang, Dai and Lee, "Neural Image Compression via Attentional Multi-scale
Back Projection and Frequency Decomposition"."""

from __future__ import annotations

import dataclasses
from typing import Literal

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array

from lic_jax.entropy import rates
from lic_jax.entropy.schedules import ContextMixture
from lic_jax.methods import losses, recipe
from lic_jax.methods.autoencoder import Features
from lic_jax.methods.base import Output, Preset
from lic_jax.methods.coded import CodedConfig, EntropyCoded
from lic_jax.methods.fields import Weight, Width
from lic_jax.nn.blocks import Attention, Block, Residual, SqueezeExcite, join
from lic_jax.nn.conv import Conv, Style, SubpixelConv
from lic_jax.nn.replace import replaced
from lic_jax.nn.resample import box_blur, nearest, pool

Projection = Literal["ambp", "plain", "dbpn"]


@dataclasses.dataclass(frozen=True)
class BackprojConfig(CodedConfig):
    """The defaults are the paper's, but for `hold_refined`. Other choices are its ablations."""

    head_channels: Width = 640  # Of the layers that predict the mixture.
    down_block: Projection = "ambp"
    up_block: Projection = "ambp"
    soft_selection: bool = True
    decompose: bool = True
    concat_image: bool = True
    decompose_resblock: bool = True
    dual_attention: bool = True
    rounding_loss: bool = True
    hold_refined: Weight = 1.0  # The weight of the rounding loss in the first phase.

    training_only = (*CodedConfig.training_only, "rounding_loss", "hold_refined")


def _refine(x: Array, style: Style) -> Array:
    """The paper's R: a residual block with plain ReLUs."""
    return Residual(style=dataclasses.replace(style, slope=0.0))(x)


class BackProjection(Block):
    """Halves or doubles the resolution. Returns the result, and the input as it was refined."""

    config: BackprojConfig
    features: int
    up: bool

    def forward(self, h: Array, style: Style) -> tuple[Array, Array]:
        def resample(x: Array, features: int, up: bool) -> Array:
            if up:
                return style.leaky(SubpixelConv(3, features, style=style)(x))
            return style.leaky(Conv(3, features, 2, style=style)(x))

        def project(x: Array) -> Array:
            return resample(x, self.features, self.up)

        def project_back(x: Array) -> Array:
            return resample(x, h.shape[-1], not self.up)

        kind = self.config.up_block if self.up else self.config.down_block
        p = project(h)
        if kind == "plain":
            return p, h
        if kind == "dbpn":
            for _ in range(3):
                back = project_back(p)
                p += project(back - h)
            return p, back
        back = project_back(p)
        refined = _refine(back + _refine(h - back, style), style)
        q = project(refined)
        w = SqueezeExcite(self.features, style=style)(_refine(p - q, style))
        chosen = w * p + ((1 - w) if self.config.soft_selection else w) * q
        return _refine(chosen.astype(h.dtype), style), refined


class Branch(nn.Module):
    """Four densely joined halvings, shared by the low and the high frequencies."""

    config: BackprojConfig
    style: Style

    @nn.compact
    def __call__(self, x: Array) -> Array:
        config, style = self.config, self.style

        def down(f: Array, scale: int) -> Array:
            return BackProjection(config, config.width(scale), up=False, style=style)(f)[0]

        o1 = down(Conv(3, config.width(1), style=style)(x), 2)
        o2 = Attention(style=style)(down(o1, 4))
        o3 = down(Conv(1, config.width(4), style=style)(join(pool(o1, 2), o2)), 8)
        dense = Conv(1, config.width(8), style=style)(join(pool(o1, 4), pool(o2, 2), o3))
        return Attention(style=style)(down(dense, 16))


class Encoder(nn.Module):
    """Splits images by frequency, and fuses the two results into y [B, H / 16, W / 16, N]."""

    config: BackprojConfig
    style: Style

    @nn.compact
    def __call__(self, x: Array) -> Features:
        config, style, n = self.config, self.style, self.config.width(16)
        layers = [join(x, x, x)] * 2
        if config.decompose:
            base = join(*(box_blur(x, size) for size in (3, 5, 7)))
            layers = [base, layers[1] - base]
            if config.decompose_resblock:
                layers = [_refine(layer, style) for layer in layers]
        if config.concat_image:
            layers = [join(x, layer) for layer in layers]
        branch = Branch(config, style)
        low, high = (branch(layer) for layer in layers)
        both = join(low, high)
        if not config.dual_attention:
            for _ in range(3):
                both = style.leaky(Conv(3, n, style=style)(both))
            return Features(Conv(3, n, style=style)(both))
        u = _refine(both, style)
        by_channel = SqueezeExcite(n, style=style)(u)
        summary = join(u.mean(axis=-1, keepdims=True), u.max(axis=-1, keepdims=True))
        by_place = nn.sigmoid(Conv(7, 1, style=style)(summary))
        return Features(by_place * by_channel * low + (1 - by_place) * (1 - by_channel) * high)


class Decoder(nn.Module):
    """Latents to images, by four densely joined doublings."""

    config: BackprojConfig
    style: Style

    def setup(self) -> None:
        self.attention = Attention(style=self.style)
        self.first = BackProjection(self.config, self.config.width(8), up=True, style=self.style)

    def refine(self, y_hat: Array) -> Array:
        """The latent as the first module refines it, which the rounding loss pulls towards y."""
        return self.first(self.attention(y_hat))[1]

    @nn.compact
    def __call__(self, y_hat: Array) -> Array:
        config, style = self.config, self.style

        def up(f: Array, scale: int) -> Array:
            return BackProjection(config, config.width(scale), up=True, style=style)(f)[0]

        d1 = self.first(self.attention(y_hat))[0]
        d2 = up(d1, 4)
        joined = Conv(1, config.width(4), style=style)(join(nearest(d1, 2), d2))
        d3 = up(Attention(style=style)(joined), 2)
        dense = Conv(1, config.width(2), style=style)(join(nearest(d1, 4), nearest(d2, 2), d3))
        return Conv(3, 3, style=style)(up(dense, 1))


class Backproj(EntropyCoded):
    """Back projection at each scale, and a second phase in which the decoder undoes rounding."""

    config: BackprojConfig

    Config = BackprojConfig
    halo = 128
    fixed_tiles = True

    @classmethod
    def preset(cls, size: str, distortion: str, lmbda: float) -> Preset:
        if size == "paper":
            wide = lmbda >= (45 if distortion == "ms_ssim" else 0.015)
            return {
                "channels": 192 if wide else 128,
                "batch_size": 4,
                "schedule_steps": 2_000_000,
                "decay_start": 1_200_000,
                "lr_halve_every": 50_000,
                "phase2_start": 1_500_000,
            }
        if size == "small":
            return {
                **recipe.SMALL_AIDED,
                "widths": (4, 8, 16, 32, 128),
                "channels": 64,
                "head_channels": 192,
                "phase2_start": 1800,
                "phase2_halve_every": 50,
                "phase2_learning_rate": 2e-4,
            }
        return {
            **recipe.TINY,
            "channels": 4,
            "head_channels": 16,
            "decay_start": 60,
            "phase2_start": 75,
            "phase2_halve_every": 5,
        }

    @property
    def schedule(self) -> ContextMixture:
        return ContextMixture(self.latent_channels, self.config.channels, self.config.head_channels)

    @nn.nowrap
    def transforms(self) -> tuple[nn.Module, nn.Module]:
        return Encoder(self.config, self.style), Decoder(self.config, self.style)

    @nn.nowrap
    def frozen(self, phase: int) -> tuple[str, ...]:
        return ("encoder", "gains_0", "entropy") if phase else ()

    def rounding_error(self, out: Output) -> Array:
        """MSE(y, ỹ), in the decoder's units. Only the decoder learns from it."""
        y, y_hat = jax.lax.stop_gradient((self.unscaled(out.y), self.unscaled(out.y_hat)))
        with replaced("", self.replaced_blocks):
            refined = self.decoder.refine(y_hat.astype(self.dtype))
        return losses.mse(y, refined.astype(jnp.float32))

    def loss(
        self, x: Array, keys: Array | None, lmbda: Array, clock: Array, phase: int
    ) -> tuple[Array, Output]:
        if not phase:
            loss, out = super().loss(x, keys, lmbda, clock, phase)
            # Else ỹ drifts far from y, and the second phase wrecks the decoder to pull it back.
            if self.config.rounding_loss and self.config.hold_refined and keys is not None:
                loss += self.config.hold_refined * self.rounding_error(out)
            return loss, out
        out = self(x)
        loss = self.distortion(x, out.x_hat)
        if jnp.ndim(lmbda):  # Each example's D counts as in the first phase.
            loss = self.penalty(x, out, lmbda) / rates.lmbda(self.lmbda_range, 0.5)
        if self.config.rounding_loss:
            error = self.rounding_error(out)
            self.log(rounding=error)
            loss += (0.01 if self.config.distortion == "ms_ssim" else 1.0) * error
        return loss, out
