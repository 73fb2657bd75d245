"""A method made of two Flax networks: an encoder to latents, and a decoder back to pixels."""

from __future__ import annotations

import contextlib
import dataclasses
import operator
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array

from lic_jax.bitstream.model_format import Params, Tables
from lic_jax.entropy.payload import Latents, Payload, Size, each
from lic_jax.errors import LicError
from lic_jax.methods import recipe
from lic_jax.methods.base import Method, Preset
from lic_jax.methods.fields import Settings, Width
from lic_jax.nn.replace import replaced

_SMALLEST_TILE = 256


class Features(NamedTuple):
    """What the encoder finds locally. The latents are (y * weights + offset) * gain."""

    y: Latents
    weights: Array | None = None  # An importance map.
    offset: Array | None = None
    gain: Latents | None = None  # Of a variable-rate model, shaped like y.


@dataclasses.dataclass(frozen=True)
class AutoencoderConfig(Settings):
    """The settings that all autoencoders share."""

    channels: Width = 128  # N, the papers' width.
    widths: tuple[Width, ...] = ()  # In place of N: one width per resolution, from 1/1 downwards.
    shortcuts: bool = False  # If set, `experiment.build` mixes in a class of `shortcuts.py`.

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


class Autoencoder(Method):
    """Images go through `analyze` and `latent` to y, and come back through `synthesize`."""

    stride: ClassVar[int] = 16  # Pixels per latent, along each side.
    # The next two are claims about a class's own layers, so its subclasses do not inherit them.
    # Above 0, large pictures go in tiles that overlap by this many pixels, which bounds memory.
    halo: ClassVar[int] = 0
    # Every layer that sees its neighbours is from lic_jax.nn, so that a few compiled shapes can
    # serve all sizes of picture. It needs a halo.
    fixed_tiles: ClassVar[bool] = False

    def __init_subclass__(cls, **options: bool) -> None:
        # Flax would wrap these, and then claim every module that they make as a submodule.
        for name in vars(cls).keys() & {"distortion", "extra_losses", "replacements"}:
            setattr(cls, name, nn.nowrap(vars(cls)[name]))
        super().__init_subclass__(**options)
        cls.halo = vars(cls).get("halo", 0)
        cls.fixed_tiles = vars(cls).get("fixed_tiles", False)
        if cls.fixed_tiles and not cls.halo:
            raise LicError(f"{cls.__name__} has fixed_tiles, so it needs a halo too")
        aligned = cls.halo % cls.multiple == 0 and _SMALLEST_TILE % cls.multiple == 0
        if cls.halo and not (aligned and 0 < cls.halo < _SMALLEST_TILE):
            raise LicError(
                f"the halo of {cls.__name__} must be below 256 and a multiple of its `multiple`, "
                "which must divide 256"
            )

    @classmethod
    def preset(cls, size: str, distortion: str, lmbda: float) -> Preset:
        if size == "tiny":
            return {**recipe.TINY, "channels": 8}
        if size == "small":
            return {**recipe.PLAIN, "channels": 64}
        return {}

    @nn.nowrap
    def transforms(self) -> tuple[nn.Module, nn.Module]:
        """The encoder, from images to latents, and the decoder, from latents to images."""
        raise LicError(f"{type(self).__name__} needs a method transforms(self)")

    @nn.nowrap
    def payload(self, params: Params, tables: Tables, range_coder: str) -> Payload:
        """What turns this method's latents into bytes and back."""
        raise NotImplementedError

    @nn.nowrap
    def replacements(self) -> dict[str, nn.Module]:
        """Modules to run in place of the blocks at these paths, such as "decoder/Up_1"."""
        return {}

    @property
    def replaced_blocks(self) -> dict[str, nn.Module]:
        """`replacements`, checked."""
        with outside_modules():
            blocks = self.replacements()
        for path in blocks:
            if not path.startswith(("encoder/", "decoder/")):
                raise LicError(f"cannot replace {path!r}: a path starts with encoder/ or decoder/")
        return blocks

    @property
    def encoder_synthesizes(self) -> bool:
        """Whether writing a file runs the decoder too."""
        return False

    @property
    def latent_channels(self) -> int:
        """The channels of y."""
        return self.config.width(self.stride)

    @property
    def latent_layout(self) -> tuple[tuple[int, int], ...]:
        """Each latent's stride and channels. With several, y is a tuple."""
        return ((self.stride, self.latent_channels),)

    @nn.nowrap
    def latent_shapes(self, size: Size) -> list[tuple[int, int, int, int]]:
        """The shape [1, h, w, C] of each latent, for one picture of this size."""
        height, width = self.padded(size)
        return [
            (1, height // stride, width // stride, channels)
            for stride, channels in self.latent_layout
        ]

    def setup(self) -> None:
        self.encoder, self.decoder = self.transforms()

    def analyze(self, x: Array) -> Features:
        """Runs the encoder. This is local, so it can run on tiles."""
        with replaced("encoder", self.replaced_blocks):
            features = self.encoder(x.astype(self.dtype))
        if not isinstance(features, Features):
            features = Features(tuple(features) if isinstance(features, list) else features)
        return jax.tree.map(lambda part: part.astype(jnp.float32), features)

    @nn.nowrap
    def importance(self, features: Features) -> Array | None:
        """The map that multiplies y. It has no parameters, and also takes NumPy arrays."""
        return features.weights

    @nn.nowrap
    def latent(self, features: Features) -> Latents:
        """The tensor to quantize, from the features of a whole image."""
        y, weights = features.y, self.importance(features)
        if weights is not None:
            y = y * weights
        if features.offset is not None:
            y = y + features.offset
        if features.gain is not None:
            y = jax.tree.map(operator.mul, y, features.gain)
        return y

    def unscaled(self, y_hat: Latents) -> Latents:
        """Converts latents from quantization steps to the decoder's units."""
        return y_hat

    def run_decoder(self, y: Latents) -> Array:
        """Images [B, H, W, 3] from latents in the decoder's units."""
        with replaced("decoder", self.replaced_blocks):
            x_hat = self.decoder(each(lambda part: part.astype(self.dtype), y))
        return x_hat.astype(jnp.float32)

    def synthesize(self, y_hat: Latents) -> Array:
        """Images [B, H, W, 3] from quantized latents."""
        return self.run_decoder(self.unscaled(y_hat))
