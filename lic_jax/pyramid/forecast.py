"""Guesses a picture's size and PSNR at every rate setting, from its wavelet bands alone.

It takes far less time than an encode, and lets a rate target start close to its goal.
"""

from __future__ import annotations

import numpy as np

from lic_jax.entropy import contrast
from lic_jax.pyramid import design
from lic_jax.pyramid.integer import analysis
from lic_jax.pyramid.integer.steps import Steps
from lic_jax.runtime.coder import Forecast

_SAMPLE = 30_000  # Coefficients of a level, at most.
_EDGES = np.linspace(-10, 13, 139)  # Of a histogram of log2 |coefficient|.
_FIXED_BYTES = 70  # The header and the low band.
# These were fitted to held-out photographs. A coefficient x, in lattice steps, takes
# _BITS for each doubling above _FREE, and its squared error is _SHARE x² / (1 + x² / _KNEE).
_BITS, _FREE, _SHARE, _KNEE = 1.42, 0.51, 1.7, 0.21


def _histogram(rgb: np.ndarray, steps: Steps | None) -> np.ndarray:
    """About how many coefficients lie between each two `_EDGES`, at a contrast of 1."""
    counts = np.zeros(len(_EDGES) - 1)
    for detail in analysis.transform(rgb, 1.0, steps)[:-1]:
        # Not a stride, which could fall in step with a pattern.
        places = np.random.default_rng(0).integers(detail.size, size=_SAMPLE)
        sample = detail.take(places) if detail.size > _SAMPLE else detail.ravel()
        logarithms = np.log2(np.abs(sample) + 1e-9)
        found, _ = np.histogram(logarithms, len(counts), (_EDGES[0], _EDGES[-1]))
        counts += found * detail.size / sample.size
    return counts


def make(rgb: np.ndarray, steps: Steps | None) -> Forecast:
    """The forecast for uint8 [H, W, 3]."""
    counts, settings = _histogram(rgb, steps), np.array(contrast.SETTINGS)
    some = np.linspace(settings[0], settings[-1], 33)
    x = np.outer(contrast.of(some), np.exp2((_EDGES[:-1] + _EDGES[1:]) / 2))
    bits = _BITS * np.log2(np.maximum(x / _FREE, 1)) @ counts
    error = _SHARE * x**2 / (1 + x**2 / _KNEE) @ counts
    # Some error is left even in a flat picture.
    mean_error = (error / rgb.size + 1e-5) / (design.GAIN * contrast.of(some)) ** 2
    return Forecast(
        log_bytes=np.interp(settings, some, np.log(_FIXED_BYTES + bits / 8)),
        psnr=np.interp(settings, some, -10 * np.log10(mean_error)),
    )
