"""Finds the rate setting for a quality, or for a target size or PSNR."""

from __future__ import annotations

import dataclasses
import math
import numbers
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from lic_jax.codec.attempts import Attempts
from lic_jax.errors import LicError
from lic_jax.runtime.coder import TUNINGS

DEFAULT_QUALITY = 50
MAX_EFFORT = 10
_LEAST_SHARE, _MOST_DECIBELS = 0.98, 0.1  # How far a file may be under its size, or over its PSNR.
_GUESSES = 5  # After so many, the search for a target halves its range.
_ATTEMPTS = 4  # At a target with effort, each of which optimises the latents anew.
_SLOPE_SPAN = 48  # Settings on each side, over which the plain curve's slope is taken.


class OutOfReach(LicError):
    """No rate setting meets the target."""

    def __init__(self, message: str, nearest_bytes: int = 0):
        super().__init__(message)
        self.nearest_bytes = nearest_bytes  # The size of the file that comes closest.


@dataclasses.dataclass(frozen=True)
class Request:
    """What a user asks of a file: a quality or one target, an effort and a tuning."""

    quality: float | None = None
    target_bpp: float | None = None
    target_bytes: int | None = None
    target_psnr: float | None = None
    effort: int = 0
    tune: str | None = None  # None is the model's default.

    def __post_init__(self) -> None:
        if not (isinstance(self.effort, numbers.Integral) and 0 <= self.effort <= MAX_EFFORT):
            raise LicError(f"effort must be an integer from 0 to {MAX_EFFORT}, got {self.effort!r}")
        if self.tune is not None and not (isinstance(self.tune, str) and self.tune in TUNINGS):
            raise LicError(f"tune must be {' or '.join(TUNINGS)}, got {self.tune!r}")
        if len(self.given) > 1:
            raise LicError(f"{' and '.join(self.given)} exclude each other: give one")
        for name, value in self.given.items():
            if not (isinstance(value, numbers.Real) and 0 < float(value) < math.inf):
                raise LicError(f"{name} must be a positive number, got {value!r}")
        if self.quality is not None and not 1 <= self.quality <= 100:
            raise LicError(f"quality must be from 1 to 100, got {self.quality:g}")

    @property
    def given(self) -> dict[str, float]:
        """What is asked of the rate."""
        asked = {k: v for k, v in vars(self).items() if k not in ("effort", "tune")}
        return {name: value for name, value in asked.items() if value is not None}

    def check_lossless(self) -> None:
        """Refuses all of this beside `lossless`."""
        if self.given or self.effort or self.tune:
            name = next(iter(self.given), "effort" if self.effort else "tune")
            raise LicError(f"lossless and {name} exclude each other: give one")

    def budget(self, pixel_count: int) -> float | None:
        """The target size in bytes, if there is one."""
        return self.target_bytes if self.target_bpp is None else self.target_bpp * pixel_count / 8


def at_quality(settings: Sequence[int], quality: float | None) -> int:
    """The rate setting of a quality. They are spread evenly from 1 to 100."""
    Request(quality)  # Refuses what is no quality.
    share = ((quality or DEFAULT_QUALITY) - 1) / 99
    return settings[round(share * (len(settings) - 1))]


def _rising_setting(settings: Sequence[int], quality: float | None, attempts: Attempts) -> int:
    """Like `at_quality`, but neither size nor PSNR can fall as the quality rises.

    It halves the range of whole qualities. A file that does not lie between those at the ends of
    its range gives way to the end that it has passed, so every quality sees the same order.
    """

    def in_order(lower: int, higher: int) -> bool:
        worse = attempts.psnr(higher) < attempts.psnr(lower)
        return not worse and attempts.size(higher) >= attempts.size(lower)

    wanted = round(quality or DEFAULT_QUALITY)
    below, above = 0, 100  # Qualities, and the settings that serve them.
    lower: int | None = None
    higher = settings[-1]
    while above > wanted:
        middle = (below + above) // 2
        setting = at_quality(settings, middle)
        if not in_order(setting, higher):
            setting = higher
        elif lower is not None and not in_order(lower, setting):
            setting = lower
        if middle < wanted:
            below, lower = middle, setting
        else:
            above, higher = middle, setting
    return higher


class _Window(NamedTuple):
    """The results that are close enough to a target."""

    least: float
    most: float


