"""Optimises one picture's latents for the unchanged decoder: what `--effort` does.

Yang, Bamler and Mandt, "Improving Inference for Neural Image Compression".
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lic_jax.codec import tiles, transforms
from lic_jax.coding.container import TILES
from lic_jax.layers import extent
from lic_jax.layers.resample import depth_to_space, space_to_depth
from lic_jax.methods import losses
from lic_jax.methods.base import Method, Params
from lic_jax.progress import Progress

STEPS_PER_EFFORT = 40
_TEMPERATURES = (0.5, 0.25)
_EPSILON = 0.01  # In bits per step. Latents with smaller gradients must not wander.
_RATE = 0.16  # In quantization steps, over the square root of the number of steps.


def _step(
    module: Method, params: Params, state: Array, pixels: Array, valid: Array, numbers: Array
) -> Array:
    """One step of Adam on state = [latents, first moment, second moment, the first latents]."""
    contrast, lmbda, index, count = numbers
    size, x = (pixels.shape[1], pixels.shape[2]), pixels.astype(jnp.float32) / 255
    keys = jax.random.key(index.astype(jnp.uint32))[None]
    first, last = _TEMPERATURES
    temperature = first * (last / first) ** (index / count)

    y, mean, square, source = state

    def cost(y: Array) -> Array:
        inputs = y, keys, None, source, temperature
        estimate = transforms.apply(module, params, valid, size, "estimate", *inputs)
        x_hat = transforms.reconstruction(module, params, estimate.y_hat, valid, contrast)
        with extent.within(valid, size):
            x_hat = x + extent.mask(x_hat - x)
        distortion = losses.distortion(module.config.distortion, x, x_hat)
        return estimate.total().sum() + lmbda * size[0] * size[1] * distortion

    gradient = jax.grad(cost)(y)
    mean, square = 0.9 * mean + 0.1 * gradient, 0.99 * square + 0.01 * gradient**2
    direction = (
        mean / (1 - 0.9 ** (index + 1)) / (jnp.sqrt(square / (1 - 0.99 ** (index + 1))) + _EPSILON)
    )
    return jnp.stack(
        [y - _RATE / jnp.sqrt(count) * jnp.nan_to_num(direction), mean, square, source]
    )


def refine(
    networks: transforms.Transforms, y: np.ndarray, rgb: np.ndarray, setting: int, effort: int
) -> np.ndarray:
    """Latents near y that should cost less, in bits plus λ times the distortion of uint8 `rgb`."""
    module, count = networks.module, STEPS_PER_EFFORT * effort
    size, channels = tiles.round_up(rgb.shape[:2], module.multiple), y.shape[-1]
    goal = module.contrast(setting), module.lmbda_at(setting, networks.model.lmbda)
    # The backward pass needs much memory, so the largest tile is left out.
    tile = TILES[tiles.choose(size, module.halo, range(len(TILES) - 1))]
    names = (*module.synthesis_params, "entropy")

    def optimise(window: np.ndarray, valid: np.ndarray) -> Any:
        start = window[..., :channels]
        pixels = depth_to_space(window[..., channels:], module.stride).astype(np.uint8)
        state = np.stack([start, 0 * start, 0 * start, start])
        for index in range(count):
            numbers = np.array([*goal, index, count], np.float32)
            state = jax.block_until_ready(networks.run(_step, names, state, pixels, valid, numbers))
            progress.advance()
        return np.asarray(state)[0]

    # The pixels ride along as channels, so that tiling cuts both alike.
    blocks = space_to_depth(tiles.pad_to(rgb[None], size, "edge"), module.stride)
    total = count * tiles.count(size, tile, module.halo)
    with Progress("refining", total, unit="step") as progress:
        return tiles.apply(optimise, np.concatenate([y, blocks], -1), size, tile, module.halo)
