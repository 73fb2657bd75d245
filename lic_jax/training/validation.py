"""Scores on held-out images during training, with rounded latents."""

from __future__ import annotations

import hashlib

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lic_jax import ssim
from lic_jax.bitstream import container
from lic_jax.data.pool import Pool
from lic_jax.entropy import rates
from lic_jax.errors import LicError, log
from lic_jax.methods import losses
from lic_jax.nn.rate import at_rate
from lic_jax.nn.ssim import ms_ssim
from lic_jax.training.layout import PyTree
from lic_jax.training.step import Trainer

MAX_IMAGES = 32
_SIDE = 256
_POSITIONS = (1 / 2, 1 / 6, 5 / 6)  # In a range of λ.


def centre_crops(pool: Pool, crop_size: int, multiple: int = 64) -> list[np.ndarray]:
    """Crops, uint8 [side, side, 3], of one size so that validation compiles once: 256 at best."""
    crops: list[np.ndarray] = []
    for index in range(len(pool)):
        if (pixels := pool.read(index, crop_size)) is not None:
            crops.append(_centre(pixels, min(*pixels.shape[:2], max(_SIDE, crop_size))))
        if len(crops) == MAX_IMAGES:
            break
    if not crops:
        raise LicError(
            f"{pool.label} has no readable image of at least {crop_size}x{crop_size} pixels"
        )
    side = max(min(map(len, crops)) // multiple * multiple, crop_size)
    if side < ssim.MIN_SIDE:
        log.info(f"validation has no MS-SSIM: {pool.label} allows crops of only {side}x{side}")
    return [_centre(crop, side) for crop in crops]


def digest(crops: list[np.ndarray]) -> str:
    """Tells these crops from others, whose losses would not compare."""
    return hashlib.sha256(np.stack(crops).data).hexdigest()[:16]


def _centre(pixels: np.ndarray, side: int) -> np.ndarray:
    top, left = ((extent - side) // 2 for extent in pixels.shape[:2])
    return pixels[top : top + side, left : left + side].copy()


def _header_bits(side: int, bpp: float) -> int:
    """What the container adds to the streams of a square picture, to within a few bytes."""
    stream = bytes(round(bpp * side**2 / 8) if 0 <= bpp < 64 else 0)
    fingerprint = bytes(container.FINGERPRINT_BYTES)
    file = container.Container(0, fingerprint, side, side, 3, 0, 0, 0, (stream,))
    return 8 * (len(container.pack(file)) - len(stream))


class Validation:
    """Scores what the exported model's files would: in float32, rounded as a coder rounds."""

    def __init__(self, trainer: Trainer, crops: list[np.ndarray]):
        self._crops, model = crops, trainer.model.clone(dtype=jnp.float32)
        self._positions = _POSITIONS if model.lmbda_range else _POSITIONS[:1]

        def score(
            vector: Array, pixels: Array, lmbda: Array, position: Array
        ) -> tuple[dict[str, Array], Array]:
            x = pixels[None].astype(jnp.float32) / 255
            variables = {"params": trainer.layout.unravel(vector)}
            if model.lmbda_range:
                lmbda = rates.lmbda(model.lmbda_range, position[None])
            with at_rate(position), jax.default_matmul_precision("highest"):
                result: PyTree = model.apply(variables, x, None, lmbda, jnp.inf, 0, method="loss")
            loss, out = result
            x_hat = jnp.round(out.x_hat.clip(0, 1) * 255) / 255
            scores = {"val_loss": loss, "val_psnr": -10 * jnp.log10(losses.mse(x, x_hat) + 1e-10)}
            if len(pixels) >= ssim.MIN_SIDE:
                scores["val_ms_ssim"] = ms_ssim(x, x_hat)
            if out.bpp is not None:
                scores["val_bpp"] = out.bpp
            return scores, jnp.concatenate([x[0], x_hat[0]], axis=1)

        self._score = jax.jit(score)

    def __call__(self, vector: np.ndarray, lmbda: float) -> tuple[dict[str, float], np.ndarray]:
        """Mean scores, and the first image beside its reconstruction.

        Over a range of λ, the loss is a mean over several rates, and the rest is of the middle one.
        """
        weights = jax.device_put(vector, jax.local_devices()[0])
        results = [
            self._score(weights, crop, lmbda, np.float32(position))
            for position in self._positions
            for crop in self._crops
        ]
        rows, picture = jax.device_get(([row for row, _ in results], results[0][1]))
        middle, side = rows[: len(self._crops)], len(self._crops[0])
        scores = {name: float(np.mean([row[name] for row in middle])) for name in rows[0]}
        scores["val_loss"] = float(np.mean([row["val_loss"] for row in rows]))
        if "val_bpp" in scores:
            scores["val_bpp"] += _header_bits(side, scores["val_bpp"]) / side**2
        return scores, picture
