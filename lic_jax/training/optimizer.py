"""The optimiser and learning-rate schedule that a recipe names."""

from __future__ import annotations

import dataclasses
import math

import jax.numpy as jnp
import optax

from lic_jax.methods.recipe import Recipe
from lic_jax.training.layout import Layout
from lic_jax.training.soap import scale_by_soap


def direction(recipe: Recipe, layout: Layout) -> optax.GradientTransformation:
    """From a gradient vector to the step to subtract, before the learning rate."""
    scale = optax.scale_by_adam() if recipe.optimizer == "adam" else scale_by_soap(layout.groups())

    def hasten_prior(update: optax.Updates, _params: optax.Params | None) -> optax.Updates:
        if recipe.prior_rate == 1:
            return update
        return jnp.where(layout.holds("entropy/prior/"), recipe.prior_rate * update, update)

    clip = optax.clip_by_global_norm(recipe.clip_norm or math.inf)
    return optax.chain(clip, scale, optax.stateless(hasten_prior))


def learning_rate(recipe: Recipe) -> optax.Schedule:
    """The rate as a function of `Timeline.clock`."""
    rate, start = recipe.learning_rate, recipe.decay_start
    end = recipe.phase2_start or recipe.schedule_steps
    decays = {
        "halve": optax.exponential_decay(rate / 2, recipe.lr_halve_every, 0.5, staircase=True),
        # It stops just short of zero, so that a run extended past its plan still learns.
        "linear": optax.linear_schedule(rate, rate / 100, max(end - start, 1)),
        "drop": optax.constant_schedule(rate / 10),
    }
    warmup = optax.linear_schedule(rate / 100, rate, recipe.warmup_steps or 1)
    first = warmup if recipe.warmup_steps else optax.constant_schedule(rate)
    schedule = optax.join_schedules([first, decays[recipe.decay]], [start])
    if not recipe.phase2_start:
        return schedule
    second = optax.exponential_decay(
        recipe.phase2_learning_rate, recipe.phase2_halve_every, 0.5, staircase=True
    )
    return optax.join_schedules([schedule, second], [recipe.phase2_start])


@dataclasses.dataclass(frozen=True)
class Timeline:
    """Stretches a recipe's boundaries over the number of steps planned at the first launch."""

    recipe: Recipe
    planned_steps: int

    def clock(self, step: int) -> float:
        """The step on the recipe's scale. It stands still once the plan is complete."""
        return min(step, self.planned_steps - 1) * self.recipe.schedule_steps / self.planned_steps

    @property
    def phase2_step(self) -> int | None:
        """The first step of the second phase, if there is one."""
        if not self.recipe.phase2_start or self.planned_steps < 2:
            return None
        first = -(-self.recipe.phase2_start * self.planned_steps // self.recipe.schedule_steps)
        return min(first, self.planned_steps - 1)

    def phase(self, step: int) -> int:
        """0 or 1: the phase of a step."""
        return int(self.phase2_step is not None and step >= self.phase2_step)
