"""Trellis-coded quantization, along each row of each band.

Marcellin and Fischer, "Trellis Coded Quantization of Memoryless and Gauss-Markov Sources". In an
even state a symbol k stands for 2 k, and in an odd state for 2 k - sign(k). The parity of k picks
the next state.
"""

from __future__ import annotations

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lic_jax.pyramid import design
from lic_jax.pyramid.design import FROM_ODD, FROM_PARITY, STATES

_NEVER = 1e9
_State = TypeVar("_State", int, Array, np.ndarray)


class Candidates(NamedTuple):
    """Each value's six candidates: for an even and an odd state, zero and its two neighbours."""

    points: Array  # [6, BANDS, B, h, w]
    costs: Array  # In bits.


ODD = np.array([0, 0, 0, 1, 1, 1], np.float32).reshape(6, 1, 1, 1, 1)  # Of each candidate's state.


def candidates(values: Array, prices: Array) -> Candidates:
    """What values [BANDS, B, h, w] could become, at the guide's prices [PRICES, BANDS, B, h, w]."""
    shift, odd_zero, one, two, more = prices
    target = values + shift
    fixed = jax.lax.stop_gradient(target)
    below = jnp.floor((jnp.abs(fixed) + ODD) / 2)
    # -1 stands for zero, 0 for the point below the target, and 1 for the one above it.
    role = np.array([-1, 0, 1] * 2, np.float32).reshape(ODD.shape)
    size = jnp.where(role < 0, 0, jnp.maximum(2 * (below + role) - ODD, 0))
    bits = jnp.select([size == 0, size == 1, size == 2], [ODD * odd_zero, one, two], more)
    points = jnp.where(fixed < 0, -size, size)
    costs = design.BITS_PER_SQUARE * (points - target) ** 2 + bits
    return Candidates(points, jnp.where((role == 0) & (size == 0), _NEVER, costs))


def branches(offered: Candidates) -> tuple[Array, Array]:
    """The cheapest cost and its point for each kind of branch, 2 x odd + parity."""
    points, costs = jax.lax.stop_gradient(offered)
    branch_costs, branch_points = [], []
    for odd in (0, 1):
        zero, below, above = range(3 * odd, 3 * odd + 3)
        # The symbols of those two points differ in parity, and zero competes with the even one.
        above_is_even = (jnp.abs(points[above]) + odd) % 4 == 0
        even_cost = jnp.where(above_is_even, costs[above], costs[below])
        even_point = jnp.where(above_is_even, points[above], points[below])
        odd_cost = jnp.where(above_is_even, costs[below], costs[above])
        odd_point = jnp.where(above_is_even, points[below], points[above])
        take_zero = costs[zero] <= even_cost
        branch_costs += [jnp.minimum(costs[zero], even_cost), odd_cost]
        branch_points += [jnp.where(take_zero, 0, even_point), odd_point]
    return jnp.stack(branch_costs), jnp.stack(branch_points)


def _previous(state: _State, parity: _State) -> _State:
    """The state from which a symbol of this parity leads to `state`."""
    odd = state // (STATES // 2)
    return ((state ^ (odd * FROM_ODD) ^ (parity * FROM_PARITY)) << 1) | odd


def search(offered: Candidates) -> tuple[Array, Array]:
    """Viterbi's search. Returns the points, and whether each one's state is odd."""
    costs, points = branches(offered)

    def forward(totals: Array, branch: Array) -> tuple[Array, Array]:
        """Each state's cheapest total after one more column, and as its bit, which way in."""
        best, decisions = [], jnp.zeros(totals.shape[1], jnp.uint32)
        for state in range(STATES):
            kind = 2 * (state // (STATES // 2))
            even, odd = (totals[_previous(state, p)] + branch[kind + p] for p in (0, 1))
            best.append(jnp.minimum(even, odd))
            decisions |= (odd < even).astype(jnp.uint32) << state
        return jnp.stack(best), decisions

    def backward(state: Array, decisions: Array) -> tuple[Array, Array]:
        """The state one column earlier, and the kind of branch that left it."""
        parity = (decisions >> state) & 1
        state = _previous(state, parity)
        return state, 2 * (state & 1) + parity

    columns = jnp.moveaxis(costs - costs.min(0), -1, 0).reshape(costs.shape[-1], 4, -1)
    start = jnp.full((STATES, columns.shape[-1]), _NEVER).at[0].set(0)
    totals, decisions = jax.lax.scan(forward, start, columns)
    _, kinds = jax.lax.scan(backward, totals.argmin(0).astype(jnp.uint32), decisions, reverse=True)
    kinds = kinds.T.reshape(points.shape[1:])
    return jnp.select([kinds == kind for kind in range(4)], list(points)), kinds >= 2


def next_state(state: _State, size: _State) -> _State:
    """The state after a point of this magnitude."""
    odd = state & 1
    parity = ((size + odd) >> 1) & 1
    return (state >> 1) ^ (odd * FROM_ODD) ^ (parity * FROM_PARITY)


def odd_states(points: Array) -> Array:
    """Whether each point's state is odd, as a decoder finds it."""

    def step(state: Array, size: Array) -> tuple[Array, Array]:
        return next_state(state, size), state & 1 == 1

    sizes = jnp.moveaxis(jnp.abs(points).astype(jnp.int32), -1, 0)
    return jnp.moveaxis(jax.lax.scan(step, jnp.zeros_like(sizes[0]), sizes)[1], 0, -1)
