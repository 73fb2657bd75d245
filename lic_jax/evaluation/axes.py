"""The measures of quality that a curve can have."""

from __future__ import annotations

import dataclasses
import math


@dataclasses.dataclass(frozen=True)
class Axis:
    title: str
    columns: tuple[str, ...]  # Its names in result files. `evaluate` writes the first.
    unit: str = ""
    digits: int = 2
    falling: bool = False  # Lower is better.

    def heading(self, words: str) -> str:
        return f"{words} ({self.unit or self.title})"

    def span(self, ends: tuple[float, float]) -> str:
        return f"{ends[0]:.{self.digits}f} to {ends[1]:.{self.digits}f} {self.unit or self.title}"

    @property
    def label(self) -> str:
        return f"{self.title} ({self.unit})" if self.unit else self.title


AXES = {
    "psnr": Axis("PSNR", ("psnr-rgb", "psnr"), "dB"),
    "ms_ssim": Axis("MS-SSIM", ("ms-ssim-rgb", "ms-ssim", "ms_ssim", "ms-ssim-db-rgb"), "dB"),
    "lpips": Axis("LPIPS", ("lpips",), digits=4, falling=True),
    "ssimulacra2": Axis("SSIMULACRA 2", ("ssimulacra2",)),
    "psnr_yuv": Axis("YUV PSNR", ("psnr-yuv", "psnr_yuv"), "dB"),
}
EXTRAS = ("lpips", "ssimulacra2", "psnr_yuv")  # Measured only where `--metrics` asks.


def decibels(ms_ssim: float) -> float:
    return -10 * math.log10(1 - ms_ssim) if ms_ssim < 1 else math.inf
