"""What every method provides: a pure Flax module, its presets and its loss."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import flax.linen as nn
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import DTypeLike

from lic_jax.bitstream.model_format import Params, Tables
from lic_jax.entropy.payload import Latents, Size
from lic_jax.entropy.rates import Numbers
from lic_jax.methods.fields import Settings, Values
from lic_jax.nn.conv import Style

Preset = Values  # For some fields of a method's config and of its recipe.
Judge = Callable[..., Any]  # Runs an adversary's network, on whatever that takes.

LOGGED = "logged"  # The Flax collection of the terms that training logs.


class Output(NamedTuple):
    """What a method makes of a batch of images."""

    x_hat: Array  # [B, H, W, 3], not clipped.
    y: Latents
    y_hat: Latents
    bpp: Array | None  # The mean over the batch; None without an entropy model.
    example_bpp: Array | None = None  # [B]


class Rate(NamedTuple):
    """What a file's rate setting means to the networks."""

    contrast: Numbers = 1.0  # A factor on pixels around mid-grey, which the synthesis undoes.
    position: Numbers = 0.5  # In the model's range of λ: see `nn.current_rate`.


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
    optimizer: optax.GradientTransformation  # With its learning rate.
    loss: Callable[[Judge, Array, Output], Array]  # What the network minimises.
    codec_loss: Callable[[Judge, Array, Output], Array]  # Added to the codec's loss.


class Method(nn.Module):
    """A pure Flax module. Images are float32 [B, H, W, 3] in [0, 1], sides multiples of `multiple`.

    `keys` holds one random key per example. Without keys, latents are rounded as in coding.
    """

    config: Any  # Each subclass narrows this to its `Config`.
    dtype: DTypeLike = jnp.float32  # Of the transforms; likelihoods are always float32.
    remat: bool = False

    Config: ClassVar[type[Settings]]
    multiple: ClassVar[int] = 64  # Pictures are padded to a multiple of this.
    base_style: ClassVar[Style] = Style()
    # Why the method takes no λ and no choice of distortion, if it does not.
    fixed_loss: ClassVar[str] = ""
    needs_ms_ssim: ClassVar[bool] = False  # In that loss. It sets a least size of crops.

    @classmethod
    def preset(cls, size: str, distortion: str, lmbda: float) -> Preset:
        """The settings of a size that differ from the defaults of `Config` and of the recipe."""
        raise NotImplementedError

    @classmethod
    def usual_lmbda(cls, distortion: str) -> float:
        """The λ of a run that names none. The distortions on VGG are scaled to suit MSE's."""
        return 12.0 if distortion == "ms_ssim" else 0.0075

    def __call__(self, x: Array, keys: Array | None = None) -> Output:
        """Codes and reconstructs the images x."""
        raise NotImplementedError

    def loss(
        self, x: Array, keys: Array | None, lmbda: Array, clock: Array, phase: int
    ) -> tuple[Array, Output]:
        """The training objective. `clock` is the step, as the recipe's boundaries count it.

        With a `lmbda_range`, `lmbda` is [B], and `nn.current_rate` has the positions to match.
        """
        raise NotImplementedError

    def simulate(self, x: Array, keys: Array | None, setting: Array, size: Size) -> Simulation:
        """Codes padded pictures that had this size, at rate settings [B] whose `rate` applies."""
        raise NotImplementedError

    @nn.nowrap
    def tables(self, params: Params) -> Tables:
        """The coding tables to export with the weights."""
        return {}

    @nn.nowrap
    def frozen(self, phase: int) -> tuple[str, ...]:
        """The top-level parameters that a phase of training leaves alone."""
        return ()

    @nn.nowrap
    def rate(self, setting: Numbers) -> Rate:
        """The meaning of a file's rate setting, or of an array of them."""
        return Rate()

    @property
    def lmbda_range(self) -> tuple[float, ...]:
        """The lowest and the highest λ, if training draws one between them for each example."""
        return ()

    @property
    def adversary(self) -> Adversary | None:
        """A second network to train beside the codec."""
        return None

    @property
    def inexact(self) -> dict[str, str]:
        """The parts of the entropy model that must run in float, each with the reason."""
        return {}

    @property
    def portable(self) -> bool:
        """Whether its files decode on any machine."""
        return not self.inexact

    @property
    def style(self) -> Style:
        """The style for blocks of lic_jax.nn. Through it, they follow the recipe's `remat`."""
        return dataclasses.replace(self.base_style, remat=self.remat)

    @nn.nowrap
    def padded(self, size: Size) -> Size:
        """The size at which the networks see a picture."""
        height, width = (-(-side // self.multiple) * self.multiple for side in size)
        return height, width

    @nn.nowrap
    def log(self, **terms: Array) -> None:
        """Inside `loss`: adds these numbers to the training log."""
        self.sow(LOGGED, "terms", terms)
