"""The float networks of an exported model, compiled for tiles."""

from __future__ import annotations

import functools
import threading
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lic_jax.codec.model_file import Model
from lic_jax.entropy.payload import Latents, Refined, Size, parts
from lic_jax.errors import LicError
from lic_jax.methods.base import Features, Method, Output, Params, Rate
from lic_jax.nn import extent
from lic_jax.nn.estimate import Estimate
from lic_jax.nn.rate import at_rate
from lic_jax.runtime import programs, tiles

_MAX_PROGRAMS = 64  # Without fixed tiles, each size of picture has its own.


def apply(
    module: Method, params: Params, valid: Array, size: Size, method: str, *inputs: Any
) -> Any:
    # By default, TPUs and recent GPUs multiply with fewer bits, which would show in the pixels.
    with extent.within(valid, size), jax.default_matmul_precision("highest"):
        return module.apply({"params": params}, *inputs, method=method)


def analysis(
    module: Method, params: Params, pixels: Array, valid: Array, rate: Array
) -> tuple[Any, ...]:
    """`rate` holds the two numbers of a `Rate`, here and below."""
    size, (contrast, position) = (pixels.shape[1], pixels.shape[2]), rate
    x = pixels.astype(jnp.float32) / 255 * contrast + (1 - contrast) / 2
    with at_rate(position):
        return tuple(apply(module, params, valid, size, "analyze", x))


def _size(module: Method, y: Latents) -> Size:
    (_, height, width, _), (stride, _) = parts(y)[0].shape, module.latent_layout[0]
    return height * stride, width * stride


def reconstruction(
    module: Method, params: Params, y_hat: Latents, valid: Array, rate: Array
) -> Array:
    contrast, position = rate
    with at_rate(position):
        x_hat = apply(module, params, valid, _size(module, y_hat), "synthesize", y_hat)
    return (x_hat - (1 - contrast) / 2) / contrast


def synthesis(
    module: Method, params: Params, y_hat: Latents, valid: Array, rate: Array
) -> tuple[Array, Array]:
    """uint8 pixels, and whether they all came from numbers."""
    size = _size(module, y_hat)
    x_hat = reconstruction(module, params, y_hat, valid, rate)
    with extent.within(valid, size):
        sound = ~jnp.isnan(extent.mask(x_hat)).any()
    return jnp.round(x_hat.clip(0, 1) * 255).astype(jnp.uint8), sound


def estimation(
    module: Method,
    params: Params,
    valid: Array,
    y: Latents,
    y_hat: Latents,
    effort: tuple[Any, ...],
    position: Array,
) -> tuple[Any, ...]:
    """`effort` holds the side information if effort chose the latents, and else is empty."""
    inputs = y, None, y_hat, Refined(*effort) if effort else None
    with at_rate(position):
        return tuple(apply(module, params, valid, _size(module, y), "estimate", *inputs))


def _penalty(module: Method, params: Params, x: Array, out: tuple[Any, ...], lmbda: Array) -> Array:
    size = x.shape[1], x.shape[2]
    return apply(module, params, jnp.array(size), size, "penalty", x, Output(*out), lmbda)


def _estimated_bits(*arguments: Any) -> Array:
    return Estimate(*estimation(*arguments)).total()


class Transforms:
    def __init__(self, model: Model):
        self.model, self.module = model, model.module
        self.compile_seconds = 0.0
        self._weights = jax.tree.leaves(model.params)
        self._programs: dict[Any, Any] = {}
        self._lock = threading.Lock()

    def run(self, function: Callable[..., Any], *inputs: Any) -> Any:
        """function(module, params, *inputs), compiled and loaded on first use."""
        key = function, jax.tree.structure(inputs), *(x.shape for x in jax.tree.leaves(inputs))
        with self._lock:
            if key not in self._programs:
                start = time.perf_counter()
                program = programs.compiled(function, self.module, self.model.params, *inputs)
                for index in program.used:
                    self._weights[index] = jax.device_put(self._weights[index])
                weights = [self._weights[index] for index in program.used]
                if len(self._programs) >= _MAX_PROGRAMS:
                    del self._programs[next(iter(self._programs))]
                self._programs[key] = functools.partial(program.run, weights)
                self.compile_seconds += time.perf_counter() - start
            ready = self._programs[key]
        return ready(*inputs)

    def in_tiles(self, function: Callable[..., Any], x: Any, size: Size, tile: Size) -> Any:
        """See `tiles.apply`."""
        halo = self.module.halo
        shape = tiles.fitted(size, tile, halo, self.module.fixed_tiles)
        return tiles.apply(function, x, size, shape, halo)

    def analyze(self, pixels: np.ndarray, tile: Size, rate: Rate) -> Features:
        """The features of uint8 [H, W, 3], padded by repeating its edge."""
        size = self.module.padded((pixels.shape[0], pixels.shape[1]))

        def run(window: np.ndarray, valid: np.ndarray) -> Any:
            return self.run(analysis, window, valid, np.array(rate, np.float32))

        padded = tiles.pad_to(pixels[None], size, "edge")
        return Features(*self.in_tiles(run, padded, size, tile))

    def synthesize(self, y_hat: Latents, size: Size, tile: Size, rate: Rate) -> np.ndarray:
        def run(window: np.ndarray, valid: np.ndarray) -> Array:
            pixels, sound = self.run(synthesis, window, valid, np.array(rate, np.float32))
            if not sound:
                raise LicError("the model's synthesis overflows on these latents")
            return pixels

        return self.in_tiles(run, y_hat, self.module.padded(size), tile)[0, : size[0], : size[1]]

    def penalty(
        self, pixels: np.ndarray, decoded: np.ndarray, latents: Any, bpp: float, lmbda: float
    ) -> float:
        """The method's loss less the rate, for a real file's result and its (y, y_hat)."""
        size = self.module.padded((pixels.shape[0], pixels.shape[1]))
        x, x_hat = (
            tiles.pad_to(v[None], size, "edge") / np.float32(255) for v in (pixels, decoded)
        )
        return float(self.run(_penalty, x, (x_hat, *latents, np.float32(bpp)), np.float32(lmbda)))

    def _whole(self, function: Callable[..., Any], latents: tuple[Any, ...], tile: Size) -> Any:
        """The entropy model sees the whole picture, padded to one of a few shapes if it may be."""
        size = bucket = _size(self.module, latents[0])
        if self.module.fixed_tiles:
            fits = size[0] <= tile[0] and size[1] <= tile[1]
            bucket = tile if fits else tiles.round_up(size, 1024)

        def pad(v: np.ndarray) -> np.ndarray:
            step = size[0] // v.shape[1]
            return tiles.pad_to(v, (bucket[0] // step, bucket[1] // step))

        *tensors, setting = latents
        position = np.float32(self.module.rate(setting).position)
        padded = jax.tree.map(pad, tensors)
        return jax.device_get(self.run(function, np.array(size, np.int32), *padded, position))

    def estimate(self, latents: tuple[Any, ...], tile: Size) -> Estimate:
        """The float model's view of `Encoded.latents`."""
        return Estimate(*self._whole(estimation, latents, tile))

    def estimated_bits(self, latents: tuple[Any, ...], tile: Size) -> float:
        return float(self._whole(_estimated_bits, latents, tile)[0])
