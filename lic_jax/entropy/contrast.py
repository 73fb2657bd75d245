"""What the rate setting of `compact` and `pyramid` stands for: a factor on the pixels."""

from __future__ import annotations

from lic_jax.entropy.rates import Numbers

SETTINGS = range(1, 2049)
LMBDA = 0.01  # What a contrast of 1 stands for.
_LEAST, _MOST = 0.25, 8.0


def of(setting: Numbers) -> Numbers:
    """The contrast of a setting, or of each in an array. It rises evenly in its logarithm."""
    return _LEAST * (_MOST / _LEAST) ** ((setting - 1) / (len(SETTINGS) - 1))


def lmbda(setting: int) -> float:
    """The λ that a setting stands for. A factor on the pixels weighs their errors by its square."""
    return LMBDA * of(setting) ** 2
