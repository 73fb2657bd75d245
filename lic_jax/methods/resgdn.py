"""Akbari, Liang, Han and Tu, "Learned Variable-Rate Image Compression with Residual Divisive
Normalization"."""

from __future__ import annotations

import dataclasses
from typing import Annotated, Literal

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lic_jax.bitstream.model_format import Params, Tables
from lic_jax.entropy.payload import Payload, Size
from lic_jax.errors import LicError
from lic_jax.methods import losses, recipe
from lic_jax.methods.autoencoder import Autoencoder, AutoencoderConfig, Features
from lic_jax.methods.base import Output, Preset, Simulation
from lic_jax.methods.fields import Between, Weight, Width
from lic_jax.nn import extent
from lic_jax.nn.blocks import Block
from lic_jax.nn.conv import Conv, Style, TransposedConv
from lic_jax.nn.gdn import GDN
from lic_jax.nn.lossless import lossless_bits
from lic_jax.nn.quantizers import affine_quantize, round_to_bits, with_identity_gradient
from lic_jax.nn.ssim import ms_ssim

Bits = Annotated[int, Between(1, 8)]
# An IGDN squares what lies beyond 1 / sqrt(gamma), and the decoder has eleven in a row. With the
# usual 0.1 that is 3.2, which a random decoder reaches, and its output then overflows.
_FIRST_INVERSE_GAMMA = 0.001


@dataclasses.dataclass(frozen=True)
class ResGdnConfig(AutoencoderConfig):
    """The defaults are the paper's. The other choices are its ablations."""

    channels: Annotated[int, Between(2, 128)] = 64  # At full resolution; each halving doubles it.
    code_channels: Width = 8
    nonlinearity: Literal["gdn", "relu"] = "gdn"
    res_block: Literal["gdn", "relu", "none"] = "gdn"
    train_bits: tuple[Bits, ...] = (2, 4, 8)
    l2_weight: Weight = 2.0
    depth_power: Weight = 0.0  # A depth of B bits weighs in the loss as B to this power.
    rate_weight: Weight = 0.0  # A training aid: see `ResGdn._with_rate`.
    residual: bool = True
    eval_rounding: Literal["nearest", "stochastic"] = "nearest"
    # The operating points (B, QP), spread evenly over the qualities 1 to 100.
    ladder_bits: tuple[Bits, ...] = (3, 4, 5, 6, 7)
    ladder_qp: tuple[Annotated[int, Between(0, 51)], ...] = (50, 40, 35, 30, 25)

    coding_only = ("residual", "eval_rounding", "ladder_bits", "ladder_qp")
    training_only = ("train_bits", "l2_weight", "depth_power", "rate_weight")

    def check(self) -> None:
        super().check()
        bits, qp = list(self.ladder_bits), list(self.ladder_qp)
        if not self.train_bits:
            raise LicError("train_bits needs at least one bit depth")
        if not bits or len(bits) != len(qp) or bits != sorted(bits) or qp != sorted(qp)[::-1]:
            raise LicError("ladder_bits must rise and ladder_qp fall, over equally many points")

    def width(self, scale: int) -> int:
        return super().width(scale) if self.widths else self.channels * scale


def _normalize(x: Array, config: ResGdnConfig, inverse: bool) -> Array:
    if config.nonlinearity == "gdn":
        return GDN(inverse, _FIRST_INVERSE_GAMMA)(x) if inverse else GDN()(x)
    centred = x - extent.mean(x)
    return nn.relu(centred * jax.lax.rsqrt(extent.mean(centred**2) + 1e-5))


class ResidualGdn(Block):
    """ResGDN: x + f(x) with (convolution, GDN) twice. ResIGDN: (IGDN, convolution) twice."""

    config: ResGdnConfig
    inverse: bool

    def forward(self, x: Array, style: Style) -> Array:
        def activate(f: Array) -> Array:
            plain = self.config.res_block == "relu"
            return nn.relu(f) if plain else _normalize(f, self.config, self.inverse)

        if self.config.res_block == "none":
            return x
        f = x
        for _ in range(2):
            conv = Conv(3, x.shape[-1], style=style)
            f = conv(activate(f)) if self.inverse else activate(conv(f))
        return x + f


class Encoder(nn.Module):
    """Images to the code map [B, H / 8, W / 8, code_channels]."""

    config: ResGdnConfig
    style: Style

    @nn.compact
    def __call__(self, x: Array) -> Features:
        config, style = self.config, self.style
        f = _normalize(Conv(7, config.width(1), style=style)(2 * x - 1), config, inverse=False)
        for scale in (2, 4, 8):
            f = _normalize(Conv(3, config.width(scale), 2, style=style)(f), config, inverse=False)
            f = ResidualGdn(config, inverse=False, style=style)(f)
        f = Conv(7, config.code_channels, style=style)(f)
        return Features(GDN()(f) if config.nonlinearity == "gdn" else jnp.tanh(f))


