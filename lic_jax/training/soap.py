"""Adam in the eigenbasis of each tensor's gradient covariances.

Vyas et al., "SOAP: Improving and Stabilizing Shampoo using Adam". A kernel is treated as a tensor
of taps x inputs x outputs, which keeps every covariance small.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from lic_jax.training.layout import split

_MOMENTUM, _DECAY = 0.9, 0.98
_MAX_SIDE = 400  # Longer axes are not rotated: their eigenvectors cost more than they give.
_REFRESH_EVERY = 32


class _Group(NamedTuple):
    """Tensors of one shape, stacked. The moments are in the rotated basis."""

    mean: Array  # [count, *axes]
    square: Array
    # For each axis [count, size, size], or None if it is not rotated.
    covariances: tuple[Array | None, ...]
    bases: tuple[Array | None, ...]


class SoapState(NamedTuple):
    """The optimiser's state. Checkpoints store its leaves in this order."""

    steps: Array
    groups: tuple[_Group, ...]


def _axes(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The sizes of the axes that get a basis each. A kernel's taps count as one axis."""
    axes = (shape[0] * shape[1], *shape[2:]) if len(shape) == 4 else shape
    return tuple(size for size in axes if size > 1) or (1,)


def _rotate(x: Array, bases: tuple[Array | None, ...]) -> tuple[Array, list[Array | None]]:
    """Applies a basis to each axis of x [count, ...]. Also returns each axis's Gram matrix."""
    shape, grams = x.shape, []
    for size, basis in zip(shape[1:], bases, strict=True):
        # Each product moves the first axis to the end, so that no transpose is needed.
        x = x.reshape(len(x), size, -1)
        grams.append(None if basis is None else jnp.einsum("nir,njr->nij", x, x))
        x = x.swapaxes(1, 2) if basis is None else jnp.einsum("nir,nij->nrj", x, basis)
    return x.reshape(shape), grams


def _eigh_vectors(matrices: Array) -> Array:
    return jnp.linalg.eigh(matrices, symmetrize_input=False)[1]


def _refresh(group: _Group) -> _Group:
    """Finds the bases anew, and carries the moments over to them."""

    def eigenvectors(covariance: Array) -> Array:
        size = jnp.abs(covariance).max(axis=(1, 2), keepdims=True) + 1e-30
        scaled = covariance / size + 1e-6 * jnp.eye(covariance.shape[-1])
        # On a CPU, batched calls wait on their own thread pool, and deadlock.
        return jax.lax.platform_dependent(
            scaled, cpu=lambda matrices: jax.lax.map(_eigh_vectors, matrices), default=_eigh_vectors
        )

    bases = jax.tree.map(eigenvectors, group.covariances)
    change = jax.tree.map(lambda old, new: old.mT @ new, group.bases, bases)
    square = _rotate(group.square, jax.tree.map(jnp.square, change))[0]
    return _Group(_rotate(group.mean, change)[0], square, group.covariances, bases)


def scale_by_soap(groups: list[tuple[int, ...]]) -> optax.GradientTransformation:
    """SOAP for a vector of parameters that holds `groups` = [(count, *shape), ...] in turn."""
    shapes = [(count, *_axes(tuple(shape))) for count, *shape in groups]

    def init(_params: Array) -> SoapState:
        def start(shape: tuple[int, ...]) -> _Group:
            count, *axes = shape
            bases = tuple(
                jnp.tile(jnp.eye(size), (count, 1, 1))
                if size <= _MAX_SIDE and size < math.prod(axes)
                else None
                for size in axes
            )
            return _Group(
                jnp.zeros(shape), jnp.zeros(shape), jax.tree.map(jnp.zeros_like, bases), bases
            )

        return SoapState(jnp.zeros((), jnp.int32), tuple(map(start, shapes)))

    def update(
        gradient: Array, state: SoapState, params: Array | None = None
    ) -> tuple[Array, SoapState]:
        steps = state.steps + 1
        updates, advanced = [], []
        correction = jnp.sqrt(1 - _DECAY**steps) / (1 - _MOMENTUM**steps)
        for part, group in zip(split(gradient, shapes), state.groups, strict=True):
            rotated, grams = _rotate(part, group.bases)
            mean = optax.incremental_update(rotated, group.mean, 1 - _MOMENTUM)
            square = optax.incremental_update(rotated**2, group.square, 1 - _DECAY)
            covariances = optax.incremental_update(tuple(grams), group.covariances, 1 - _DECAY)
            direction = correction * mean / (jnp.sqrt(square) + 1e-10)
            inverses = jax.tree.map(lambda basis: basis.mT, group.bases)
            updates.append(_rotate(direction, inverses)[0].ravel())
            advanced.append(_Group(mean, square, covariances, group.bases))
        # The bases move fastest at the start, so powers of two refresh them too.
        due = (steps % _REFRESH_EVERY == 0) | (steps & (steps - 1) == 0)
        refreshed = jax.lax.cond(
            due, lambda g: tuple(map(_refresh, g)), lambda g: g, tuple(advanced)
        )
        return jnp.concatenate(updates), SoapState(steps, refreshed)

    return optax.GradientTransformation(init, update)
