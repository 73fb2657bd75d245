"""Trains a method's second network beside the codec."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from lic_jax.methods.base import Adversary, Method, Output
from lic_jax.methods.experiment import param_shapes


class AdversaryState(NamedTuple):
    params: Any
    collections: Any  # Flax's other variables, such as batch statistics.
    optimizer: Any


class Change(NamedTuple):
    """What one batch asks of the state. All of it is float, so that devices can average it."""

    gradient: Any
    collections: Any


class Judge:
    """Runs the network, and carries its collections from call to call."""

    def __init__(self, adversary: Adversary, params: Any, collections: Any, key: Array):
        self._network, self._key = adversary.network, key
        self.params, self.collections = params, collections

    def __call__(self, *inputs: Any, **options: Any) -> Any:
        self._key, key = jax.random.split(self._key)
        rngs = {"params": key, "dropout": key}
        if self.params is None:
            self.collections = dict(self._network.init(rngs, *inputs, **options))
            self.params = self.collections.pop("params")
        variables, changing = {"params": self.params, **self.collections}, list(self.collections)
        result, self.collections = self._network.apply(
            variables, *inputs, rngs=rngs, mutable=changing, **options
        )
        return result


def start(adversary: Adversary, model: Method, crop_size: int, seed: int) -> AdversaryState:
    """The network is initialised by the first call that its loss makes."""
    x = jnp.zeros((1, crop_size, crop_size, 3))
    shapes = jax.eval_shape(model.apply, {"params": param_shapes(model)}, x)
    judge = Judge(adversary, None, None, jax.random.key(seed))
    adversary.loss(judge, x, jax.tree.map(lambda v: jnp.zeros(v.shape, v.dtype), shapes))
    return AdversaryState(judge.params, judge.collections, adversary.optimizer.init(judge.params))


def codec_loss(
    adversary: Adversary, state: AdversaryState, x: Array, out: Output, key: Array
) -> Array:
    return adversary.codec_loss(Judge(adversary, state.params, state.collections, key), x, out)


def change(
    adversary: Adversary, state: AdversaryState, x: Array, out: Output, key: Array
) -> tuple[Array, Change]:
    """The network's own loss, and what follows from it."""

    def loss(params: Any) -> tuple[Array, Any]:
        judge = Judge(adversary, params, state.collections, key)
        return adversary.loss(judge, x, out), judge.collections

    (value, collections), gradient = jax.value_and_grad(loss, has_aux=True)(state.params)
    return value, Change(gradient, jax.tree.map(jnp.float32, collections))


def update(adversary: Adversary, state: AdversaryState, asked: Change) -> AdversaryState:
    updates, moments = adversary.optimizer.update(asked.gradient, state.optimizer, state.params)
    collections = jax.tree.map(
        lambda new, old: new.astype(old.dtype), asked.collections, state.collections
    )
    return AdversaryState(optax.apply_updates(state.params, updates), collections, moments)
