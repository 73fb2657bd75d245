"""Finds the rate setting for a quality, or for a target size or PSNR."""

from __future__ import annotations

import bisect
import dataclasses
import math
import numbers
from collections.abc import Callable, Sequence

from lic_jax.errors import LicError

DEFAULT_QUALITY = 50


@dataclasses.dataclass(frozen=True)
class Request:
    quality: float | None = None
    target_bpp: float | None = None
    target_bytes: int | None = None
    target_psnr: float | None = None

    def __post_init__(self) -> None:
        if len(self.given) > 1:
            raise LicError(f"{' and '.join(self.given)} exclude each other: give one")
        for name, value in self.given.items():
            if not (isinstance(value, numbers.Real) and 0 < float(value) < math.inf):
                raise LicError(f"{name} must be a positive number, got {value!r}")
        if self.quality is not None and not 1 <= self.quality <= 100:
            raise LicError(f"quality must be from 1 to 100, got {self.quality:g}")

    @property
    def given(self) -> dict[str, float]:
        return {name: value for name, value in vars(self).items() if value is not None}

    def budget(self, pixel_count: int) -> float | None:
        """The target size in bytes, if there is one."""
        return self.target_bytes if self.target_bpp is None else self.target_bpp * pixel_count / 8


def at_quality(settings: Sequence[int], quality: float | None) -> int:
    share = ((Request(quality).quality or DEFAULT_QUALITY) - 1) / 99
    return settings[round(share * (len(settings) - 1))]


def choose(
    request: Request,
    settings: Sequence[int],
    pixel_count: int,
    size_at: Callable[[int], int],
    psnr_at: Callable[[int], float],
) -> int:
    """Bisection ends on a setting that it has tried, so a target holds where the curve dips."""
    if request.target_psnr is not None:
        index = bisect.bisect_left(settings, request.target_psnr, key=psnr_at)
        if index == len(settings):
            raise LicError(
                f"{request.target_psnr:g} dB is out of reach: "
                f"the highest quality gives {psnr_at(settings[-1]):.2f} dB"
            )
        return settings[index]
    budget = request.budget(pixel_count)
    if budget is None:
        return at_quality(settings, request.quality)
    index = bisect.bisect_right(settings, budget, key=size_at)
    if not index:
        least = size_at(settings[0])
        raise LicError(
            f"{int(budget)} bytes is out of reach: the lowest quality takes "
            f"{least} bytes ({8 * least / pixel_count:.4f} bpp)"
        )
    return settings[index - 1]


def shortfall(
    request: Request, size: int, pixel_count: int, psnr: Callable[[], float]
) -> str | None:
    """A notice if the result is more than 2% under the target size, or 0.1 dB over the target."""
    if request.target_psnr is not None and (reached := psnr()) > request.target_psnr + 0.1:
        return f"no setting comes closer to {request.target_psnr:g} dB than {reached:.2f} dB"
    budget = request.budget(pixel_count)
    if budget is not None and size < 0.98 * budget:
        return f"no setting comes closer to {int(budget)} bytes than {size} bytes"
    return None
