"""What the rate setting of a model that was trained over a range of λ stands for."""

from __future__ import annotations

from typing import Any

Numbers = Any  # A number, or an array of them in NumPy or JAX.

SETTINGS = range(1, 2049)
# The range has so many equal bands, each with its own tables of the learned prior. Over a range
# of 1:32, a table is then at most 6% wider or narrower than the latents that it codes.
RATE_BANDS = 16


def position(setting: Numbers) -> Numbers:
    """A setting's place in the range: from 0 at the lowest λ to 1 at the highest.

    It is even in log λ, and exact in float32.
    """
    return (setting - 0.5) / len(SETTINGS)


def band(setting: int) -> int:
    """Which of the RATE_BANDS a setting lies in."""
    return int(position(setting) * RATE_BANDS)


def lmbda(lmbda_range: tuple[float, ...], position: Numbers) -> Numbers:
    """The λ at a position, or at each of an array of them."""
    low, high = lmbda_range
    return low * (high / low) ** position
