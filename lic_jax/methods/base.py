"""What every method provides."""

from __future__ import annotations

import contextlib
import dataclasses
import operator
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array

from lic_jax.entropy.payload import Latents, Payload, Size, each
from lic_jax.errors import LicError
from lic_jax.methods import recipe
from lic_jax.methods.fields import Settings, Width
from lic_jax.nn.conv import Style
from lic_jax.nn.replace import replaced
from lic_jax.nn.shortcut import Gain, LinearAnalysis, LinearSynthesis

Params = dict[str, Any]
Preset = dict[str, Any]  # Values for fields of a method's config and of its recipe.

LOGGED = "logged"  # The Flax collection of the terms that training logs.
# With shortcuts, the networks start as a small correction to the linear codec.
_NETWORK_SHARE = 0.1


class Features(NamedTuple):
    """What the analysis transform finds locally, before any choice that needs the whole image."""

    y: Latents
    weights: Array | None = None  # An importance map that multiplies y.
    linear: Array | None = None  # The shortcut, added after that.
    gain: Latents | None = None  # A variable-rate model's factor on the sum, shaped like y.


class Output(NamedTuple):
    x_hat: Array  # [B, H, W, 3], not clipped.
    y: Latents
    y_hat: Latents
    bpp: Array | None  # The mean over the batch; None without an entropy model.
    example_bpp: Array | None = None  # [B]


class Rate(NamedTuple):
    """What a file's rate setting means to the networks."""

    contrast: Any = 1.0  # A factor on pixels around mid-grey, which the synthesis undoes.
    position: Any = 0.5  # In the model's range of λ: see `nn.current_rate`.


class Simulation(NamedTuple):
    """What files would hold, found in float."""

    x_hat: Array  # [B, H, W, 3], not clipped.
    latents: dict[str, Array]  # [B, h, w, C] for each stream.
    bits: dict[str, Array]  # Of each of those values.


class Adversary(NamedTuple):
    """A second network, which takes one step of its own with each step of the codec.

    Both losses are called as f(judge, x, out), where judge(...) runs the network and `out` is the
    codec's `Output`. The network's state, such as batch statistics, changes only in `loss`.
    """

    network: nn.Module
    optimizer: Any  # An Optax transformation, with its learning rate.
    loss: Callable[[Callable[..., Any], Array, Output], Array]  # What the network minimises.
    codec_loss: Callable[[Callable[..., Any], Array, Output], Array]  # Added to the codec's loss.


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


@contextlib.contextmanager
def outside_modules() -> Iterator[None]:
    """A Flax module that is made in here is no submodule: a frozen network, or a replacement."""
    stack = nn.module._context.module_stack  # Flax has no public way to say this.
    stack.append(None)
    try:
        yield
    finally:
        stack.pop()


