"""Trellis-coded quantization in JAX. `paths.py` explains it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lic_jax.pyramid import design
from lic_jax.pyramid.paths import Trellis

_NEVER = 1e9


class Candidates(NamedTuple):
    """Each value's six candidates: for an even and an odd state, zero and its two neighbours."""

    points: Array  # [6, BANDS, B, h, w]
    costs: Array  # In bits.


ODD = np.array([0, 0, 0, 1, 1, 1], np.float32).reshape(6, 1, 1, 1, 1)  # Of each candidate's state.


def _pick(index: Array, choices: Sequence[Array]) -> Array:
    """choices[index], or the last beyond that. On a CPU, `jnp.select` is several times slower."""
    found = choices[-1]
    for number, choice in enumerate(choices[:-1]):
        found = jnp.where(index == number, choice, found)
    return found


def candidates(values: Array, prices: Array) -> Candidates:
    """What values [BANDS, B, h, w] could become, at the guide's prices [PRICES, BANDS, B, h, w]."""
    shift, odd_zero, one, two, more = jnp.unstack(prices)
    target = values + shift
    fixed = jax.lax.stop_gradient(target)
    below = jnp.floor((jnp.abs(fixed) + ODD) / 2)
    # -1 stands for zero, 0 for the point below the target, and 1 for the one above it.
    role = np.array([-1, 0, 1] * 2, np.float32).reshape(ODD.shape)
    size = jnp.where(role < 0, 0, jnp.maximum(2 * (below + role) - ODD, 0))
    bits = _pick(size, [odd_zero * ODD, one, two, more])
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
        above_is_even = (jnp.abs(points[above]).astype(jnp.int32) + odd) & 3 == 0
        even_cost = jnp.where(above_is_even, costs[above], costs[below])
        even_point = jnp.where(above_is_even, points[above], points[below])
        odd_cost = jnp.where(above_is_even, costs[below], costs[above])
        odd_point = jnp.where(above_is_even, points[below], points[above])
        # An odd state's zero is not cheaper in truth, and a long path would chase such noise.
        zero_cost = jnp.maximum(costs[zero], costs[0])
        take_zero = zero_cost <= even_cost
        branch_costs += [jnp.minimum(zero_cost, even_cost), odd_cost]
        branch_points += [jnp.where(take_zero, 0, even_point), odd_point]
    return jnp.stack(branch_costs), jnp.stack(branch_points)


def _along_paths(x: Array, paths: np.ndarray) -> Array:
    """From [BANDS, B, h, w] to [length, paths x B], with zeros past a path's end."""
    flat = jnp.moveaxis(x, 1, -1).reshape(-1, x.shape[1])
    return jnp.where(paths.T[..., None] < 0, 0, flat[paths.T]).reshape(paths.shape[1], -1)


def _as_planes(x: Array, paths: np.ndarray, shape: tuple[int, ...]) -> Array:
    """The inverse of `_along_paths`, to this shape [BANDS, B, h, w]."""
    bands, batch, height, width = shape
    order = np.argsort(paths.T, axis=None)[-bands * height * width :]
    return jnp.moveaxis(x.reshape(-1, batch)[order].reshape(bands, height, width, batch), -1, 1)


def search(trellis: Trellis, offered: Candidates) -> tuple[Array, Array]:
    """Viterbi's search. Returns the points, and whether each one's state is odd."""
    costs, points = branches(offered)
    paths, kinds = trellis.paths(*costs.shape[-2:]), trellis.kinds()

    def forward(totals: Array, branch: list[Array]) -> tuple[Array, Array]:
        """Each register's cheapest total after one more point, and whether its second way won."""
        ways = totals.repeat(2, 0) + jnp.stack(branch)[kinds]
        first, second = jnp.split(ways, 2)
        return jnp.minimum(first, second), second < first

    def backward(register: Array, decisions: Array) -> tuple[Array, Array]:
        """The register one point earlier, and the kind of branch that left it."""
        second = jnp.take_along_axis(decisions, register[None], 0, mode="clip")[0]
        branch = register + trellis.states * second
        return branch >> 1, jnp.asarray(kinds)[branch]

    steps = [_along_paths(cost, paths) for cost in costs - costs.min(0)]
    start = jnp.full((trellis.states, steps[0].shape[1]), _NEVER).at[0].set(0)
    totals, decisions = jax.lax.scan(forward, start, steps)
    _, taken = jax.lax.scan(backward, totals.argmin(0), decisions, reverse=True)
    taken = _as_planes(taken, paths, points.shape[1:])
    return _pick(taken, list(points)), taken >= 2


def odd_states(trellis: Trellis, points: Array) -> Array:
    """Whether the state of each point [BANDS, B, h, w] is odd, as a decoder finds it."""

    def step(state: Array, size: Array) -> tuple[Array, Array]:
        odd = state & 1
        parity = ((size + odd) >> 1) & 1
        return (state >> 1) ^ (odd * trellis.from_odd) ^ (parity * trellis.from_parity), odd == 1

    paths = trellis.paths(*points.shape[-2:])
    sizes = _along_paths(jnp.abs(points).astype(jnp.int32), paths)
    return _as_planes(jax.lax.scan(step, jnp.zeros_like(sizes[0]), sizes)[1], paths, points.shape)
