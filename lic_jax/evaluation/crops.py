"""Picks, from what `evaluate` kept, crops of one image at as nearly one rate as it can."""

from __future__ import annotations

import bisect
import contextlib
import functools
import math
import statistics
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from lic_jax import metrics
from lic_jax.errors import LicError
from lic_jax.evaluation import classical, samples
from lic_jax.evaluation.curves import Curve


class Crop(NamedTuple):
    name: str
    pixels: np.ndarray
    bpp: float | None = None
    psnr: float | None = None


def _rows(curve: Curve, digest: str) -> list[tuple[dict[str, Any], dict[str, Any]]]:
    return [
        (point, row) for point in curve.points for row in point["images"] if row["pixels"] == digest
    ]


def _encode_near(name: str, codec: classical.Classical, original: np.ndarray, bpp: float) -> Crop:
    """A classical codec is quick enough to search for the rate."""
    height, width = original.shape[:2]

    @functools.cache
    def rate(quality: int) -> float:
        draft = codec.encode(original, **codec.settings(quality) | codec.draft)
        return 8 * len(draft) / (height * width)

    above = min(1 + bisect.bisect_left(range(1, 101), bpp, key=rate), 100)
    quality = min(above, max(above - 1, 1), key=lambda q: abs(rate(q) - bpp))
    data = codec.encode(original, **codec.settings(quality))
    decoded, found = codec.decode(data, height, width), 8 * len(data) / (height * width)
    return Crop(name, samples.crop(decoded, original), found, metrics.psnr(original, decoded))


def _distance(row: dict[str, Any], bpp: float) -> float:
    return abs(math.log(row["bpp"] / bpp))


def _strip(stores: list[tuple[Curve, samples.Store]], digest: str) -> list[Crop]:
    original = next(
        (found for _, store in stores if (found := store.get(digest, None)) is not None), None
    )
    # The rate is one that the learned curves, which cannot be tuned here, all come close to.
    fixed = [_rows(c, digest) for c, _ in stores if "codec" not in c.points[0]] or [
        _rows(stores[0][0], digest)
    ]
    rates = [row["bpp"] for rows in fixed for _, row in rows]
    middle = min(statistics.median(rates), 0.5)

    def misfit(bpp: float) -> float:
        worst = max(min(_distance(row, bpp) for _, row in rows) for rows in fixed)
        return worst + 0.1 * abs(math.log(bpp / middle))

    bpp = min(rates, key=misfit)
    strip = [] if original is None else [Crop("Original", samples.crop(original, original))]
    for curve, store in stores:
        point, row = min(_rows(curve, digest), key=lambda pair: _distance(pair[1], bpp))
        if "codec" in point and original is not None:
            with contextlib.suppress(LicError):  # Its library may be missing on this machine.
                codec = classical.get(point["codec"])
                if codec.settings(point["quality"]) == point["settings"]:  # Else another curve's.
                    strip.append(_encode_near(curve.name, codec, original, bpp))
                    continue
        if (pixels := store.get(digest, point)) is not None:
            strip.append(Crop(curve.name, pixels, row["bpp"], row["psnr-rgb"]))
    return strip


def strips(shown: Sequence[Curve]) -> dict[str, list[Crop]]:
    """A row of crops for each kept image, by the image's name."""
    stores = [(curve, samples.Store(curve.path)) for curve in shown if curve.points and curve.path]
    if not stores:
        return {}
    try:
        rows = stores[0][0].points[0]["images"]
        found = {
            str(rows[i]["image"]): _strip(stores, rows[i]["pixels"])
            for i in sorted(samples.chosen(len(rows)))
        }
    except (KeyError, TypeError, ValueError, IndexError):
        raise LicError("a result's per-image rows are incomplete: run evaluate again") from None
    return {name: strip for name, strip in found.items() if strip}
