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

from lic_jax.codec import programs, tiles
from lic_jax.codec.model_file import Model
from lic_jax.codec.tiles import Size
from lic_jax.errors import LicError
from lic_jax.methods.base import Features, Method, Params
from lic_jax.nn import extent
from lic_jax.nn.estimate import Estimate

Latents = tuple[np.ndarray, ...]


def apply(
    module: Method, params: Params, valid: Array, size: Size, method: str, *inputs: Any
) -> Any:
    # By default, TPUs and recent GPUs multiply with fewer bits, which would show in the pixels.
    with extent.within(valid, size), jax.default_matmul_precision("highest"):
        return module.apply({"params": params}, *inputs, method=method)


def analysis(
    module: Method, params: Params, pixels: Array, valid: Array, contrast: Array
) -> tuple[Any, ...]:
    size = pixels.shape[1], pixels.shape[2]
    x = pixels.astype(jnp.float32) / 255 * contrast + (1 - contrast) / 2
    return tuple(apply(module, params, valid, size, "analyze", x))


def _size(module: Method, y: Array) -> Size:
    return y.shape[1] * module.stride, y.shape[2] * module.stride


def reconstruction(
    module: Method, params: Params, y_hat: Array, valid: Array, contrast: Array
) -> Array:
    x_hat = apply(module, params, valid, _size(module, y_hat), "synthesize", y_hat)
    return (x_hat - (1 - contrast) / 2) / contrast


def synthesis(
    module: Method, params: Params, y_hat: Array, valid: Array, contrast: Array
) -> tuple[Array, Array]:
    """uint8 pixels, and whether they all came from numbers."""
    size = _size(module, y_hat)
    x_hat = reconstruction(module, params, y_hat, valid, contrast)
    with extent.within(valid, size):
        sound = ~jnp.isnan(extent.mask(x_hat)).any()
    return jnp.round(x_hat.clip(0, 1) * 255).astype(jnp.uint8), sound


def estimation(
    module: Method, params: Params, valid: Array, y: Array, y_hat: Array, side: Array | None = None
) -> tuple[Any, ...]:
    return tuple(apply(module, params, valid, _size(module, y), "estimate", y, None, y_hat, side))


def _estimated_bits(*arguments: Any) -> Array:
    return Estimate(*estimation(*arguments)).total()


class Transforms:
    def __init__(self, model: Model):
        self.model, self.module = model, model.module
        self.compile_seconds = 0.0
        self._on_device: dict[str, Any] = {}
        self._programs: dict[Any, Any] = {}
        self._lock = threading.Lock()

    def run(self, function: Callable[..., Any], names: tuple[str, ...], *inputs: Any) -> Any:
        """function(module, the parameters `names`, *inputs), compiled and loaded on first use."""
        key = (function, *(x.shape for x in jax.tree.leaves(inputs)))
        with self._lock:
            if key not in self._programs:
                start = time.perf_counter()
                for name in self.model.params.keys() & names - self._on_device.keys():
                    self._on_device[name] = jax.device_put(self.model.params[name])
                params = {name: self._on_device[name] for name in names if name in self._on_device}
                program = programs.compiled(function, self.module, params, *inputs)
                self._programs[key] = functools.partial(program, params)
                self.compile_seconds += time.perf_counter() - start
        return self._programs[key](*inputs)

    def analyze(self, pixels: np.ndarray, tile: Size, contrast: float = 1.0) -> Features:
        """The features of uint8 [H, W, 3], padded by repeating its edge."""
        size = tiles.round_up(pixels.shape[:2], self.module.multiple)

        def run(window: np.ndarray, valid: np.ndarray) -> Any:
            return self.run(
                analysis, self.module.analysis_params, window, valid, np.float32(contrast)
            )

        padded = tiles.pad_to(pixels[None], size, "edge")
        return Features(*tiles.apply(run, padded, size, tile, self.module.halo))

    def synthesize(
        self, y_hat: np.ndarray, size: Size, tile: Size, contrast: float = 1.0
    ) -> np.ndarray:
        def run(window: np.ndarray, valid: np.ndarray) -> Array:
            pixels, sound = self.run(
                synthesis, self.module.synthesis_params, window, valid, np.float32(contrast)
            )
            if not sound:
                raise LicError("the model's synthesis overflows on these latents")
            return pixels

        padded = tiles.round_up(size, self.module.multiple)
        return tiles.apply(run, y_hat, padded, tile, self.module.halo)[0, : size[0], : size[1]]

    def _whole(self, function: Callable[..., Any], latents: Latents, tile: Size) -> Any:
        stride, y = self.module.stride, latents[0]
        size = y.shape[1] * stride, y.shape[2] * stride
        bucket = tile if size[0] <= tile[0] and size[1] <= tile[1] else tiles.round_up(size, 1024)
        inputs = (
            tiles.pad_to(v, (v.shape[1] * bucket[0] // size[0], v.shape[2] * bucket[1] // size[1]))
            for v in latents
        )
        return jax.device_get(self.run(function, ("entropy",), np.array(size, np.int32), *inputs))

    def estimate(self, latents: Latents, tile: Size) -> Estimate:
        """The float model's view of `Encoded.latents`."""
        return Estimate(*self._whole(estimation, latents, tile))

    def estimated_bits(self, latents: Latents, tile: Size) -> float:
        return float(self._whole(_estimated_bits, latents, tile)[0])
