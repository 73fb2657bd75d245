"""The curves that the coder looks up. A model stores them, so no machine computes its own."""

from __future__ import annotations

from typing import Any

import numpy as np

from lic_jax.errors import LicError
from lic_jax.native import compiler
from lic_jax.pyramid.integer.layers import ONE

FINE = 4096  # `log` has so many entries in steps of 2^-8, and as many in steps of 1.
EXP_ZERO = 7 * ONE
TAIL_STEPS, TAIL_END = 32, 24
CERTAIN = 1 << 30
_LIMITS = {  # Length, least and most.
    "log": (2 * FINE, 0, 13 * ONE),
    "exp": (2 * EXP_ZERO + 1, 1, 1 << 27),
    "tail": (TAIL_STEPS * TAIL_END + 2, 0, CERTAIN // 2),
}


def make() -> dict[str, np.ndarray]:
    steps = {name: np.arange(length) for name, (length, _, _) in _LIMITS.items()}
    curves = {
        "log": ONE * np.log2(1 + np.concatenate([np.arange(FINE) / ONE, np.arange(FINE)])),
        "exp": 2**16 * np.exp((steps["exp"] - EXP_ZERO) / ONE),
        "tail": CERTAIN / (1 + np.exp(steps["tail"] / TAIL_STEPS)),
    }
    return {name: np.rint(curve).astype(np.int32) for name, curve in curves.items()}


def checked(stored: dict[str, Any]) -> dict[str, np.ndarray]:
    """The kernels trust these limits."""
    for name, (length, least, most) in _LIMITS.items():
        if not isinstance(table := stored.get(name), np.ndarray):
            raise LicError(f"it lacks the table {name}")
        if table.shape != (length,) or table.min() < least or table.max() > most:
            raise LicError(f"its table {name} is malformed")
    return {name: np.ascontiguousarray(stored[name], np.int32) for name in _LIMITS}


@compiler.kernel(np.float32, int, np.int32, np.float32)
def _look_up(x: Any, size: int, log: Any, out: Any) -> int:
    for i in range(size):
        count = np.int32(min(np.rint(abs(x[i]) * np.float32(ONE)), np.float32(ONE * (FINE - 1))))
        place = max(count, 0) if count < FINE else FINE + ((count + ONE // 2) >> 8)
        out[size + i] = np.float32(log[place]) / np.float32(ONE)
        out[i] = np.copysign(out[size + i], x[i])
    return 0


def logarithms(x: np.ndarray, log: np.ndarray) -> np.ndarray:
    """sign(x) log2(1 + |x|) and log2(1 + |x|), on a new first axis, in steps of 2^-8."""
    out = np.empty((2, *x.shape), np.float32)
    _look_up(np.ascontiguousarray(x), x.size, log, out)
    return out
