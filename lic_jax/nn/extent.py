"""Lets one compiled tile shape serve every smaller image.

Inside `within`, layers that look at neighbours treat everything beyond the true extent as their
zero padding. The part inside then equals what the unpadded input would give. A layer that
knows nothing of this is right too: only a method with `fixed_tiles` is ever given such padding.
"""

from __future__ import annotations

import contextlib
import contextvars
from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array

_current: contextvars.ContextVar[tuple[Array, tuple[int, ...]] | None] = contextvars.ContextVar(
    "extent", default=None
)


@contextlib.contextmanager
def within(valid: Array, shape: tuple[int, ...]) -> Iterator[None]:
    """Only the top left `valid` = (rows, columns) of a tile of `shape` pixels is real."""
    token = _current.set((valid, shape))
    try:
        yield
    finally:
        _current.reset(token)


def mask(x: Array) -> Array:
    """x [B, h, w, C], at whatever resolution, with zeros beyond the extent."""
    current = _current.get()
    if current is None:
        return x
    valid, shape = current
    rows, columns = (
        jnp.arange(size) * (full // size) < valid[axis]
        for axis, (size, full) in enumerate(zip(x.shape[1:3], shape, strict=True))
    )
    return jnp.where((rows[:, None] & columns)[..., None], x, 0)


def mean(x: Array) -> Array:
    """The spatial mean inside the extent, as [B, 1, 1, C]."""
    area = mask(jnp.ones((1, *x.shape[1:3], 1))).sum()
    return (mask(x).sum((1, 2), jnp.float32, keepdims=True) / area).astype(x.dtype)
