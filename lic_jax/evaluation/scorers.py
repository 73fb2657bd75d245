"""The metrics that `evaluate --metrics` adds, each through an existing implementation."""

from __future__ import annotations

import dataclasses
import importlib.metadata
import io
from collections.abc import Callable, Sequence

import numpy as np
from PIL import Image

from lic_jax import metrics
from lic_jax.errors import LicError, require, unknown
from lic_jax.evaluation import lpips_network
from lic_jax.evaluation.axes import AXES, EXTRAS


@dataclasses.dataclass(frozen=True)
class Scorer:
    metric: str
    score: Callable[[np.ndarray, np.ndarray], float]  # (original, decoded), both uint8 RGB.
    facts: dict[str, str]  # All that determines its scores.
    min_side: int = 1  # Smaller images are left out of its mean.

    @property
    def column(self) -> str:
        return AXES[self.metric].columns[0]


def _library(name: str) -> dict[str, str]:
    return {"library": f"{name} {importlib.metadata.version(name)}"}


def _ssimulacra2() -> Scorer:
    library = require("ssimulacra2", "ssimulacra2", "SSIMULACRA 2")

    def as_file(pixels: np.ndarray) -> io.BytesIO:
        Image.fromarray(pixels).save(file := io.BytesIO(), "PPM")
        return file

    def score(original: np.ndarray, decoded: np.ndarray) -> float:
        return float(library.compute_ssimulacra2(as_file(original), as_file(decoded)))

    # Below 8 pixels, the library gives any two images a perfect 100.
    return Scorer("ssimulacra2", score, _library("ssimulacra2"), min_side=8)


def _scorer(name: str, backbone: str | None) -> Scorer:
    if name == "lpips":
        network = lpips_network.Network(backbone)
        facts = {**_library("lpips"), "network": "alex 0.1", "backbone": network.digest}
        return Scorer(name, network.distance, facts, lpips_network.MIN_SIDE)
    if name == "ssimulacra2":
        return _ssimulacra2()
    return Scorer(name, metrics.psnr_yuv, {**_library("scikit-image"), "planes": "BT.601, 6:1:1"})


def get(names: Sequence[str], lpips_backbone: str | None = None) -> list[Scorer]:
    """PSNR and MS-SSIM may be named too, but are measured in any case."""
    for name in names:
        if name not in AXES:
            raise unknown("metric", name, AXES)
    if lpips_backbone and "lpips" not in names:
        raise LicError("--lpips_backbone needs --metrics=lpips")
    return [_scorer(name, lpips_backbone) for name in EXTRAS if name in names]
