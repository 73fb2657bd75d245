"""Train steps that cost nothing or are compiled once, for tests of all that is around them."""

import functools

import jax.numpy as jnp
import numpy as np

from lic_jax.training import launch, optimizer, plan
from lic_jax.training.layout import Layout
from lic_jax.training.step import Trainer

PARAMS = {"w": np.zeros(3, np.float32)}
EXPLODES = 0.125  # With this λ, the loss is huge but finite from step 6 on.
SPIKES = 0.0625  # With this one, only for ten steps.


class Toy(Trainer):
    """Learns the mean colour of its crops, so its weights depend on every batch."""

    def __init__(self, experiment):
        self.recipe, self.model, self.adversary = experiment.recipe, experiment.model(), None
        self.layout = Layout(PARAMS)
        self.direction = optimizer.direction(self.recipe, self.layout)
        self.learning_rate = optimizer.learning_rate(self.recipe)
        self.pmap, self.shapes = functools.cache(self.pmap), functools.cache(self.shapes)
        self._first = super().init(PARAMS)

    def init(self, params):
        return self._first

    def gradient(self, vector, batch, phase=0, adversary_state=None):
        x = batch.pixels / 255
        wild = (batch.lmbda == EXPLODES) | (batch.lmbda == SPIKES) & (batch.step < 15)
        mse = jnp.square(x - vector).mean() * jnp.where(wild & (batch.step >= 5), 1e4, 1)
        loss = 1000 * mse if phase else mse  # As that of `backproj`, which then has no λ.
        stats = {"loss": loss, "mse": mse, "bpp": batch.step / 16, "bpp_rounded": batch.lmbda}
        return vector - x.mean(axis=(0, 1, 2)), stats, x[0]


class Crops:
    """Noise that depends on the step alone."""

    def __init__(self, _pool, recipe, _per_image):
        self.side = recipe.crop_size

    def batches(self, start, stop, indices, _threads):
        for step in range(start, stop):
            shape = len(indices), self.side, self.side, 3
            yield np.random.default_rng(step).integers(256, size=shape, dtype=np.uint8)


_cached = functools.cache(Toy)


@functools.cache
def _shared(experiment):
    trainer = Trainer(experiment)
    trainer.pmap, trainer.shapes = functools.cache(trainer.pmap), functools.cache(trainer.shapes)
    return trainer


def share_real_steps(monkeypatch):
    """Launches of one experiment then trace their step only once."""
    monkeypatch.setattr(launch, "Trainer", _shared)


def install(monkeypatch):
    monkeypatch.setattr(launch, "Trainer", _cached)
    monkeypatch.setattr(launch, "Crops", Crops)
    monkeypatch.setattr(plan, "choose_crops_per_image", lambda *_: 1)
    monkeypatch.setattr(launch, "init_params", lambda *_: PARAMS)
    monkeypatch.setattr(plan, "param_shapes", lambda _: PARAMS)
