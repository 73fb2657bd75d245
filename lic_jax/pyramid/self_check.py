"""Holds the integer coder, whose range is limited, to the float networks that were trained."""

from __future__ import annotations

import functools

import jax
import numpy as np

from lic_jax.entropy import contrast
from lic_jax.pyramid.integer.coder import IntegerCoder, as_latents
from lic_jax.runtime.model import ExportedModel

_SURPRISING = 14  # Bits. The tables do not follow a distribution that far into its tails.
_MOST_LEVELS, _MOST_SHARE, _SLACK_BITS = 1.5, 0.02, 128


def fault(model: ExportedModel, coder: IntegerCoder, rgb: np.ndarray) -> str | None:
    """How the two differ on uint8 [H, W, 3], if they do."""
    height, width, _ = rgb.shape
    setting = contrast.SETTINGS[len(contrast.SETTINGS) // 2]
    coded = coder.encode(rgb, setting)
    if coder.decode(list(coded.streams.values()), (height, width), setting).crc != coded.crc:
        return "its file does not decode"

    with jax.default_matmul_precision("highest"):
        in_float = jax.jit(functools.partial(model.module.apply, method="decoded"))
        x_hat, bits = jax.device_get(in_float({"params": model.params}, as_latents(coded.bands)))
    expected = 0.5 + (x_hat[0, :height, :width] - 0.5) / contrast.of(setting)
    levels = np.abs(255 * expected.clip(0, 1) - coder.pixels(coded)).max()

    spent = estimated = 0.0
    for real, planes in zip(coded.bits_by_level()[:-1], bits, strict=True):
        ordinary = planes.max((0, 1)) < _SURPRISING
        spent += real[ordinary].sum()
        estimated += planes[..., ordinary].sum()
    if levels <= _MOST_LEVELS and abs(spent - estimated) <= _MOST_SHARE * estimated + _SLACK_BITS:
        return None
    return (
        f"its file differs from apply by {levels:.0f} levels and {spent - estimated:.0f} "
        "bits: a network leaves the range of ±128"
    )
