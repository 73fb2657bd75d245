"""Tells a run whose loss has exploded, though it may be finite, from one with a hard batch."""

from __future__ import annotations

import collections
import math
import statistics

PATIENCE = 500  # The steps that a run has to recover in.
_RECENT = 11
# An error or a rate beyond which a codec is of no use, and the rise of the loss that then counts.
# The loss alone could have risen by design, as when a term is faded in.
_LIMITS = (
    (0.05, 12.0, 10),  # About those of a flat grey picture, and of a lossless file.
    (1.0, 24.0, 2),  # Those of the worst picture, and of raw pixels.
)


class Divergence:
    """Follows the statistics of one run, step by step."""

    def __init__(self, lowest: float | None = None):
        """`lowest` is the least loss of the launches before."""
        self._lowest = math.inf if lowest is None else lowest
        self._losses = collections.deque[float](maxlen=_RECENT)
        self._verdicts = collections.deque[bool](maxlen=_RECENT)
        self.steps = 0  # For how long most of the recent steps have been exploded or non-finite.

    def _has_exploded(self, stats: dict[str, float]) -> bool:
        return any(
            (stats["mse"] > mse or stats.get("bpp", 0) > bpp)
            and stats["loss"] > rise * abs(self._lowest)
            for mse, bpp, rise in _LIMITS
        )

    def note(self, stats: dict[str, float]) -> None:
        """Adds the next step."""
        if stats["bad_steps"]:
            self._verdicts.append(True)
        else:
            self._verdicts.append(self._has_exploded(stats))
            self._losses.append(stats["loss"])
            self._lowest = min(self._lowest, statistics.median(self._losses))
        self.steps = self.steps + 1 if 2 * sum(self._verdicts) > len(self._verdicts) else 0

    @property
    def is_sound(self) -> bool:
        """Whether the state after the last step may push older checkpoints out."""
        return not self.steps and not (self._verdicts and self._verdicts[-1])