class Decoder(nn.Module):
    """The code map to the base layer's images."""

    config: ResGdnConfig
    style: Style

    @nn.compact
    def __call__(self, code: Array) -> Array:
        config, style = self.config, self.style
        f = Conv(7, config.width(8), style=style)(_normalize(code, config, inverse=True))
        for scale in (4, 2, 1):
            f = TransposedConv(3, config.width(scale), style=style)(
                _normalize(f, config, inverse=True)
            )
            f = ResidualGdn(config, inverse=True, style=style)(f)
        o = Conv(7, 3, style=style)(_normalize(f, config, inverse=True))
        return ((o if config.nonlinearity == "gdn" else jnp.tanh(o)) + 1) / 2


class ResGdn(Autoencoder):
    """A learned base layer at any bit depth, and a classical codec on what that leaves."""

    config: ResGdnConfig

    Config = ResGdnConfig
    halo = 64
    fixed_tiles = True
    stride = 8
    multiple = 8
    needs_ms_ssim = True
    fixed_loss = (
        "it has one joint L2 and MS-SSIM loss with no rate term, "
        "and one model serves all rates through --quality"
    )

    @classmethod
    def preset(cls, size: str, distortion: str, lmbda: float) -> Preset:
        if size == "paper":
            return {
                "batch_size": 16,
                "learning_rate": 2e-5,
                "schedule_steps": 116_000,
                "decay": "linear",
                "decay_start": 58_000,
            }
        if size == "small":
            return {
                **recipe.SMALL,
                "shortcuts": True,
                "widths": (4, 8, 24, 48, 48),
                # With equal weights, so small a decoder learns little but to hide the 2-bit noise.
                "depth_power": 4,
                "l2_weight": 30,
                "ladder_bits": (3, 4, 4, 5, 5),
                "ladder_qp": (48, 42, 36, 31, 25),
                "batch_size": 2,
                "crop_size": 168,
            }
        return {**recipe.TINY, "channels": 2, "batch_size": 4, "crop_size": 168}

    @property
    def encoder_synthesizes(self) -> bool:
        return self.config.residual

    @property
    def latent_channels(self) -> int:
        return self.config.code_channels

    @nn.nowrap
    def transforms(self) -> tuple[nn.Module, nn.Module]:
        return Encoder(self.config, self.style), Decoder(self.config, self.style)

    def _at_depth(self, code: Array, bits: int, keys: Array | None) -> Output:
        if keys is not None:
            keys = jax.vmap(lambda key: jax.random.fold_in(key, bits))(keys)
        rounded = round_to_bits(code, bits, keys)
        return Output(self.synthesize(rounded), code, rounded, None)

    def _with_rate(self, code: Array, bits: int) -> tuple[Output, Array]:
        """Rounds to nearest, and also gives an estimate of the base layer's bits per pixel.

        The gradient reaches each channel's step too, so the encoder learns what its range costs.
        """
        index, step, zero = affine_quantize(code, bits, 0.5)
        in_steps = code / step
        rounded = step * with_identity_gradient(in_steps, index - zero)
        bpp = lossless_bits(in_steps).mean() * self.config.code_channels / self.stride**2
        return Output(self.synthesize(rounded), code, rounded, None), bpp

    def __call__(self, x: Array, keys: Array | None = None) -> Output:
        return self._at_depth(self.latent(self.analyze(x)), self.config.train_bits[-1], keys)

    def loss(
        self, x: Array, keys: Array | None, lmbda: Array, clock: Array, phase: int
    ) -> tuple[Array, Output]:
        code, loss = self.latent(self.analyze(x)), jnp.zeros(())
        weights = np.array(self.config.train_bits, np.float32) ** self.config.depth_power
        for bits, weight in zip(self.config.train_bits, weights / weights.mean(), strict=True):
            if self.config.rate_weight:
                out, bpp = self._with_rate(code, bits)
                loss += weight * self.config.rate_weight * bpp
            else:
                out = self._at_depth(code, bits, keys)
            # The L2 term is in the network's range of [-1, 1].
            loss += weight * self.config.l2_weight * losses.mse(2 * x, 2 * out.x_hat)
            loss += weight * (1 - ms_ssim(x, out.x_hat))
        return loss, out

    def simulate(self, x: Array, keys: Array | None, setting: Array, size: Size) -> Simulation:
        """The base layer in float. With no entropy model to ask, the real codecs give the rest."""
        from lic_jax.methods.layered import Layered, measure

        code = self.latent(self.analyze(x))
        bits = (setting // 64).reshape(-1, 1, 1, 1)
        rounded = round_to_bits(code, bits, keys)
        base = self.synthesize(rounded)[:, : size[0], : size[1]]
        layers = Layered(self.clone(parent=None))
        residual, spent = measure(layers, code, x[:, : size[0], : size[1]], base, setting)
        latents = {"base": rounded}
        if self.config.residual:
            latents["residual"] = residual
        # The codecs do not say where their bits go, so each value gets an equal share.
        each_value = {}
        for layer, (name, values) in enumerate(latents.items()):
            share = spent[:, layer, None, None, None] / values[0].size
            each_value[name] = jnp.broadcast_to(share, values.shape)
        x_hat = with_identity_gradient(base, base.clip(0, 1)) + residual / 255
        return Simulation(x_hat, latents, each_value)

    @nn.nowrap
    def payload(self, params: Params, tables: Tables, range_coder: str) -> Payload:
        from lic_jax.methods.layered import Layered

        return Layered(self)
