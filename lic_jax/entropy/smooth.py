"""Smooth functions with the same result on every machine, for Flax modules as entropy networks.

They are made of a model's curves and of single sums, products and quotients of floats, which
IEEE 754 defines exactly.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence

import numpy as np

from lic_jax.entropy import tables

OPERATIONS = ("tanh", "logistic", "erf", "erfc", "integer_pow", "div")  # As JAX names them.
_ROOT_TWO = 1.4142135623730951


def _curve(curves: Mapping[str, np.ndarray], name: str, x: np.ndarray) -> np.ndarray:
    """One of the model's curves at |x|. Beyond its last point, it stays level."""
    last = tables.CURVE_POINTS - 1
    place = np.fmin(np.abs(x) * 2**tables.CURVE_STEP_BITS, last)
    index = np.minimum(place.astype(np.int64), last - 1)
    low, high = curves[name][index], curves[name][index + 1]
    return (low + (high - low) * (place - index)) / tables.CURVES[name]


def apply(
    name: str, curves: Mapping[str, np.ndarray], inputs: Sequence[np.ndarray], power: int
) -> np.ndarray:
    """Computes one of OPERATIONS, in float64. `power` is that of integer_pow."""
    x = inputs[0].astype(np.float64)
    with np.errstate(all="ignore"):  # The caller refuses what is not finite.
        if name == "div":
            return x / inputs[1]
        if name == "integer_pow":
            product = functools.reduce(np.multiply, [x] * abs(power), np.ones_like(x))
            return product if power >= 0 else 1 / product
    if name == "tanh":
        return 2 * np.sign(x) * _curve(curves, "half_tanh", x)
    if name == "logistic":
        return 0.5 + np.sign(x) * _curve(curves, "half_tanh", x / 2)
    erf = np.sign(x) * (1 - 2 * _curve(curves, "normal_tail", x * _ROOT_TWO))
    return erf if name == "erf" else 1 - erf
