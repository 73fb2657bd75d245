"""SSIMULACRA 2 as its authors' program gives it.

The Python package of that name has the colour space, the error maps and the weights. Its own blur
differs, most at the borders, and it stops a scale early on small pictures. So those parts are here.
"""

from __future__ import annotations

from types import ModuleType

import numpy as np

from lic_jax.errors import require

MIN_SIDE = 8  # Below it, any two pictures would get a perfect 100.
# From the centre outwards: the response of the program's recursive Gaussian, with a sigma of 1.5.
_HALF_WINDOW = (0.264621105, 0.212928592, 0.109335373, 0.036011115, 0.009414368)
_WINDOW = (*_HALF_WINDOW[:0:-1], *_HALF_WINDOW)


def library() -> ModuleType:
    """The package's module, or an error that says how to install it."""
    return require("ssimulacra2", "ssimulacra2", "SSIMULACRA 2").ssimulacra2


def _blur(x: np.ndarray) -> np.ndarray:
    """Blurs [H, W, C], with zeros beyond every border."""
    from scipy.ndimage import correlate1d

    return correlate1d(correlate1d(x, _WINDOW, 0, mode="constant"), _WINDOW, 1, mode="constant")


def score(original: np.ndarray, decoded: np.ndarray) -> float:
    """The score of a decoding, 100 for a perfect copy. Both are uint8 [H, W, 3] in sRGB."""
    parts = library()
    errors = parts.Msssim()
    pair = [parts.srgb_to_linear(x) for x in (original, decoded)]
    for _ in range(parts.kNumScales):
        a, b = (parts.make_positive_xyb(parts.linear_rgb_to_xyb(x)) for x in pair)
        mean_a, mean_b = _blur(a), _blur(b)
        scale = parts.MsssimScale()
        scale.avg_ssim = parts.ssim_map(mean_a, mean_b, _blur(a * a), _blur(b * b), _blur(a * b))
        scale.avg_edgediff = parts.edge_diff_map(a, mean_a, b, mean_b)
        errors.scales.append(scale)
        if min(a.shape[:2]) < MIN_SIDE:  # The first scale that is too small still counts.
            break
        pair = [parts.downsample(x, 2, 2) for x in pair]
    return float(errors.score())
