"""The float networks of an exported model, compiled for tiles."""

from __future__ import annotations

import functools
import typing
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lic_jax.bitstream.model_format import Params
from lic_jax.entropy.payload import Latent, Latents, Overflow, Refined, Size, Synthesize, parts
from lic_jax.methods.autoencoder import Autoencoder, Features
from lic_jax.methods.base import Output, Rate
from lic_jax.nn import extent
from lic_jax.nn.estimate import Estimate
from lic_jax.nn.rate import at_rate
from lic_jax.runtime import tiles
from lic_jax.runtime.coder import Outcome
from lic_jax.runtime.model import ExportedModel
from lic_jax.runtime.programs import Function, Programs
from lic_jax.runtime.tiles import Tree


class Choice(NamedTuple):
    """The latents that an encoder has written, and how it came by them."""

    y: Latents
    y_hat: Latents
    refined: Refined | None
    rate: Rate


def apply(
    module: Autoencoder, params: Params, valid: Array, size: Size, method: str, *inputs: Tree
) -> Tree:
    """Calls a method of the module on a tile of `size`, of which `valid` [2] is picture."""
    # By default, TPUs and recent GPUs multiply with fewer bits, which would show in the pixels.
    with extent.within(valid, size), jax.default_matmul_precision("highest"):
        return module.apply({"params": params}, *inputs, method=method)


def analysis(
    module: Autoencoder, params: Params, pixels: Array, valid: Array, rate: Array
) -> tuple[Tree, ...]:
    """The `Features` of uint8 [1, H, W, 3]. `rate` holds a `Rate`, here and below."""
    size, (contrast, position) = (pixels.shape[1], pixels.shape[2]), rate
    x = pixels.astype(jnp.float32) / 255 * contrast + (1 - contrast) / 2
    with at_rate(position):
        return tuple(apply(module, params, valid, size, "analyze", x))


def _size(module: Autoencoder, y: Latents) -> Size:
    (_, height, width, _), (stride, _) = parts(y)[0].shape, module.latent_layout[0]
    return height * stride, width * stride


def reconstruction(
    module: Autoencoder, params: Params, y_hat: Latents, valid: Array, rate: Array
) -> Array:
    """Images [1, H, W, 3] in float, not clipped."""
    contrast, position = rate
    with at_rate(position):
        x_hat = apply(module, params, valid, _size(module, y_hat), "synthesize", y_hat)
    return (x_hat - (1 - contrast) / 2) / contrast


def synthesis(
    module: Autoencoder, params: Params, y_hat: Latents, valid: Array, rate: Array
) -> tuple[Array, Array]:
    """uint8 pixels, and whether they all came from numbers."""
    size = _size(module, y_hat)
    x_hat = reconstruction(module, params, y_hat, valid, rate)
    with extent.within(valid, size):
        sound = ~jnp.isnan(extent.mask(x_hat)).any()
    return jnp.round(x_hat.clip(0, 1) * 255).astype(jnp.uint8), sound


def estimation(
    module: Autoencoder,
    params: Params,
    valid: Array,
    y: Latents,
    y_hat: Latents,
    side: tuple[Latent, ...],
    position: Array,
) -> tuple[Tree, ...]:
    """An `Estimate`'s fields. `side` is (effort's side information,) if that chose y, or ()."""
    inputs = y, None, y_hat, Refined(*side) if side else None
    with at_rate(position):
        return tuple(apply(module, params, valid, _size(module, y), "estimate", *inputs))


def _penalty(
    module: Autoencoder, params: Params, x: Array, out: tuple[Tree, ...], lmbda: Array
) -> Array:
    size = x.shape[1], x.shape[2]
    return apply(module, params, jnp.array(size), size, "penalty", x, Output(*out), lmbda)


def _estimated_bits(*arguments: Tree) -> Array:
    return Estimate(*estimation(*arguments)).total()


class Transforms:
    """Runs an exported model's networks on NumPy arrays."""

    def __init__(self, model: ExportedModel):
        self.model = model
        self.module = typing.cast(Autoencoder, model.module)
        self.programs = Programs(model.module, model.params)

    def in_tiles(
        self, function: Callable[[Tree, np.ndarray], Tree], x: Tree, size: Size, tile: Size
    ) -> Tree:
        """See `tiles.apply`."""
        halo = self.module.halo
        shape = tiles.fitted(size, tile, halo, self.module.fixed_tiles)
        return tiles.apply(function, x, size, shape, halo)

    def analyze(self, pixels: np.ndarray, tile: Size, rate: Rate) -> Features:
        """The features of uint8 [H, W, 3], padded by repeating its edge."""
        size = self.module.padded((pixels.shape[0], pixels.shape[1]))

        def run(window: np.ndarray, valid: np.ndarray) -> Tree:
            return self.programs.run(analysis, window, valid, np.array(rate, np.float32))

        padded = tiles.pad_to(pixels[None], size, "edge")
        return Features(*self.in_tiles(run, padded, size, tile))

    def synthesize(self, y_hat: Latents, size: Size, tile: Size, rate: Rate) -> np.ndarray:
        """The picture of these latents, uint8 [H, W, 3]."""

        def run(window: np.ndarray, valid: np.ndarray) -> Array:
            pixels, sound = self.programs.run(synthesis, window, valid, np.array(rate, np.float32))
            if not sound:
                raise Overflow("the model's synthesis overflows on these latents")
            return pixels

        return self.in_tiles(run, y_hat, self.module.padded(size), tile)[0, : size[0], : size[1]]

    def synthesizer(self, size: Size, tile: Size, rate: Rate) -> Synthesize:
        """`synthesize` for one picture."""
        return functools.partial(self.synthesize, size=size, tile=tile, rate=rate)

    def penalty(self, outcome: Outcome, choice: Choice, lmbda: float) -> float:
        """The method's loss less the rate, for a real file."""
        size = self.module.padded((outcome.original.shape[0], outcome.original.shape[1]))
        x = tiles.pad_to(outcome.original[None], size, "edge") / np.float32(255)
        x_hat = tiles.pad_to(outcome.decoded[None], size, "edge") / np.float32(255)
        out = x_hat, choice.y, choice.y_hat, np.float32(outcome.bpp)
        return float(self.programs.run(_penalty, x, out, np.float32(lmbda)))

    def _whole(self, function: Function, choice: Choice, tile: Size) -> Tree:
        """The entropy model sees the whole picture, padded to one of a few shapes if it may be."""
        size = padded = _size(self.module, choice.y)
        if self.module.fixed_tiles:
            fits = size[0] <= tile[0] and size[1] <= tile[1]
            padded = tile if fits else tiles.round_up(size, 1024)

        def pad(latent: np.ndarray) -> np.ndarray:
            stride = size[0] // latent.shape[1]
            return tiles.pad_to(latent, (padded[0] // stride, padded[1] // stride))

        side = () if choice.refined is None else (choice.refined.side,)
        latents = jax.tree.map(pad, (choice.y, choice.y_hat, side))
        valid, position = np.array(size, np.int32), np.float32(choice.rate.position)
        return jax.device_get(self.programs.run(function, valid, *latents, position))

    def estimate(self, choice: Choice, tile: Size) -> Estimate:
        """The float entropy model's view of a file's latents."""
        return Estimate(*self._whole(estimation, choice, tile))

    def estimated_bits(self, choice: Choice, tile: Size) -> float:
        """The total of `estimate`, which is quicker alone."""
        return float(self._whole(_estimated_bits, choice, tile)[0])