def _first_within(
    window: _Window, expected: np.ndarray, measure: Callable[[int], float]
) -> tuple[int, int]:
    """Twice an index whose measure is in the window, or else the two between which it lies.

    Each guess follows the `expected` curve, moved and stretched through the last two measures.
    """
    below, above = -1, len(expected)
    goal = aim = (window.least + window.most) / 2
    tried: list[tuple[float, float]] = []  # What was expected, and what was found.
    while above - below > 1:
        index = int(np.abs(expected - aim).argmin())
        index = min(max(index, below + 1), above - 1)
        if len(tried) >= _GUESSES:
            index = (below + above) // 2
        if window.least <= (found := measure(index)) <= window.most:
            return index, index
        below, above = (index, above) if found < window.least else (below, index)
        guessed = float(expected[index])
        last_guessed, last_found = tried[-1] if tried else (guessed, found)
        span, rise = guessed - last_guessed, found - last_found
        aim = guessed + (goal - found) * (span / rise if span * rise > 0 else 1)
        tried.append((guessed, found))
    return below, above


def _search(request: Request, settings: Sequence[int], attempts: Attempts) -> int:
    """An index, perhaps just outside. It has been tried, so it holds where curves dip."""
    target, forecast = request.target_psnr, attempts.forecast()
    if target is not None:
        window = _Window(target, target + _MOST_DECIBELS)
        return _first_within(window, forecast.psnr, lambda i: attempts.psnr(settings[i]))[1]
    budget = request.budget(attempts.pixel_count) or 0
    window = _Window(math.log(_LEAST_SHARE * budget), math.log(budget))
    sizes = forecast.log_bytes
    return _first_within(window, sizes, lambda i: math.log(attempts.size(settings[i])))[0]


def choose(request: Request, settings: Sequence[int], attempts: Attempts) -> tuple[int, int]:
    """The setting, and the effort: 0 if the one that is asked for brings nothing."""
    effort, budget = request.effort, request.budget(attempts.pixel_count)
    if budget is None and request.target_psnr is None:
        setting = at_quality(settings, request.quality)
        if len(settings) > 1 and attempts.is_erratic(setting):
            setting = _rising_setting(settings, request.quality, attempts)
        helps = effort and attempts.loss(setting) > attempts.loss(setting, effort)
        return setting, effort if helps else 0
    index = _search(request, settings, attempts)
    if index == len(settings):
        raise OutOfReach(
            f"{request.target_psnr:g} dB is out of reach: "
            f"the highest quality gives {attempts.psnr(settings[-1]):.2f} dB",
            attempts.size(settings[-1]),
        )
    if index < 0:
        least = attempts.size(settings[0])
        raise OutOfReach(
            f"{int(budget or 0)} bytes is out of reach: the lowest quality takes "
            f"{least} bytes ({8 * least / attempts.pixel_count:.4f} bpp)",
            least,
        )
    refined = _aim_with_effort(request, settings, attempts, settings[index]) if effort else None
    return (settings[index], 0) if refined is None else (refined, effort)


def _aim_with_effort(
    request: Request, settings: Sequence[int], attempts: Attempts, plain: int
) -> int | None:
    """Effort shifts the curve but keeps its slope, so each attempt steps along that."""
    effort, budget = request.effort, request.budget(attempts.pixel_count)

    def position(index: int, effort: int) -> float:
        if budget is None:
            return attempts.psnr(settings[index], effort)
        return math.log(attempts.size(settings[index], effort))

    goal = (request.target_psnr or 0) + 0.05 if budget is None else math.log(0.99 * budget)
    index, last = settings.index(plain), len(settings) - 1
    below, above = max(index - _SLOPE_SPAN, 0), min(index + _SLOPE_SPAN, last)
    slope = (position(above, 0) - position(below, 0)) / max(above - below, 1)
    least, most = 0, last  # What is still open. Effort is noisy, so steps alone could swing.
    for _ in range(_ATTEMPTS):
        setting = settings[index]
        size, psnr = attempts.size(setting, effort), attempts.psnr(setting, effort)
        if budget is not None:
            better = size <= budget and psnr > attempts.psnr(plain)
        else:
            better = psnr >= (request.target_psnr or 0) and size < attempts.size(plain)
        if better and not shortfall(request, attempts, setting, effort):
            return setting
        step = (goal - position(index, effort)) / slope if slope > 0 else math.nan
        least, most = (index + 1, most) if step > 0 else (least, index - 1)
        if not math.isfinite(step) or least > most:
            break
        index += round(step)
        if not least <= index <= most:
            is_bracketed = least > 0 and most < last
            index = (least + most) // 2 if is_bracketed else min(max(index, least), most)
    return None


def shortfall(request: Request, attempts: Attempts, setting: int, effort: int) -> str | None:
    """A notice if the result is more than 2% under the target size, or 0.1 dB over the target."""
    target, budget = request.target_psnr, request.budget(attempts.pixel_count)
    if target is not None and (reached := attempts.psnr(setting, effort)) > target + _MOST_DECIBELS:
        return f"no setting comes closer to {target:g} dB than {reached:.2f} dB"
    if budget is not None and (size := attempts.size(setting, effort)) < _LEAST_SHARE * budget:
        return f"no setting comes closer to {int(budget)} bytes than {size} bytes"
    return None
