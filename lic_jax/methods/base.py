"""What every method provides, and the part that all entropy-coded methods share."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array

from lic_jax.bitstream.schedules import Schedule
from lic_jax.errors import LicError
from lic_jax.methods import losses
from lic_jax.methods.fields import Settings, Width
from lic_jax.nn.conv import Style
from lic_jax.nn.estimate import EntropyModel, Estimate
from lic_jax.nn.quantizers import Quantizer
from lic_jax.nn.shortcut import Gain, LinearAnalysis, LinearSynthesis

if TYPE_CHECKING:
    from lic_jax.methods.payload import Payload

Params = dict[str, Any]
Preset = dict[str, Any]  # Values for fields of a method's config and of its recipe.

# With shortcuts, the networks start as a small correction to the linear codec.
_NETWORK_SHARE = 0.1


class Features(NamedTuple):
    """What the analysis transform finds locally, before any choice that needs the whole image."""

    y: Array
    weights: Array | None = None  # An importance map that multiplies y.
    linear: Array | None = None  # The shortcut, added last.


class Output(NamedTuple):
    x_hat: Array
    y: Array
    y_hat: Array
    bpp: Array | None  # The mean over the batch; None without an entropy model.


@dataclasses.dataclass(frozen=True)
class Config(Settings):
    channels: Width = 128  # N, the papers' width.
    # Training aids, off at size `paper`.
    widths: tuple[Width, ...] = ()  # In place of N: one width per resolution, from 1/1 downwards.
    shortcuts: bool = False

    def check(self) -> None:
        if self.widths and len(self.widths) != 5:
            raise LicError(
                "widths needs five numbers, for the resolutions 1, 1/2, 1/4, 1/8 and 1/16"
            )

    def width(self, scale: int) -> int:
        """The number of channels at 1/scale of the image's resolution."""
        return self.widths[scale.bit_length() - 1] if self.widths else self.channels


