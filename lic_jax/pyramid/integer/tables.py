"""The functions that the coder looks up. A model stores them, so no machine computes its own."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from lic_jax.errors import LicError
from lic_jax.native.compiler import Float32s, Int32s, Kernel, float32
from lic_jax.pyramid.design import UNIT

LOG_ENTRIES = 4096  # `log` has so many entries in steps of 2^-8, and then as many in steps of 1.
EXP_ZERO = 7 * UNIT  # The index of e^0.
TAIL_STEPS, TAIL_END = 32, 24  # `tail` has so many entries per scale, up to so many scales.
CERTAIN = 1 << 30  # A probability of 1.
_LIMITS = {  # Length, least and most.
    "log": (2 * LOG_ENTRIES, 0, 13 * UNIT),
    "exp": (2 * EXP_ZERO + 1, 1, 1 << 27),
    "tail": (TAIL_STEPS * TAIL_END + 2, 0, CERTAIN // 2),
}


class Lookups(NamedTuple):
    """A model's tables, within the limits that the kernels trust."""

    log: Int32s  # log2(1 + x), in 2^-8.
    exp: Int32s  # e^x for x from -7 to 7, in 2^-16.
    tail: Int32s  # A logistic's mass beyond x.


def make() -> dict[str, np.ndarray]:
    """The tables for a model file, by name."""
    indices = {name: np.arange(length) for name, (length, _, _) in _LIMITS.items()}
    steps = np.arange(LOG_ENTRIES)
    exact = {
        "log": UNIT * np.log2(1 + np.concatenate([steps / UNIT, steps])),
        "exp": 2**16 * np.exp((indices["exp"] - EXP_ZERO) / UNIT),
        "tail": CERTAIN / (1 + np.exp(indices["tail"] / TAIL_STEPS)),
    }
    return {name: np.rint(values).astype(np.int32) for name, values in exact.items()}


def checked(stored: Mapping[str, np.ndarray]) -> Lookups:
    """The tables of a model file. It refuses any that could lead a kernel out of its arrays."""
    for name, (length, least, most) in _LIMITS.items():
        if not isinstance(table := stored.get(name), np.ndarray):
            raise LicError(f"it lacks the table {name}")
        if table.shape != (length,) or table.min() < least or table.max() > most:
            raise LicError(f"its table {name} is malformed")
    return Lookups(*(np.ascontiguousarray(stored[name], np.int32) for name in Lookups._fields))


@Kernel
def _look_up(x: Float32s, size: int, log: Int32s, out: Float32s) -> int:
    largest = float32(UNIT * (LOG_ENTRIES - 1))
    for i in range(size):
        count = np.int32(min(np.rint(abs(x[i]) * float32(UNIT)), largest))
        place = max(count, 0) if count < LOG_ENTRIES else LOG_ENTRIES + ((count + UNIT // 2) >> 8)
        out[size + i] = float32(log[place]) / float32(UNIT)
        out[i] = np.copysign(out[size + i], x[i])
    return 0


def logarithms(x: np.ndarray, log: np.ndarray) -> np.ndarray:
    """sign(x) log2(1 + |x|) and log2(1 + |x|), on a new first axis, in steps of 2^-8."""
    out = np.empty((2, *x.shape), np.float32)
    _look_up(np.ascontiguousarray(x), x.size, log, out)
    return out
