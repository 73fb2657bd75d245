"""A training aid: linear paths around a method's networks, which start as a block DCT codec.

With them, a narrow model learns something in minutes. No paper has them, so they are mixed into a
method's class from outside, by `wrap`.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import ClassVar

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from lic_jax.entropy.payload import Latents
from lic_jax.methods import adaptive, asymmetric, resgdn
from lic_jax.methods.autoencoder import Autoencoder, AutoencoderConfig, Features
from lic_jax.methods.base import Method
from lic_jax.methods.fields import Settings
from lic_jax.nn import initializers
from lic_jax.nn.blocks import join
from lic_jax.nn.conv import Conv, Style
from lic_jax.nn.convolve import convolve
from lic_jax.nn.dct import dct_basis
from lic_jax.nn.resample import depth_to_space, space_to_depth

_NETWORK_SHARE = 0.1  # The networks start as a small correction to the linear codec.
# The stored kernels are this much larger, so that an optimiser's steps suit their small entries.
_KERNEL_SCALE = 4.0
_NO_PADDING = ((0, 0), (0, 0))


class LinearAnalysis(nn.Module):
    """Images [B, H, W, 3] to [B, H / block, W / block, features]."""

    block: int
    features: int

    @nn.compact
    def __call__(self, x: Array) -> Array:
        start = _KERNEL_SCALE * dct_basis(self.block, self.features)
        kernel = self.param("kernel", lambda _: start)
        blocks = space_to_depth(x - 0.5, self.block)
        return convolve(blocks, kernel[None, None] / _KERNEL_SCALE, 1, _NO_PADDING)


class LinearSynthesis(nn.Module):
    """The way back from `LinearAnalysis`."""

    block: int

    @nn.compact
    def __call__(self, y: Array) -> Array:
        start = _KERNEL_SCALE * dct_basis(self.block, y.shape[-1]).T
        kernel = self.param("kernel", lambda _: start)
        blocks = convolve(y, kernel[None, None] / _KERNEL_SCALE, 1, _NO_PADDING)
        return depth_to_space(blocks, self.block) + 0.5


class InverseSteps(nn.Module):
    """The inverse quantization step of each channel: the quickest way to follow a change of λ."""

    features: int

    @nn.compact
    def __call__(self) -> Array:
        # 5 is the best step of an orthonormal transform at λ = 0.01; 4 speeds up learning.
        return 5 * jnp.exp(4 * self.param("log", initializers.zeros, (self.features,)))


class Shortcuts(Autoencoder):
    """The paths themselves. The encoder's joins the latents after any importance map."""

    decoder_input_scale: ClassVar[float] = 1.0

    def setup(self) -> None:
        super().setup()
        self.gain = InverseSteps(self.latent_channels)
        self.linear_encoder = LinearAnalysis(self.stride, self.latent_channels)
        self.linear_decoder = LinearSynthesis(self.stride)

    def analyze(self, x: Array) -> Features:
        features, gain = super().analyze(x), self.gain()
        return features._replace(
            y=gain * _NETWORK_SHARE * features.y, offset=gain * self.linear_encoder(x)
        )

    def unscaled(self, y_hat: Latents) -> Latents:
        return super().unscaled(y_hat) / self.gain()

    def run_decoder(self, y: Latents) -> Array:
        correction = super().run_decoder(y * self.decoder_input_scale)
        return _NETWORK_SHARE * correction + self.linear_decoder(y)

    @nn.nowrap
    def frozen(self, phase: int) -> tuple[str, ...]:
        names = super().frozen(phase)
        return (*names, "linear_encoder", "gain") if "encoder" in names else names


class ResGdnShortcuts(Shortcuts):
    """The shortcut's code is larger than a learned one, and each IGDN would square the excess."""

    decoder_input_scale = 1 / 8


class AsymmetricShortcuts(Shortcuts):
    """The shortcut joins y before the importance map.

    A map that starts around zero would scramble the DCT, so it starts open.
    """

    bias: ClassVar[float] = 1.5

    @nn.nowrap
    def transforms(self) -> tuple[nn.Module, nn.Module]:
        encoder, decoder = super().transforms()
        if isinstance(encoder, asymmetric.Encoder):
            encoder = encoder.clone(importance_bias=self.bias)
        return encoder, decoder

    def analyze(self, x: Array) -> Features:
        features = super().analyze(x)
        y = features.y + features.offset
        if self.config.importance == "network":
            open_map = math.tanh(self.bias) / (1 + math.tanh(self.bias))
            y = 1 / open_map * y
        return features._replace(y=y, offset=None)


class AdaptiveShortcuts(Shortcuts):
    """The shortcut is part of z, so the mask and the perceptual term cover it too.

    DCT coefficients would make a wild mask. So the weakest channel is lifted, which makes it the
    one of the largest sum, and leaves most of the mask open.
    """

    lift: ClassVar[float] = 2.0

    def _roll(self, z: Array, shift: int) -> Array:
        """With `first_channel`, the lifted channel must be the first of the last scale."""
        if self.config.importance != "first_channel":
            return z
        taps = self.config.taps
        return join(z[..., :taps], jnp.roll(z[..., taps:], shift, axis=-1))

    def analyze(self, x: Array) -> Features:
        features = super().analyze(x)
        z = features.y + features.offset
        if self.config.importance != "none":
            z = z.at[..., -1].add(self.lift)
        return features._replace(y=self._roll(z, 1), offset=None)

    def synthesize(self, y_hat: Array) -> Array:
        return super().synthesize(self._roll(y_hat, -1))


def _lapped(features: int) -> Conv:
    return Conv(3, features, use_bias=False, style=Style(gain=0), name="lapped")


class _LappedEncoder(adaptive.Encoder):
    @nn.compact
    def __call__(self, x: Array) -> Features:
        z = super().__call__(x).y
        return Features(z + _lapped(z.shape[-1])(space_to_depth(x - 0.5, 8)))


class _LappedDecoder(adaptive.Decoder):
    @nn.compact
    def __call__(self, z: Array) -> Array:
        return super().__call__(z) + depth_to_space(_lapped(3 * 8 * 8)(z), 8)


class Lapped(Autoencoder):
    """For `adaptive`: a linear path between each 8x8 block and the latents around it.

    A factorized prior gains nothing from what neighbours share, so the transform must remove it.
    """

    @nn.nowrap
    def transforms(self) -> tuple[nn.Module, nn.Module]:
        return _LappedEncoder(self.config, self.style), _LappedDecoder(self.config, self.style)


def _aids(config: Settings) -> Iterator[type]:
    if isinstance(config, adaptive.AdaptiveConfig) and config.lapped:
        yield Lapped
    if not (isinstance(config, AutoencoderConfig) and config.shortcuts):
        return
    if isinstance(config, resgdn.ResGdnConfig):
        yield ResGdnShortcuts
    elif isinstance(config, asymmetric.AsymmetricConfig) and config.masked_shortcut:
        yield AsymmetricShortcuts
    elif isinstance(config, adaptive.AdaptiveConfig) and config.masked_shortcut:
        yield AdaptiveShortcuts
    else:
        yield Shortcuts


@functools.cache
def _mixed(aid: type, method: type) -> type:
    """It keeps the method's name and module, by which files and the registry know it."""
    kept = {name: getattr(method, name) for name in ("__module__", "halo", "fixed_tiles")}
    return method if issubclass(method, aid) else type(method.__name__, (aid, method), kept)


def wrap(method: type, config: Settings) -> type[Method]:
    """The method's class, with the paths that its config asks for."""
    for aid in _aids(config):
        method = _mixed(aid, method)
    return method