class Method(nn.Module):
    """A pure Flax module. Images are float32 [B, H, W, 3] in [0, 1], sides multiples of `multiple`.

    `keys` holds one random key per example. Without keys, latents are rounded as in coding.
    """

    config: Any
    dtype: Any = jnp.float32  # Of the transforms; likelihoods are always float32.
    remat: bool = False

    Config: ClassVar[type[Config]]
    stride: ClassVar[int] = 16  # Pixels per latent, along each side.
    multiple: ClassVar[int] = 64
    halo: ClassVar[int] = 64  # The overlap that hides the seams between tiles, in pixels.
    base_style: ClassVar[Style] = Style()
    # Why the method takes no λ and no choice of distortion, if it does not.
    fixed_loss: ClassVar[str] = ""
    lmbda_by_distortion: ClassVar[dict[str, float]] = {"mse": 0.0075, "ms_ssim": 12.0}
    # The top-level parameters that each direction needs, besides "entropy".
    analysis_params: ClassVar = ("encoder", "linear_encoder", "gain")
    synthesis_params: ClassVar = ("decoder", "linear_decoder", "gain", "pqf")

    @classmethod
    def preset(cls, size: str, distortion: str, lmbda: float) -> Preset:
        """The settings of a size that differ from the defaults of `Config` and `Recipe`."""
        raise NotImplementedError

    @nn.nowrap
    def transforms(self, style: Style) -> tuple[nn.Module, nn.Module]:
        """The encoder, from images to `Features`, and the decoder, from latents to images."""
        raise NotImplementedError

    @nn.nowrap
    def payload(self, params: Params, tables: dict[str, Any], range_coder: str) -> Payload:
        """What turns this method's latents into bytes and back."""
        raise NotImplementedError

    @nn.nowrap
    def tables(self, params: Params) -> dict[str, Any]:
        """The coding tables to export with the weights."""
        return {}

    @nn.nowrap
    def frozen(self, phase: int) -> tuple[str, ...]:
        """The top-level parameters that a phase of training leaves alone."""
        return ()

    @nn.nowrap
    def contrast(self, setting: int) -> Any:
        """A factor on pixels around mid-grey before the analysis, undone after the synthesis."""
        return 1.0

    @nn.nowrap
    def lmbda_at(self, setting: int, trained: float | None) -> float | None:
        """The λ of a rate setting, for a model that was trained with the λ `trained`."""
        return trained

    @property
    def latent_channels(self) -> int:
        return self.config.width(self.stride)

    def setup(self) -> None:
        style = dataclasses.replace(self.base_style, remat=self.remat)
        self.encoder, self.decoder = self.transforms(style)
        if self.config.shortcuts:
            self.gain = Gain(self.latent_channels)
            self.linear_encoder = LinearAnalysis(self.stride, self.latent_channels)
            self.linear_decoder = LinearSynthesis(self.stride)

    def analyze(self, x: Array) -> Features:
        features = self.encoder(x.astype(self.dtype))
        features = jax.tree.map(lambda v: v.astype(jnp.float32), features)
        if not self.config.shortcuts:
            return features
        gain = self.gain()
        return Features(
            gain * _NETWORK_SHARE * features.y, features.weights, gain * self.linear_encoder(x)
        )

    @nn.nowrap
    def importance(self, features: Features) -> Array | None:
        """The map that multiplies y. It has no parameters, and also takes NumPy arrays."""
        return features.weights

    @nn.nowrap
    def latent(self, features: Features) -> Array:
        """The tensor to quantize, from the features of a whole image."""
        weights = self.importance(features)
        y = features.y if weights is None else features.y * weights
        return y if features.linear is None else y + features.linear

    def synthesize(self, y_hat: Array) -> Array:
        y_hat = y_hat / self.gain() if self.config.shortcuts else y_hat
        x_hat = self.decoder(y_hat.astype(self.dtype)).astype(jnp.float32)
        return (
            _NETWORK_SHARE * x_hat + self.linear_decoder(y_hat) if self.config.shortcuts else x_hat
        )

    def __call__(self, x: Array, keys: Array | None = None) -> Output:
        raise NotImplementedError

    def loss(
        self, x: Array, keys: Array | None, lmbda: Array, clock: Array, phase: int
    ) -> tuple[Array, Output]:
        """The training objective. `clock` is the step, as the recipe's boundaries count it."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class CodedConfig(Config):
    distortion: losses.Distortion = "mse"
    quantizer: Quantizer = "noise"


class EntropyCoded(Method):
    """A method whose latents are range-coded under a learned model, trained on bpp + λ D."""

    settings: ClassVar[Sequence[int]] = (0,)  # Those of its files, from the lowest rate up.

    @property
    def schedule(self) -> Schedule:
        raise NotImplementedError

    def setup(self) -> None:
        super().setup()
        self.entropy = EntropyModel(self.schedule, self.base_style, self.config.quantizer)

    def estimate(
        self,
        y: Array,
        keys: Array | None = None,
        decoded: Array | None = None,
        side: Array | None = None,
        stiffness: Array | None = None,
    ) -> Estimate:
        return self.entropy(y, keys, decoded, side, stiffness)

    def __call__(self, x: Array, keys: Array | None = None) -> Output:
        y = self.latent(self.analyze(x))
        estimate = self.estimate(y, keys)
        bpp = estimate.total().mean() / (x.shape[1] * x.shape[2])
        return Output(self.synthesize(estimate.y_hat), y, estimate.y_hat, bpp)

    def loss(
        self, x: Array, keys: Array | None, lmbda: Array, clock: Array, phase: int
    ) -> tuple[Array, Output]:
        out = self(x, keys)
        assert out.bpp is not None
        return out.bpp + lmbda * losses.distortion(self.config.distortion, x, out.x_hat), out

    @nn.nowrap
    def tables(self, params: Params) -> dict[str, Any]:
        from lic_jax.nn import make_tables

        return make_tables.make(self.schedule, params["entropy"]["prior"])

    @nn.nowrap
    def payload(self, params: Params, tables: dict[str, Any], range_coder: str) -> Payload:
        from lic_jax.methods.payload import RangeCoded

        return RangeCoded(self, params["entropy"], tables, range_coder)
