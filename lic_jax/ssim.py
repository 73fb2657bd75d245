"""The MS-SSIM formula, shared by the NumPy metric and the JAX loss.

Wang, Simoncelli and Bovik, "Multiscale Structural Similarity for Image Quality Assessment".
"""

from __future__ import annotations

from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

WEIGHTS = (0.0448, 0.2856, 0.3001, 0.2363, 0.1333)
WINDOW = np.exp(-0.5 * (np.arange(-5, 6) / 1.5) ** 2)
WINDOW /= WINDOW.sum()
MIN_SIDE = 161  # The window must still fit after four halvings.
_C1, _C2 = 0.01**2, 0.03**2  # The paper's constants, which keep the quotients finite.

Array = Any  # NumPy's or JAX's, as the module `xp` is. Naming JAX's would import it.


def _halve(x: Array, xp: ModuleType) -> Array:
    """2x2 means; an odd side repeats its last sample, as in TensorFlow."""
    *lead, height, width = x.shape
    if height % 2 or width % 2:
        x = xp.pad(x, [(0, 0)] * len(lead) + [(0, height % 2), (0, width % 2)], mode="edge")
    return x.reshape(*lead, -1, 2, x.shape[-1] // 2, 2).mean(axis=(-3, -1))


def multiscale(a: Array, b: Array, blur: Callable[[Array], Array], xp: ModuleType) -> Array:
    """The MS-SSIM [...] of planes [..., H, W] in [0, 1]. `blur` applies WINDOW without padding."""
    score = 1.0
    for scale, weight in enumerate(WEIGHTS):
        mean_a, mean_b = blur(a), blur(b)
        squares, product = mean_a**2 + mean_b**2, mean_a * mean_b
        # Rounding can push the variance of a bright flat area below zero.
        variances = xp.maximum(blur(a * a + b * b) - squares, 0)
        term = (2 * (blur(a * b) - product) + _C2) / (variances + _C2)
        if scale == len(WEIGHTS) - 1:  # Luminance counts only at the coarsest scale.
            term = term * (2 * product + _C1) / (squares + _C1)
        else:
            a, b = _halve(a, xp), _halve(b, xp)
        score = score * xp.maximum(term.mean(axis=(-2, -1)), 1e-6) ** weight
    return score
