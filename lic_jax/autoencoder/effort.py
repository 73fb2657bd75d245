"""Optimises one picture's latents for the unchanged decoder: what `--effort` does.

Each latent stands for a random choice of its two neighbouring integers. The expected rate is then
exact, and the expected distortion is that of the means plus a multiple of the variances. Raising
that multiple from zero turns an easy problem into the discrete one. Unlike the sampling of Yang,
Bamler and Mandt, "Improving Inference for Neural Image Compression", this has no noise to average
out, and settles in tens of steps.
"""

from __future__ import annotations

import math
import operator

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from lic_jax.autoencoder import transforms
from lic_jax.bitstream.container import TILES
from lic_jax.bitstream.model_format import Params
from lic_jax.entropy.payload import Latent, Latents, Refined
from lic_jax.methods.autoencoder import Autoencoder
from lic_jax.methods.base import Output, Rate
from lic_jax.nn import extent
from lic_jax.nn.rate import at_rate
from lic_jax.progress import Progress
from lic_jax.runtime import tiles

Chosen = tuple[Latents, Latent | None]  # y, and the side information if the method has any.

STEPS_PER_EFFORT = 30
# Bits per squared step: at high rates, no other price makes a step of 1 the best one.
_STIFFNESS = 6 / math.log(2)
_RATE, _WARMUP_STEPS = 0.4, 4  # The rate is in quantization steps.
# Gradients are in bits per step. The large epsilon lets the small ones move little.
_ADAM = optax.scale_by_adam(b1=0.7, b2=0.9, eps=4.0)


def _step(
    module: Autoencoder,
    params: Params,
    stacked: Chosen,
    y_hat: Latents,
    pixels: Array,
    valid: Array,
    numbers: Array,
) -> tuple[Chosen, Latents]:
    """One step of Adam. Each of the latents is stacked with its two moments."""
    rate_setting, (lmbda, index, count) = numbers[:2], numbers[2:]
    size, x = (pixels.shape[1], pixels.shape[2]), pixels.astype(jnp.float32) / 255
    progress = index / (count - 1)

    @at_rate(Rate(*rate_setting).position)
    def cost(chosen: Chosen) -> tuple[Array, Latents]:
        y, side = chosen
        # A context that is rounded around its own means takes the last step's result.
        context = jax.tree.map(lambda last, v: last + v - jax.lax.stop_gradient(v), y_hat, y)
        inputs = y, None, context, Refined(side, _STIFFNESS * progress)
        estimate = transforms.apply(module, params, valid, size, "estimate", *inputs)
        x_hat = transforms.reconstruction(module, params, estimate.y_hat, valid, rate_setting)
        with extent.within(valid, size):
            x_hat = x + extent.mask(x_hat - x)
        bits, area = estimate.total().sum(), size[0] * size[1]
        out = Output(x_hat, y, estimate.y_hat, bits / area)
        penalty = transforms.apply(module, params, valid, size, "penalty", x, out, lmbda)
        return bits + area * penalty, estimate.y_hat

    latents, *moments = (jax.tree.map(operator.itemgetter(i), stacked) for i in range(3))
    gradient, decoded = jax.grad(cost, has_aux=True)(latents)
    state = optax.ScaleByAdamState(index.astype(jnp.int32), *moments)
    direction, state = _ADAM.update(jax.tree.map(jnp.nan_to_num, gradient), state)
    rate = _RATE * jnp.minimum((index + 1) / _WARMUP_STEPS, 1) * (1 - 0.9 * progress)
    stacked = jax.tree.map(
        lambda old, change, *kept: jnp.stack([old - rate * jnp.nan_to_num(change), *kept]),
        latents,
        direction,
        state.mu,
        state.nu,
    )
    return stacked, decoded


def refine(
    networks: transforms.Transforms, start: Chosen, rgb: np.ndarray, setting: int, effort: int
) -> Chosen:
    """Latents and side information that should cost less, in bits plus the method's penalty."""
    module, count = networks.module, STEPS_PER_EFFORT * effort
    size = tiles.round_up(rgb.shape[:2], module.multiple)
    goal = *module.rate(setting), module.lmbda_at(setting, networks.model.lmbda)
    # The backward pass needs much memory, so the largest tile is left out.
    tile = TILES[tiles.choose(size, module.halo, range(len(TILES) - 1))]

    def optimise(window: tiles.Tree, valid: np.ndarray) -> Chosen:
        latents, pixels = window
        state = jax.tree.map(lambda v: np.stack([v, 0 * v, 0 * v]), latents), latents[0]
        for index in range(count):
            numbers = np.array([*goal, index, count], np.float32)
            state = networks.programs.run(_step, *state, pixels, valid, numbers)
            jax.block_until_ready(state)
            progress.advance()
        return jax.tree.map(lambda v: np.asarray(v)[0], state[0])

    inputs = start, tiles.pad_to(rgb[None], size, "edge")
    total = count * (tiles.count(size, tile, module.halo) if module.halo else 1)
    with Progress("refining", total, unit="step") as progress:
        return networks.in_tiles(optimise, inputs, size, tile)
