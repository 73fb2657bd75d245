"""Crops at equal rate: `evaluate` keeps samples beside its result, and the report picks some."""

from __future__ import annotations

import bisect
import contextlib
import functools
import hashlib
import json
import math
import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lic_jax import files, metrics
from lic_jax.errors import LicError
from lic_jax.evaluation import classical
from lic_jax.evaluation.curves import Curve
from lic_jax.files import JsonObject
from lic_jax.pictures import images

_SIDE = 192
_MAX_ORIGINAL = 4_500_000  # Pixels. The report re-encodes originals, which must stay quick.
_TELLING_BPP = 0.5  # At higher rates, the crops of all codecs look alike.


class Crop(NamedTuple):
    """A part of an image, uint8 [H, W, 3], with the rate and the PSNR of the whole."""

    name: str
    pixels: np.ndarray
    bpp: float | None = None
    psnr: float | None = None


def sampled(count: int) -> list[int]:
    """The indices of the images that samples are kept of."""
    return sorted({count // 6, count * 3 // 4})


def _detailed_part(pixels: np.ndarray, original: np.ndarray) -> np.ndarray:
    """The part of `pixels` where the original has the most detail."""
    detail = np.abs(np.diff(original[..., 1].astype(np.int16), axis=1, prepend=0))
    height, width = detail.shape
    windows = [
        (slice(top, top + _SIDE), slice(left, left + _SIDE))
        for top in range(0, max(height - _SIDE, 0) + 1, _SIDE // 3)
        for left in range(0, max(width - _SIDE, 0) + 1, _SIDE // 3)
    ]
    return pixels[max(windows, key=lambda window: detail[window].sum())]


class SampleFolder:
    """The folder R.samples beside R.json. An image goes by its digest, a point by its facts."""

    def __init__(self, result: Path):
        self._folder = result.with_name(result.stem + ".samples")

    def _path(self, digest: str, point: JsonObject | None) -> Path:
        # Hashed, so that nothing in a result file can choose a path.
        identity = point and [point.get(key) for key in ("codec", "fingerprint", "quality")]
        name = hashlib.sha256(json.dumps([digest, identity]).encode()).hexdigest()[:16]
        return self._folder / f"{name}.png"

    def put(
        self, digest: str, point: JsonObject, original: np.ndarray, decoded: np.ndarray
    ) -> None:
        """Keeps a crop of the decoding, and the whole original unless that is large."""
        if original.size <= 3 * _MAX_ORIGINAL and not self._path(digest, None).exists():
            images.write(self._path(digest, None), images.Picture(original))
        images.write(self._path(digest, point), images.Picture(_detailed_part(decoded, original)))

    def get(self, digest: str, point: JsonObject | None = None) -> np.ndarray | None:
        """A point's crop, or with no point the whole original, if it was kept."""
        path = self._path(digest, point)
        return images.read(str(path), data=files.read_bytes(path)).rgb if path.exists() else None


class _Coded(NamedTuple):
    """One image at one point of a curve."""

    point: JsonObject
    bpp: float
    psnr: float


def _codings(curve: Curve, digest: str) -> list[_Coded]:
    return [
        _Coded(point.facts, image.values["bpp"], image.values["psnr-rgb"])
        for point in curve.points
        for image in point.images
        if image.digest == digest
    ]


def _distance(a: float, b: float) -> float:
    return abs(math.log(a / b))


def _nearest(codings: list[_Coded], bpp: float) -> _Coded:
    return min(codings, key=lambda coded: _distance(coded.bpp, bpp))


def _common_rate(curves: Sequence[Curve], digest: str) -> float:
    """A rate that the learned curves, which cannot be tuned here, all come close to."""
    learned = [curve for curve in curves if curve.method] or curves[:1]
    fixed = [_codings(curve, digest) for curve in learned]
    rates = [coded.bpp for codings in fixed for coded in codings]
    preferred = min(statistics.median(rates), _TELLING_BPP)

    def misfit(bpp: float) -> float:
        worst = max(_distance(_nearest(codings, bpp).bpp, bpp) for codings in fixed)
        return worst + 0.1 * _distance(bpp, preferred)

    return min(rates, key=misfit)


def _encode_near(name: str, codec: classical.Classical, original: np.ndarray, bpp: float) -> Crop:
    """A classical codec is quick enough to search for the rate."""
    height, width = original.shape[:2]

    @functools.cache
    def draft_rate(quality: int) -> float:
        draft = codec.encode(original, **codec.settings(quality) | codec.draft)
        return 8 * len(draft) / (height * width)

    above = min(1 + bisect.bisect_left(range(1, 101), bpp, key=draft_rate), 100)
    below = max(above - 1, 1)
    quality = min(above, below, key=lambda q: abs(draft_rate(q) - bpp))
    data = codec.encode(original, **codec.settings(quality))
    decoded = codec.decode(data, height, width)
    rate, psnr = 8 * len(data) / (height * width), metrics.psnr(original, decoded)
    return Crop(name, _detailed_part(decoded, original), rate, psnr)


def _strip(sampled_curves: list[tuple[Curve, SampleFolder]], digest: str) -> list[Crop]:
    originals = (folder.get(digest) for _, folder in sampled_curves)
    original = next((found for found in originals if found is not None), None)
    bpp = _common_rate([curve for curve, _ in sampled_curves], digest)
    strip = [] if original is None else [Crop("Original", _detailed_part(original, original))]
    for curve, folder in sampled_curves:
        point, rate, psnr = _nearest(_codings(curve, digest), bpp)
        if "codec" in point and original is not None:
            with contextlib.suppress(LicError):  # Its library may be missing on this machine.
                codec = classical.get(point["codec"], point.get("tune", "psnr"))
                if codec.settings(point["quality"]) == point["settings"]:  # Else another curve's.
                    strip.append(_encode_near(curve.name, codec, original, bpp))
                    continue
        if (pixels := folder.get(digest, point)) is not None:
            strip.append(Crop(curve.name, pixels, rate, psnr))
    return strip


def strips(shown: Sequence[Curve]) -> dict[str, list[Crop]]:
    """A row of crops for each sampled image, by the image's name."""
    measured = [(curve, SampleFolder(curve.path)) for curve in shown if curve.points and curve.path]
    if not measured:
        return {}
    first_curve, _ = measured[0]
    listed, found = first_curve.points[0].images, {}
    try:
        for index in sampled(len(listed)):
            if strip := _strip(measured, listed[index].digest):
                found[listed[index].image] = strip
    except (KeyError, TypeError, ValueError, IndexError):
        raise LicError("a result's per-image rows are incomplete: run evaluate again") from None
    return found
