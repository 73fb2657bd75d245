"""Our own variable-rate method, for the best result per hour of training and millisecond of use.

The transforms start as a DCT codec, built up in three stages, and learn corrections between the
stages.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import Annotated, Literal

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array

from lic_jax.entropy import contrast
from lic_jax.entropy.schedules import ChannelGroups
from lic_jax.errors import LicError
from lic_jax.methods import all_rates, recipe
from lic_jax.methods.autoencoder import Features
from lic_jax.methods.base import Output, Preset
from lic_jax.methods.coded import CodedConfig, EntropyCoded
from lic_jax.methods.fields import Between, Width
from lic_jax.nn import initializers
from lic_jax.nn.blocks import Block, join
from lic_jax.nn.conv import Conv, Style
from lic_jax.nn.dct import dct_basis, dct_ranks
from lic_jax.nn.quantizers import Quantizer
from lic_jax.nn.resample import box_blur, depth_to_space, space_to_depth

Depth = Annotated[int, Between(0, 12)]
BLOCKS = (4, 8, 16)  # The side of a stage's block, in pixels.
_GAIN = 5.0  # The best inverse step of an orthonormal transform, at a contrast of 1.
_MEANS = 3  # The first channels of every stage hold its blocks' mean colour.


@dataclasses.dataclass(frozen=True)
class CompactConfig(CodedConfig):
    """The defaults are those of the shipped model."""

    quantizer: Quantizer = "mixed"
    channels: Width = 96  # Of the entropy model's state.
    side_channels: Width = 24
    middle_channels: Width = 112  # Kept of the 192 values of an 8x8 block.
    groups: tuple[Width, ...] = (16, 48, 96, 192)  # Latent channels, in coding order.
    passes: tuple[Literal[1, 2, 4], ...] = (4, 2, 2, 1)  # Over the positions, for each group.
    # For each stage: the width of its corrections, and their number on each side.
    hidden: tuple[Width, ...] = (32, 64, 96)
    encoder_blocks: tuple[Depth, ...] = (2, 2, 2)
    decoder_blocks: tuple[Depth, ...] = (3, 3, 2)
    activation: Literal["gelu", "gate"] = "gelu"
    dead_zone: Annotated[float, Between(0, 0.4)] = 0.4  # The most that rounding favours 0 by.

    def check(self) -> None:
        if self.widths or self.shortcuts or self.distortion != "mse":
            raise LicError("compact has no widths, no shortcuts and no distortion but mse")
        if self.gains or self.lmbda_range:
            raise LicError("compact has no gains and no lmbda_range: its rate is a contrast")
        if {len(v) for v in (self.hidden, self.encoder_blocks, self.decoder_blocks)} != {3}:
            raise LicError("hidden, encoder_blocks and decoder_blocks need three numbers each")
        if not self.groups or len(self.groups) != len(self.passes):
            raise LicError("groups and passes need equally many numbers")
        if not (
            3 <= self.middle_channels <= 192 and 3 <= sum(self.groups) <= 4 * self.middle_channels
        ):
            raise LicError(
                "middle_channels must be 3 to 192, and groups sum to at most four times that"
            )

    @property
    def kept(self) -> tuple[int, ...]:
        """The channels of each stage."""
        return 48, self.middle_channels, sum(self.groups)


@functools.cache
def _stage_basis(kept: tuple[int, ...], stage: int) -> tuple[np.ndarray, np.ndarray]:
    """The orthonormal map onto a stage's DCT from the stage before, and the same from pixels."""
    block = BLOCKS[stage]
    target = dct_basis(block, kept[stage])
    if not stage:
        return target, target
    before = _stage_basis(kept, stage - 1)[1]
    quarters = space_to_depth(target.T.reshape(-1, block, block, 3), block // 2)
    q, r = np.linalg.qr((quarters.reshape(-1, 4, len(before)) @ before).reshape(kept[stage], -1).T)
    basis = q * np.where(np.diag(r) < 0, np.float32(-1), 1)
    whole = depth_to_space(basis.T.reshape(kept[stage], 2, 2, -1) @ before.T, block // 2)
    return basis, whole.reshape(kept[stage], -1).T


def _damping(block: int, count: int) -> np.ndarray:
    """Evens out the channels: a photograph's amplitudes fall with frequency."""
    return np.minimum(2 * np.sort(dct_ranks(block))[:count] / block, 1).astype(np.float32)


class Mix(nn.Module):
    """A stage's fixed basis, plus a learned change that is small where the input is large."""

    kept: tuple[int, ...]
    stage: int
    inverse: bool

    @nn.compact
    def __call__(self, x: Array) -> Array:
        stage, basis = self.stage, _stage_basis(self.kept, self.stage)[0]
        if self.inverse:
            basis, damping = basis.T, _damping(BLOCKS[stage], self.kept[stage])
        else:
            damping = np.tile(_damping(BLOCKS[stage - 1], self.kept[stage - 1]), 4)
        change = self.param("change", initializers.zeros, basis.shape)
        kernel = basis + 0.5 * damping[:, None] * change
        return (x.reshape(-1, len(kernel)) @ kernel.astype(x.dtype)).reshape(*x.shape[:3], -1)


class Correction(Block):
    """x + f(x), f being a 3x3 and a 1x1 convolution with a nonlinearity between them."""

    config: CompactConfig
    stage: int

    def forward(self, x: Array, style: Style) -> Array:
        n, width = x.shape[-1], self.config.hidden[self.stage]
        # Without the local mean colour, a picture's border looks like any other place.
        colour = x[..., :_MEANS]
        f = join(colour - box_blur(colour, 3).astype(x.dtype), x[..., _MEANS:])
        f *= np.sqrt(_damping(BLOCKS[self.stage], n)).astype(x.dtype)
        if n > 2 * width:
            f = Conv(1, width, style=style)(f)
        f = Conv(3, width, style=style)(f)
        if self.config.activation == "gelu":
            f = nn.gelu(f)
        else:
            f *= nn.sigmoid(Conv(1, width, style=style)(jnp.log(1 + jnp.abs(f))))
        return x + Conv(1, n, style=dataclasses.replace(style, gain=0.001))(f)


class Encoder(nn.Module):
    """Images to y [B, H / 16, W / 16, sum(groups)], through blocks of 4, 8 and 16 pixels."""

    config: CompactConfig
    style: Style

    @nn.compact
    def __call__(self, x: Array) -> Features:
        config = self.config
        basis = (_GAIN * _stage_basis(config.kept, 0)[0]).astype(x.dtype)
        f = space_to_depth(x - 0.5, BLOCKS[0]) @ basis
        for stage, count in enumerate(config.encoder_blocks):
            if stage:
                f = Mix(config.kept, stage, inverse=False)(space_to_depth(f))
            for _ in range(count):
                f = Correction(config, stage, style=self.style)(f)
        return Features(f)


class Decoder(nn.Module):
    """The mirror image of `Encoder`."""

    config: CompactConfig
    style: Style

    @nn.compact
    def __call__(self, f: Array) -> Array:
        config = self.config
        for stage in (2, 1, 0):
            for _ in range(config.decoder_blocks[stage]):
                f = Correction(config, stage, style=self.style)(f)
            if stage:
                f = depth_to_space(Mix(config.kept, stage, inverse=True)(f))
        basis = (_stage_basis(config.kept, 0)[0].T / _GAIN).astype(f.dtype)
        return depth_to_space(f @ basis, BLOCKS[0]) + 0.5


class Compact(all_rates.ByContrast, EntropyCoded):
    """A corrected DCT with a checkered context, whose rate is the picture's contrast."""

    config: CompactConfig

    Config = CompactConfig
    halo = 64
    fixed_tiles = True
    settings = contrast.SETTINGS

    @classmethod
    def preset(cls, size: str, distortion: str, lmbda: float) -> Preset:
        shared = recipe.SMALL | all_rates.AUGMENTATION
        if size == "paper":
            return {
                **shared,
                "channels": 192,
                "side_channels": 64,
                "middle_channels": 192,
                "groups": (16, 48, 128, 256),
                "hidden": (96, 192, 256),
                "encoder_blocks": (3, 4, 4),
                "decoder_blocks": (2, 3, 3),
                "batch_size": 32,
                "crop_size": 256,
                "learning_rate": 4e-4,
                "schedule_steps": 1_000_000,
                "warmup_steps": 2000,
                "decay_start": 600_000,
                "phase2_start": 970_000,
            }
        if size == "small":
            return {
                **shared,
                "crop_size": 192,
                "learning_rate": 5e-3,
                "decay_start": 400,
                "phase2_start": 1860,
                "phase2_learning_rate": 2e-4,
                "phase2_halve_every": 35,
            }
        return {
            **recipe.TINY,
            "channels": 8,
            "side_channels": 4,
            "middle_channels": 12,
            "groups": (6, 8, 10),
            "passes": (4, 2, 1),
            "hidden": (4, 4, 4),
            "encoder_blocks": (1, 1, 1),
            "decoder_blocks": (1, 1, 1),
        }

    @property
    def latent_channels(self) -> int:
        return sum(self.config.groups)

    @property
    def schedule(self) -> ChannelGroups:
        c = self.config
        return ChannelGroups(c.groups, c.passes, c.channels, c.side_channels, c.dead_zone)

    @nn.nowrap
    def transforms(self) -> tuple[nn.Module, nn.Module]:
        return Encoder(self.config, self.style), Decoder(self.config, self.style)

    @nn.nowrap
    def frozen(self, phase: int) -> tuple[str, ...]:
        return ("encoder",) if phase else ()

    def loss(
        self, x: Array, keys: Array | None, lmbda: Array, clock: Array, phase: int
    ) -> tuple[Array, Output]:
        """The second phase rounds exactly as coding does."""

        def code(x: Array) -> tuple[Output, Array]:
            y = self.analyze(x).y
            estimate = self.estimate(y, None if phase else keys)
            bpp = estimate.total() / math.prod(x.shape[1:3])
            return Output(self.synthesize(estimate.y_hat), y, estimate.y_hat, bpp.mean()), bpp

        return all_rates.loss(x, keys, code)
