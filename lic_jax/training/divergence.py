"""Tells a run whose loss has exploded, though it may be finite, from one with a hard batch."""

from __future__ import annotations

import collections
import math
import statistics
from typing import NamedTuple

from lic_jax.training.step import StepStats

PATIENCE = 500  # The steps that a run has to recover in.
_RECENT = 11  # The steps whose majority decides.


class _Limit(NamedTuple):
    """A step has exploded if its error or rate is of no use to a codec, and its loss has risen.

    The loss alone could have risen by design, as when a term is faded in.
    """

    mse: float
    bpp: float
    rise: float  # The factor on the lowest loss.


_LIMITS = (
    _Limit(mse=0.05, bpp=12.0, rise=10),  # About a flat grey picture, and a lossless file.
    _Limit(mse=1.0, bpp=24.0, rise=2),  # The worst picture, and raw pixels.
)


class Divergence:
    """Follows the statistics of one run, step by step."""

    def __init__(self, lowest: float | None = None):
        """`lowest` is the least loss of the launches before."""
        self._lowest = math.inf if lowest is None else lowest
        self._losses = collections.deque[float](maxlen=_RECENT)
        self._is_bad = collections.deque[bool](maxlen=_RECENT)
        self.steps = 0  # For how long most of the recent steps have been exploded or non-finite.

    def _has_exploded(self, stats: StepStats) -> bool:
        return any(
            (stats.mse > limit.mse or (stats.bpp or 0) > limit.bpp)
            and stats.loss > limit.rise * abs(self._lowest)
            for limit in _LIMITS
        )

    def note(self, stats: StepStats) -> None:
        """Adds the next step."""
        if stats.bad_steps:
            self._is_bad.append(True)
        else:
            self._is_bad.append(self._has_exploded(stats))
            self._losses.append(stats.loss)
            self._lowest = min(self._lowest, statistics.median(self._losses))
        mostly_bad = 2 * sum(self._is_bad) > len(self._is_bad)
        self.steps = self.steps + 1 if mostly_bad else 0

    @property
    def is_sound(self) -> bool:
        """Whether the state after the last step may push older checkpoints out."""
        return not self.steps and not (self._is_bad and self._is_bad[-1])
