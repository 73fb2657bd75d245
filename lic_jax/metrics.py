"""Image quality and the distance between rate-distortion curves."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from lic_jax import ssim
from lic_jax.errors import LicError

__all__ = ["bd_psnr", "bd_rate", "ms_ssim", "psnr", "psnr_yuv"]

MIN_POINTS = 4  # Of a curve, for a BD-rate.
_RGB_TO_YCBCR = np.array(
    [[0.299, 0.587, 0.114], [-0.168736, -0.331264, 0.5], [0.5, -0.418688, -0.081312]]
)


def _pair(a: ArrayLike, b: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Both images as uint8 [H, W, C]."""
    a, b = np.asarray(a), np.asarray(b)
    if a.dtype != np.uint8 or b.dtype != np.uint8:
        raise LicError(f"expected two uint8 images, got {a.dtype} and {b.dtype}")
    if a.shape != b.shape or a.ndim not in (2, 3) or not a.size:
        raise LicError(f"expected two H x W (x C) images of one shape, got {a.shape} and {b.shape}")
    return np.atleast_3d(a), np.atleast_3d(b)


def psnr(a: ArrayLike, b: ArrayLike) -> float:
    """PSNR in dB over all samples of two uint8 images; infinite if they are equal."""
    a, b = _pair(a, b)
    difference = np.maximum(a, b)
    difference -= np.minimum(a, b)
    # It widens a few samples at a time, so a large picture needs no wide copy.
    error = int(np.einsum("ijk,ijk->", difference, difference, dtype=np.uint64))
    return 10 * math.log10(255**2 * a.size / error) if error else math.inf


def ms_ssim(a: ArrayLike, b: ArrayLike) -> float:
    """MS-SSIM of two uint8 images, averaged over channels. Both sides must exceed 160 pixels."""
    from scipy.ndimage import correlate1d

    a, b = _pair(a, b)
    if min(a.shape[:2]) < ssim.MIN_SIDE:
        raise LicError(
            f"MS-SSIM needs sides of at least {ssim.MIN_SIDE} pixels, got {a.shape[1]}x{a.shape[0]}"
        )

    def blur(x: np.ndarray) -> np.ndarray:
        edge = len(ssim.WINDOW) // 2
        x = correlate1d(x, ssim.WINDOW, axis=-1)[..., edge:-edge]
        return correlate1d(x, ssim.WINDOW, axis=-2)[..., edge:-edge, :]

    planes = ((a[..., c] / 255, b[..., c] / 255) for c in range(a.shape[2]))
    return float(np.mean([ssim.multiscale(x, y, blur, np) for x, y in planes]))


def psnr_yuv(a: ArrayLike, b: ArrayLike) -> float:
    """(6 Y + Cb + Cr) / 8 of the planes' PSNR, in unrounded full-range BT.601 4:4:4.

    Both are uint8 RGB. If the original, `a`, is grey, it has no colour planes, and Y counts alone.
    """
    a, b = _pair(a, b)
    if a.shape[2] != 3:
        raise LicError(f"YUV PSNR needs RGB images, got {a.shape[2]} channel(s)")
    errors = np.square(((a.astype(float) - b) / 255) @ _RGB_TO_YCBCR.T).mean(axis=(0, 1))
    # The matrix's own rounding leaves about 1e-35 in a plane that is exact.
    y, cb, cr = (-10 * math.log10(error) if error > 1e-28 else math.inf for error in errors)
    is_grey = (a == a[..., :1]).all()
    return y if is_grey else (6 * y + cb + cr) / 8


def _checked_points(
    name: str, bpp: Sequence[float], quality: Sequence[float], falling: bool = False
) -> np.ndarray:
    """A monotone curve as the rows (log10 bpp, quality), [2, N], sorted by rate."""
    try:
        points = np.array([bpp, quality], dtype=float).reshape(2, len(bpp))
    except (TypeError, ValueError):
        raise LicError(f"the {name} curve needs two lists of numbers of equal length") from None
    if not np.isfinite(points).all() or (points[0] <= 0).any():
        raise LicError(f"the {name} curve needs finite qualities and positive, finite rates")
    points = np.unique(points, axis=1)
    if points.shape[1] < MIN_POINTS:
        raise LicError(
            f"the {name} curve has too few points: {points.shape[1]}, "
            f"and BD-rate needs {MIN_POINTS} different ones"
        )
    for (rate, score), (next_rate, next_score) in itertools.pairwise(points.T):
        improves = next_score < score if falling else next_score > score
        if next_rate == rate or not improves:
            raise LicError(
                f"the {name} curve is not monotone: {score:.5g} at {rate:.5g} bpp, "
                f"then {next_score:.5g} at {next_rate:.5g} bpp"
            )
    return np.stack([np.log10(points[0]), points[1]])


def _mean_gap(
    anchor: np.ndarray, test: np.ndarray, axis: str, within: tuple[float, float] | None = None
) -> float:
    """Mean of test minus anchor in row 1, over the range that both cover in row 0."""
    from scipy.interpolate import PchipInterpolator

    anchor, test = (curve[:, curve[0].argsort()] for curve in (anchor, test))
    low, high = max(anchor[0, 0], test[0, 0]), min(anchor[0, -1], test[0, -1])
    if low >= high:
        raise LicError(f"the curves are disjoint: their ranges of {axis} do not overlap")
    if within:
        if not low <= within[0] < within[1] <= high:
            raise LicError(f"the range {within} is not inside the {low:g} to {high:g} both cover")
        low, high = within
    areas = [PchipInterpolator(*curve).integrate(low, high) for curve in (anchor, test)]
    return float(areas[1] - areas[0]) / (high - low)


def bd_rate(
    anchor_bpp: Sequence[float],
    anchor_psnr: Sequence[float],
    test_bpp: Sequence[float],
    test_psnr: Sequence[float],
    *,
    within: tuple[float, float] | None = None,
    falling: bool = False,
) -> float:
    """Mean change of rate at equal quality, in percent; negative means fewer bits.

    Log-rate is interpolated piecewise-cubically (PCHIP) over the qualities that both curves cover,
    or the part of them `within`. `falling` is for a score of which less is better, such as LPIPS.
    """
    anchor = _checked_points("anchor", anchor_bpp, anchor_psnr, falling)
    test = _checked_points("test", test_bpp, test_psnr, falling)
    log_ratio = _mean_gap(anchor[::-1], test[::-1], "quality", within)
    return float(100 * (10**log_ratio - 1))


def bd_psnr(
    anchor_bpp: Sequence[float],
    anchor_psnr: Sequence[float],
    test_bpp: Sequence[float],
    test_psnr: Sequence[float],
    *,
    falling: bool = False,
) -> float:
    """Mean change of quality at equal rate, in dB, over the rates that both curves cover."""
    anchor = _checked_points("anchor", anchor_bpp, anchor_psnr, falling)
    test = _checked_points("test", test_bpp, test_psnr, falling)
    return float(_mean_gap(anchor, test, "rate"))
