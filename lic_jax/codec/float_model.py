"""Any exported model as a pure function that JAX can compile, differentiate and map."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from lic_jax.bitstream.model_format import Params
from lic_jax.codec.rate_control import DEFAULT_QUALITY, Request, at_quality
from lic_jax.errors import LicError
from lic_jax.methods.base import Method, Simulation
from lic_jax.nn.quantizers import with_identity_gradient
from lic_jax.nn.rate import at_rate


class FloatResult(NamedTuple):
    """What a file of each image would hold, and decode to."""

    x_hat: Array  # [B, H, W, 3], clipped to 0..1. Gradients pass the clipping.
    bpp: Array  # The mean over the batch, without the file's header.
    latents: dict[str, Array]  # [B, h, w, C] for each stream.
    bits: dict[str, Array]  # Of each of those values.


@dataclasses.dataclass(frozen=True, eq=False)
class FloatModel:
    """What `codec.model` returns: the Flax module, its weights, and a call that joins them."""

    module: Method
    params: Params
    settings: Sequence[int]  # Of its files, from the lowest rate up.

    def __call__(
        self,
        x: ArrayLike,
        quality: ArrayLike | None = None,
        *,
        key: Array | None = None,
        params: Params | None = None,
    ) -> FloatResult:
        """Codes images in float. Rounding has a straight-through gradient.

        Args:
            x: floats [B, H, W, 3] in 0..1, of any size.
            quality: 1 to 100, for a variable-rate model: one number, or one for each image.
            key: a random key, to quantize as training does. Without it, latents are rounded.
            params: weights to use in place of the model's own.
        """
        x = jnp.asarray(x)
        if x.ndim != 4 or x.shape[-1] != 3 or not x.size or not jnp.issubdtype(x, jnp.floating):
            raise LicError(f"expected floats [B, H, W, 3] in 0..1, got {x.dtype} {x.shape}")
        keys = None if key is None else jax.random.split(key, len(x))
        params = self.params if params is None else params
        return _code(
            self.module, params, x.astype(jnp.float32), self._setting(quality, len(x)), keys
        )

    def _setting(self, quality: ArrayLike | None, count: int) -> Array:
        """The rate setting of each image, [B], as `compress` chooses it."""
        if quality is not None and self.settings[0] == 0:
            raise LicError("quality needs a variable-rate model: train with --lmbda_range")
        quality = DEFAULT_QUALITY if quality is None else quality
        if np.shape(quality) not in ((), (count,)):
            raise LicError(f"expected one quality, or one for each image, got {np.shape(quality)}")
        if not isinstance(quality, jax.core.Tracer):
            wanted = [Request(q).quality for q in np.broadcast_to(quality, count).tolist()]
            return jnp.array([at_quality(self.settings, q) for q in wanted], jnp.float32)
        index = (jnp.broadcast_to(quality, count) - 1) / 99 * (len(self.settings) - 1)
        nearest = jnp.round(index).astype(int).clip(0, len(self.settings) - 1)
        return with_identity_gradient(index, jnp.array(self.settings, jnp.float32)[nearest])


@functools.partial(jax.jit, static_argnums=0)
def _code(
    module: Method, params: Params, x: Array, setting: Array, keys: Array | None
) -> FloatResult:
    batch, height, width, _ = x.shape
    padded_height, padded_width = module.padded((height, width))
    x = jnp.pad(x, ((0, 0), (0, padded_height - height), (0, padded_width - width), (0, 0)), "edge")
    rate = module.rate(setting)
    contrast = jnp.reshape(rate.contrast, (-1, 1, 1, 1))
    inputs = 0.5 + (x - 0.5) * contrast, keys, setting, (height, width)
    with at_rate(rate.position):
        coded = Simulation(*module.apply({"params": params}, *inputs, method="simulate"))
    x_hat = 0.5 + (coded.x_hat[:, :height, :width] - 0.5) / contrast
    bpp = sum(bits.sum() for bits in coded.bits.values()) / jnp.float32(batch * height * width)
    return FloatResult(
        with_identity_gradient(x_hat, x_hat.clip(0, 1)), bpp, coded.latents, coded.bits
    )
