"""Starting values for parameters, which can be made without compiling anything.

They are ordinary Flax initialisers. But JAX compiles its generator for every shape, which for a
whole model takes longer than a short training, so inside `on_host` NumPy draws the values.
"""

from __future__ import annotations

import contextlib
import contextvars
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jax import Array

from lic_jax.entropy.distributions import Tensor

Initializer = Callable[[Array, tuple[int, ...]], Tensor]  # From a key and a shape.

_host: contextvars.ContextVar[np.random.Generator | None] = contextvars.ContextVar(
    "generator", default=None
)


@contextlib.contextmanager
def on_host(seed: int) -> Iterator[None]:
    """In here, NumPy draws the starting values from this seed, and their keys are ignored."""
    token = _host.set(np.random.default_rng(seed))
    try:
        yield
    finally:
        _host.reset(token)


def uniform(limit: float) -> Initializer:
    """Draws uniformly between -limit and limit."""

    def draw(key: Array, shape: tuple[int, ...]) -> Tensor:
        if (random := _host.get()) is None:
            return jax.random.uniform(key, shape, np.float32, -limit, limit)
        return (2 * random.random(shape, np.float32) - 1) * np.float32(limit)

    return draw


def constant(value: float | np.ndarray) -> Initializer:
    """Fills with a number, or with an array that broadcasts to the shape."""
    return lambda key, shape: np.full(shape, value, np.float32)


zeros, ones = constant(0), constant(1)
