"""The measures of quality that a curve can have."""

from __future__ import annotations

import dataclasses
import math


@dataclasses.dataclass(frozen=True)
class Axis:
    """How a metric is named and printed."""

    title: str
    columns: tuple[str, ...]  # Its names in result files, ours and others'.
    unit: str = ""
    digits: int = 2
    falling: bool = False  # Lower is better.

    @property
    def column(self) -> str:
        """Its name in the results of `evaluate`."""
        return self.columns[0]

    def heading(self, words: str) -> str:
        """The heading of a table's column that holds its values, such as "From (dB)"."""
        return f"{words} ({self.unit or self.title})"

    def span(self, ends: tuple[float, float]) -> str:
        """A range of its values in words."""
        return f"{ends[0]:.{self.digits}f} to {ends[1]:.{self.digits}f} {self.unit or self.title}"

    @property
    def label(self) -> str:
        """Its title with its unit."""
        return f"{self.title} ({self.unit})" if self.unit else self.title


AXES = {
    "psnr": Axis("PSNR", ("psnr-rgb", "psnr"), "dB"),
    "ms_ssim": Axis("MS-SSIM", ("ms-ssim-rgb", "ms-ssim", "ms_ssim", "ms-ssim-db-rgb"), "dB"),
    "lpips": Axis("LPIPS", ("lpips",), digits=4, falling=True),
    "ssimulacra2": Axis("SSIMULACRA 2", ("ssimulacra2",)),
    "psnr_yuv": Axis("YUV PSNR", ("psnr-yuv", "psnr_yuv"), "dB"),
}
# Measured only where `--metrics` asks.
EXTRAS = tuple(name for name in AXES if name not in ("psnr", "ms_ssim"))


def decibels(ms_ssim: float) -> float:
    """MS-SSIM in dB."""
    return -10 * math.log10(1 - ms_ssim) if ms_ssim < 1 else math.inf
