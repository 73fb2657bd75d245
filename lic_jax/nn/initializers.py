"""Starting values for parameters, which can be made without compiling anything.

They are ordinary Flax initialisers. But JAX compiles its generator for every shape, which for a
whole model takes longer than a short training, so inside `on_host` NumPy draws the values.
"""

from __future__ import annotations

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

Initializer = Callable[[Any, tuple[int, ...]], Any]

_host: contextvars.ContextVar[np.random.Generator | None] = contextvars.ContextVar(
    "generator", default=None
)


@contextlib.contextmanager
def on_host(seed: int) -> Iterator[None]:
    token = _host.set(np.random.default_rng(seed))
    try:
        yield
    finally:
        _host.reset(token)


def uniform(limit: float) -> Initializer:
    """Between -limit and limit."""

    def draw(key: Any, shape: tuple[int, ...]) -> Any:
        if (random := _host.get()) is None:
            return jax.random.uniform(key, shape, np.float32, -limit, limit)
        return (2 * random.random(shape, np.float32) - 1) * np.float32(limit)

    return draw


def constant(value: Any) -> Initializer:
    """A number, or an array that broadcasts to the shape."""
    return lambda key, shape: np.full(shape, value, np.float32)


zeros, ones = constant(0), constant(1)
