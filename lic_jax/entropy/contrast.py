"""What the rate setting of `compact` and `pyramid` stands for: a factor on the pixels."""

from __future__ import annotations

from typing import Any

SETTINGS = range(1, 2049)
LMBDA = 0.01  # What a contrast of 1 stands for.
_LEAST, _MOST = 0.25, 8.0


def of(setting: Any) -> Any:
    return _LEAST * (_MOST / _LEAST) ** ((setting - 1) / (len(SETTINGS) - 1))


def lmbda(setting: int) -> float:
    return LMBDA * of(setting) ** 2