class Method(nn.Module):
    """A pure Flax module. Images are float32 [B, H, W, 3] in [0, 1], sides multiples of `multiple`.

    `keys` holds one random key per example. Without keys, latents are rounded as in coding.
    """

    config: Any
    dtype: Any = jnp.float32  # Of the transforms; likelihoods are always float32.
    remat: bool = False

    Config: ClassVar[type[Config]]
    stride: ClassVar[int] = 16  # Pixels per latent, along each side.
    multiple: ClassVar[int] = 64  # Pictures are padded to a multiple of this.
    # The next two are claims about a class's own layers, so its subclasses do not inherit them.
    # Above 0, large pictures go in tiles that overlap by this many pixels, which bounds memory.
    halo: ClassVar[int] = 0
    # Every layer that sees its neighbours is from lic_jax.nn, so that a few compiled shapes can
    # serve all sizes of picture. It needs a halo.
    fixed_tiles: ClassVar[bool] = False
    base_style: ClassVar[Style] = Style()
    # Why the method takes no λ and no choice of distortion, if it does not.
    fixed_loss: ClassVar[str] = ""
    has_effort: ClassVar[bool] = False
    lmbda_by_distortion: ClassVar[dict[str, float]] = {"mse": 0.0075, "ms_ssim": 12.0}

    def __init_subclass__(cls, **options: Any) -> None:
        # Flax would wrap these, and then claim every module that they make as a submodule.
        for name in vars(cls).keys() & {"distortion", "extra_losses", "replacements"}:
            setattr(cls, name, nn.nowrap(vars(cls)[name]))
        super().__init_subclass__(**options)
        cls.halo, cls.fixed_tiles = vars(cls).get("halo", 0), vars(cls).get("fixed_tiles", False)
        if cls.fixed_tiles and not cls.halo:
            raise LicError(f"{cls.__name__} has fixed_tiles, so it needs a halo too")
        if cls.halo and (cls.halo % cls.multiple or 256 % cls.multiple or not 0 < cls.halo < 256):
            raise LicError(
                f"the halo of {cls.__name__} must be below 256 and a multiple of its `multiple`, "
                "which must divide 256"
            )

    @classmethod
    def preset(cls, size: str, distortion: str, lmbda: float) -> Preset:
        """The settings of a size that differ from the defaults of `Config` and of the recipe."""
        sizes = {"tiny": recipe.TINY | {"channels": 8}, "small": recipe.PLAIN | {"channels": 64}}
        return sizes.get(size, {})

    @classmethod
    def usual_lmbda(cls, distortion: str) -> float:
        """The distortions on VGG are scaled so that the λ values of MSE suit them."""
        return cls.lmbda_by_distortion["ms_ssim" if distortion == "ms_ssim" else "mse"]

    @nn.nowrap
    def transforms(self) -> tuple[nn.Module, nn.Module]:
        """The encoder, from images to latents, and the decoder, from latents to images."""
        raise LicError(f"{type(self).__name__} needs a method transforms(self)")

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
    def replacements(self) -> dict[str, nn.Module]:
        """Modules to run in place of the blocks at these paths, such as "decoder/Up_1"."""
        return {}

    @property
    def replaced_blocks(self) -> dict[str, nn.Module]:
        with outside_modules():
            blocks = self.replacements()
        for path in blocks:
            if not path.startswith(("encoder/", "decoder/")):
                raise LicError(f"cannot replace {path!r}: a path starts with encoder/ or decoder/")
        return blocks

    @nn.nowrap
    def rate(self, setting: Any) -> Rate:
        """Of a file's setting, or of an array of them."""
        return Rate()

    @nn.nowrap
    def lmbda_at(self, setting: int, trained: float | None) -> float | None:
        """The λ of a rate setting, for a model that was trained with the λ `trained`."""
        return trained

    @property
    def lmbda_range(self) -> tuple[float, ...]:
        """The lowest and the highest λ, if training draws one between them for each example."""
        return ()

    @property
    def adversary(self) -> Adversary | None:
        return None

    @property
    def inexact(self) -> dict[str, str]:
        """What must run in float, and an operation of each that says why."""
        return {}

    @property
    def portable(self) -> bool:
        """Whether its files decode on any machine."""
        return not self.inexact

    @property
    def has_own_loss(self) -> bool:
        return False

    @property
    def encoder_synthesizes(self) -> bool:
        return False

    @property
    def style(self) -> Style:
        """For the blocks of lic_jax.nn. Through it, they follow the recipe's `remat`."""
        return dataclasses.replace(self.base_style, remat=self.remat)

    @property
    def latent_channels(self) -> int:
        return self.config.width(self.stride)

    @property
    def latent_layout(self) -> tuple[tuple[int, int], ...]:
        """Each latent's stride and channels. With several, y is a tuple."""
        return ((self.stride, self.latent_channels),)

    @nn.nowrap
    def padded(self, size: Size) -> Size:
        height, width = (-(-side // self.multiple) * self.multiple for side in size)
        return height, width

    @nn.nowrap
    def latent_shapes(self, size: Size) -> list[tuple[int, int, int, int]]:
        """For one picture of this size."""
        height, width = self.padded(size)
        return [(1, height // s, width // s, channels) for s, channels in self.latent_layout]

    def setup(self) -> None:
        self.encoder, self.decoder = self.transforms()
        if self.config.shortcuts:
            self.gain = Gain(self.latent_channels)
            self.linear_encoder = LinearAnalysis(self.stride, self.latent_channels)
            self.linear_decoder = LinearSynthesis(self.stride)

    def analyze(self, x: Array) -> Features:
        with replaced("encoder", self.replaced_blocks):
            features = self.encoder(x.astype(self.dtype))
        if not isinstance(features, Features):
            features = Features(tuple(features) if isinstance(features, list) else features)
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
    def latent(self, features: Features) -> Latents:
        """The tensor to quantize, from the features of a whole image."""
        weights = self.importance(features)
        y = features.y if weights is None else features.y * weights
        y = y if features.linear is None else y + features.linear
        return y if features.gain is None else jax.tree.map(operator.mul, y, features.gain)

    def unscaled(self, y_hat: Latents) -> Latents:
        """From quantization steps to the decoder's units."""
        return y_hat / self.gain() if self.config.shortcuts else y_hat

    def synthesize(self, y_hat: Latents) -> Array:
        y_hat = self.unscaled(y_hat)
        with replaced("decoder", self.replaced_blocks):
            x_hat = self.decoder(each(lambda v: v.astype(self.dtype), y_hat)).astype(jnp.float32)
        return (
            _NETWORK_SHARE * x_hat + self.linear_decoder(y_hat) if self.config.shortcuts else x_hat
        )

    @nn.nowrap
    def log(self, **terms: Array) -> None:
        """Inside `loss`: adds these numbers to the training log."""
        self.sow(LOGGED, "terms", terms)

    def __call__(self, x: Array, keys: Array | None = None) -> Output:
        raise NotImplementedError

    def simulate(self, x: Array, keys: Array | None, setting: Array, size: Size) -> Simulation:
        """Of padded pictures that had this size, at rate settings [B] whose `rate` is in force."""
        raise NotImplementedError

    def loss(
        self, x: Array, keys: Array | None, lmbda: Array, clock: Array, phase: int
    ) -> tuple[Array, Output]:
        """The training objective. `clock` is the step, as the recipe's boundaries count it.

        With a `lmbda_range`, `lmbda` is [B], and `nn.current_rate` has the positions to match.
        """
        raise NotImplementedError
