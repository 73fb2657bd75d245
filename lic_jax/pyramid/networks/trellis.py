"""Trellis-coded quantization, along each row of each band.

Marcellin and Fischer, "Trellis Coded Quantization of Memoryless and Gauss-Markov Sources". In an
even state a symbol k stands for 2 k, and in an odd state for 2 k - sign(k). The parity of k picks
the next state.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lic_jax.pyramid import design
from lic_jax.pyramid.design import FROM_ODD, FROM_PARITY, STATES

_NEVER = 1e9


class Candidates(NamedTuple):
    """Six for each value: for an even and an odd state, zero and the two points around it."""

    points: Array
    costs: Array  # In bits.


ODD = np.array([0, 0, 0, 1, 1, 1], np.float32).reshape(6, 1, 1, 1, 1)  # Of each candidate's state.


def candidates(values: Array, prices: Array) -> Candidates:
    """`prices` are a shift, and the bits of 0 in an odd state, of ±1, of ±2 and of the rest."""
    shift, odd_zero, one, two, more = prices
    target = values + shift
    fixed = jax.lax.stop_gradient(target)
    below = jnp.floor((jnp.abs(fixed) + ODD) / 2)
    role = np.array([-1, 0, 1] * 2, np.float32).reshape(ODD.shape)
    size = jnp.where(role < 0, 0, jnp.maximum(2 * (below + role) - ODD, 0))
    bits = jnp.select([size == 0, size == 1, size == 2], [ODD * odd_zero, one, two], more)
    points = jnp.where(fixed < 0, -size, size)
    costs = design.BITS_PER_SQUARE * (points - target) ** 2 + bits
    return Candidates(points, jnp.where((role == 0) & (size == 0), _NEVER, costs))


def branches(options: Candidates) -> tuple[Array, Array]:
    """The cheapest cost and its point for each kind of branch, 2 x odd + parity."""
    points, costs = jax.lax.stop_gradient(options)
    found = []
    for odd in (0, 1):
        zero, below, above = range(3 * odd, 3 * odd + 3)
        swap = (jnp.abs(points[above]) + odd) % 4 == 0
        even, uneven = (
            [jnp.where(swap, v[a], v[b]) for v in (costs, points)]
            for a, b in ((above, below), (below, above))
        )
        take_zero = costs[zero] <= even[0]
        found += [[jnp.minimum(costs[zero], even[0]), jnp.where(take_zero, 0, even[1])], uneven]
    return jnp.stack([cost for cost, _ in found]), jnp.stack([point for _, point in found])


def search(options: Candidates) -> tuple[Array, Array]:
    """Viterbi's search. Returns the points, and whether each one's state is odd."""
    costs, points = branches(options)

    def before(state: Any, parity: Any) -> Any:
        odd = state // (STATES // 2)
        return (state ^ odd * FROM_ODD ^ parity * FROM_PARITY) << 1 | odd

    def forward(totals: Array, branch: Array) -> tuple[Array, Array]:
        best, choices = [], jnp.zeros(totals.shape[1], jnp.uint32)
        for state in range(STATES):
            kind = 2 * (state // (STATES // 2))
            even, odd = (totals[before(state, p)] + branch[kind + p] for p in (0, 1))
            best.append(jnp.minimum(even, odd))
            choices |= (odd < even).astype(jnp.uint32) << state
        return jnp.stack(best), choices

    def backward(state: Array, choices: Array) -> tuple[Array, Array]:
        parity = choices >> state & 1
        state = before(state, parity)
        return state, 2 * (state & 1) + parity

    columns = jnp.moveaxis(costs - costs.min(0), -1, 0).reshape(costs.shape[-1], 4, -1)
    start = jnp.full((STATES, columns.shape[-1]), _NEVER).at[0].set(0)
    totals, choices = jax.lax.scan(forward, start, columns)
    kinds = jax.lax.scan(backward, totals.argmin(0).astype(jnp.uint32), choices, reverse=True)[1]
    kinds = kinds.T.reshape(points.shape[1:])
    return jnp.select([kinds == kind for kind in range(4)], list(points)), kinds >= 2


def odd_states(points: Array) -> Array:
    """Whether each point's state is odd, as a decoder finds it."""

    def step(state: Array, size: Array) -> tuple[Array, Array]:
        odd = state & 1
        return state >> 1 ^ odd * FROM_ODD ^ ((size + odd) >> 1 & 1) * FROM_PARITY, odd == 1

    sizes = jnp.moveaxis(jnp.abs(points).astype(jnp.int32), -1, 0)
    return jnp.moveaxis(jax.lax.scan(step, jnp.zeros_like(sizes[0]), sizes)[1], 0, -1)
