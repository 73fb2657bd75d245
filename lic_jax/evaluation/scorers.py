"""The metrics that `evaluate --metrics` adds."""

from __future__ import annotations

import dataclasses
import importlib.metadata
from collections.abc import Callable, Sequence

import numpy as np

import lic_jax
from lic_jax import metrics
from lic_jax.errors import LicError, unknown
from lic_jax.evaluation import lpips_network, ssimulacra
from lic_jax.evaluation.axes import AXES, EXTRAS


@dataclasses.dataclass(frozen=True)
class Scorer:
    """The implementation of a metric."""

    metric: str
    score: Callable[[np.ndarray, np.ndarray], float]  # (original, decoded), both uint8 RGB.
    facts: dict[str, str]  # All that determines its scores.
    min_side: int = 1  # Smaller images are left out of its mean.

    @property
    def column(self) -> str:
        """Its name in a result."""
        return AXES[self.metric].column


def _library(name: str) -> dict[str, str]:
    return {"library": f"{name} {importlib.metadata.version(name)}"}


def _lpips(backbone: str | None) -> Scorer:
    network = lpips_network.Lpips(backbone)
    facts = {**_library("lpips"), "network": "alex 0.1", "backbone": network.digest}
    return Scorer("lpips", network.distance, facts, lpips_network.MIN_SIDE)


def _ssimulacra2(_: str | None) -> Scorer:
    ssimulacra.library()  # So that a missing package fails before any work.
    facts = {**_library("ssimulacra2"), "blur": "its authors'"}
    return Scorer("ssimulacra2", ssimulacra.score, facts, ssimulacra.MIN_SIDE)


def _psnr_yuv(_: str | None) -> Scorer:
    facts = {"library": f"lic_jax {lic_jax.__version__}", "planes": "BT.601, 6:1:1"}
    return Scorer("psnr_yuv", metrics.psnr_yuv, facts)


# For each of `axes.EXTRAS`. Each is given the value of --lpips_backbone.
_SCORERS = {"lpips": _lpips, "ssimulacra2": _ssimulacra2, "psnr_yuv": _psnr_yuv}


def get(names: Sequence[str], lpips_backbone: str | None = None) -> list[Scorer]:
    """The scorers of those metrics. PSNR and MS-SSIM need none: they are always measured."""
    for name in names:
        if name not in AXES:
            raise unknown("metric", name, AXES)
    if lpips_backbone and "lpips" not in names:
        raise LicError("--lpips_backbone needs --metrics=lpips")
    return [_SCORERS[name](lpips_backbone) for name in EXTRAS if name in names]
