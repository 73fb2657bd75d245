"""Trains a method's second network beside the codec."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from lic_jax.methods.base import Adversary, Method, Output
from lic_jax.methods.experiment import param_shapes
from lic_jax.training.layout import PyTree


class AdversaryState(NamedTuple):
    """The second network's variables and optimiser."""

    params: PyTree
    collections: PyTree  # Flax's other variables, such as batch statistics.
    optimizer: PyTree


class Change(NamedTuple):
    """What one batch asks of the state. All of it is float, so that devices can average it."""

    gradient: PyTree
    collections: PyTree


class Judge:
    """Runs the network, and carries its collections from call to call."""

    def __init__(self, adversary: Adversary, params: PyTree, collections: PyTree, key: Array):
        self._network, self._key = adversary.network, key
        self.params, self.collections = params, collections

    def __call__(self, *inputs: PyTree, **options: PyTree) -> PyTree:
        self._key, key = jax.random.split(self._key)
        rngs = {"params": key, "dropout": key}
        if self.params is None:
            self.collections = dict(self._network.init(rngs, *inputs, **options))
            self.params = self.collections.pop("params")
        variables = {"params": self.params, **self.collections}
        result, self.collections = self._network.apply(
            variables, *inputs, rngs=rngs, mutable=list(self.collections), **options
        )
        return result


def start(adversary: Adversary, model: Method, crop_size: int, seed: int) -> AdversaryState:
    """The state at step 0. The network is initialised by the first call that its loss makes."""
    x = jnp.zeros((1, crop_size, crop_size, 3))
    shapes = jax.eval_shape(model.apply, {"params": param_shapes(model)}, x)
    judge = Judge(adversary, None, None, jax.random.key(seed))
    adversary.loss(judge, x, jax.tree.map(lambda v: jnp.zeros(v.shape, v.dtype), shapes))
    return AdversaryState(judge.params, judge.collections, adversary.optimizer.init(judge.params))


def codec_loss(
    adversary: Adversary, state: AdversaryState, x: Array, out: Output, key: Array
) -> Array:
    """What the adversary adds to the codec's loss, for images x [B, H, W, 3]."""
    return adversary.codec_loss(Judge(adversary, state.params, state.collections, key), x, out)


def change(
    adversary: Adversary, state: AdversaryState, x: Array, out: Output, key: Array
) -> tuple[Array, Change]:
    """The network's own loss, and what follows from it."""

    def loss(params: PyTree) -> tuple[Array, PyTree]:
        judge = Judge(adversary, params, state.collections, key)
        return adversary.loss(judge, x, out), judge.collections

    (value, collections), gradient = jax.value_and_grad(loss, has_aux=True)(state.params)
    return value, Change(gradient, jax.tree.map(jnp.float32, collections))


def update(adversary: Adversary, state: AdversaryState, asked: Change) -> AdversaryState:
    """The state after one step of its own optimiser."""
    updates, moments = adversary.optimizer.update(asked.gradient, state.optimizer, state.params)
    collections = jax.tree.map(
        lambda new, old: new.astype(old.dtype), asked.collections, state.collections
    )
    return AdversaryState(optax.apply_updates(state.params, updates), collections, moments)
