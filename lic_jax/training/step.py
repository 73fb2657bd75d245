"""The train step: a pure function for one device, and its pmapped form."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from lic_jax.bitstream.model_format import Params
from lic_jax.entropy import rates
from lic_jax.methods import losses
from lic_jax.methods.base import LOGGED, Output
from lic_jax.methods.coded import EntropyCoded
from lic_jax.methods.experiment import Experiment, param_shapes
from lic_jax.nn.rate import at_rate
from lic_jax.training import adversary, optimizer
from lic_jax.training.layout import AnyArray, Layout, PyTree
from lic_jax.training.placement import AXIS, without_empty

__all__ = ["Batch", "State", "StepStats", "Trainer"]

TERM = "loss/"  # Starts the names of a method's own terms, among the statistics and in the log.

Stats = dict[str, PyTree]  # A step's statistics on a device, by the names that `StepStats` has.


class State(NamedTuple):
    """All that training changes, and a checkpoint holds."""

    step: AnyArray
    params: AnyArray  # One vector; `Trainer.layout.unravel` gives the Flax tree.
    average: AnyArray  # Like params, or empty if the recipe keeps no average.
    optimizer: PyTree  # With an adversary, the pair of the codec's and its `AdversaryState`.
    bad_steps: AnyArray  # Non-finite steps in a row.


class Batch(NamedTuple):
    """One device's input to a step. Everything is traced, so no value causes a recompilation."""

    pixels: AnyArray  # uint8 [B, H, W, 3]. All other fields are scalars.
    step: AnyArray  # A state at any other step is left as it is.
    lmbda: AnyArray
    clock: AnyArray  # The step on the recipe's scale.
    seed: AnyArray = 0
    first_index: AnyArray = 0  # Of pixels[0] in the global batch.
    measure: AnyArray = False  # Whether to find the rate of rounded latents too.


class StepStats(NamedTuple):
    """The statistics of one step of one run, on the host."""

    loss: float
    mse: float  # Of pixels in [0, 1].
    grad_norm: float
    learning_rate: float
    bad_steps: float  # Non-finite steps in a row, this one included.
    bpp: float | None = None  # With the training quantizer. None if the loss has no rate.
    bpp_rounded: float | None = None  # Known only if the batch said `measure`.
    terms: Mapping[str, float] = {}  # The method's own.

    @classmethod
    def from_dict(cls, stats: Mapping[str, float]) -> StepStats:
        """From the values of what `Trainer.step` returns."""
        terms = {k.removeprefix(TERM): v for k, v in stats.items() if k.startswith(TERM)}
        fields = {k: v for k, v in stats.items() if not k.startswith(TERM)}
        return cls(**fields, terms=terms)


def _all_finite(tree: PyTree) -> Array:
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]).all()


class Trainer:
    """The step of an experiment. It holds no state, and takes λ from each batch."""

    def __init__(self, experiment: Experiment):
        self.recipe, self.model = experiment.recipe, experiment.model()
        self.layout = Layout(param_shapes(self.model))
        self.direction = optimizer.direction(self.recipe, self.layout)
        self.learning_rate = optimizer.learning_rate(self.recipe)
        self.adversary = self.model.adversary

    def _first_optimizer(self, vector: Array) -> PyTree:
        moments, recipe = self.direction.init(vector), self.recipe
        if not self.adversary:
            return moments
        return moments, adversary.start(self.adversary, self.model, recipe.crop_size, recipe.seed)

    def init(self, params: Params) -> State:
        """The state at step 0, on the host."""
        vector = np.asarray(self.layout.ravel(params), np.float32)
        fresh = jax.device_get(jax.jit(self._first_optimizer)(vector))
        average = vector if self.recipe.ema else vector[:0]
        return State(np.int32(0), vector, average, fresh, bad_steps=np.int32(0))

    def restarted(self, state: State) -> State:
        """The state for a second phase: the codec's optimiser is new, and an adversary goes on."""
        fresh = jax.device_get(jax.jit(self.direction.init)(state.params))
        return state._replace(optimizer=(fresh, state.optimizer[1]) if self.adversary else fresh)

    def shapes(self) -> State:
        """What `init` returns, with nothing allocated."""
        vector = jax.ShapeDtypeStruct((self.layout.size,), np.float32)
        average = jax.ShapeDtypeStruct((self.layout.size if self.recipe.ema else 0,), np.float32)
        count = jax.ShapeDtypeStruct((), np.int32)
        return State(count, vector, average, jax.eval_shape(self._first_optimizer, vector), count)

    def _draw_positions(self, key: Array, indices: Array) -> Array:
        """Each example's place in the range of λ: evenly spaced, from a random start."""
        return (jax.random.uniform(key) + indices / self.recipe.batch_size) % 1

    def _micro_batch(
        self,
        params: Params,
        adversary_state: PyTree,
        batch: Batch,
        phase: int,
        pixels: Array,
        indices: Array,
    ) -> tuple[Array, Stats, Array]:
        """Like `gradient`, for the examples of the global batch with these indices."""
        x = pixels.astype(jnp.float32) / 255
        step_key = jax.random.fold_in(jax.random.key(batch.seed), batch.step)
        keys = jax.vmap(lambda index: jax.random.fold_in(step_key, index))(indices)

        ends = self.model.lmbda_range
        positions = self._draw_positions(step_key, indices) if ends else 0.5
        lmbda = rates.lmbda(ends, positions) if ends else batch.lmbda

        @at_rate(positions)
        def objective(params: Params) -> tuple[Array, tuple[Output, Stats]]:
            frozen = self.model.frozen(phase)
            params = {k: jax.lax.stop_gradient(v) if k in frozen else v for k, v in params.items()}
            arguments = (x, keys, lmbda, batch.clock, phase)
            (loss, out), sown = self.model.apply(
                {"params": params}, *arguments, method="loss", mutable=[LOGGED]
            )
            terms: Stats = {}
            for logged in sown.get(LOGGED, {}).get("terms", ()):
                terms |= logged
            if self.adversary:
                fooling = adversary.codec_loss(self.adversary, adversary_state, x, out, keys[0])
                loss, terms = loss + fooling, terms | {"adversarial": fooling}
            return loss, (out, terms)

        @at_rate(positions)
        def rounded_bpp(y: Array) -> Array:
            estimate: PyTree = self.model.apply({"params": params}, y, method="estimate")
            return estimate.total().mean() / (x.shape[1] * x.shape[2])

        (loss, (out, terms)), gradient = jax.value_and_grad(objective, has_aux=True)(params)
        stats: Stats = {"loss": loss, "mse": losses.mse(x, out.x_hat)}
        if self.adversary:
            terms["adversary"], stats["change"] = adversary.change(
                self.adversary, adversary_state, x, out, keys[0]
            )
        stats |= {TERM + name: value for name, value in terms.items()}
        if out.bpp is not None:
            stats["bpp"] = stats["bpp_rounded"] = out.bpp
        if isinstance(self.model, EntropyCoded):  # Its training may add noise in place of rounding.
            stats["bpp_rounded"] = jax.lax.cond(batch.measure, rounded_bpp, lambda _: 0.0, out.y)
        return self.layout.ravel(gradient), stats, out.x_hat[0]

    def gradient(
        self, vector: Array, batch: Batch, phase: int = 0, adversary_state: PyTree = None
    ) -> tuple[Array, Stats, Array]:
        """This device's gradient, its statistics, and its first image's reconstruction [H, W, 3].

        With an adversary, the statistics also hold its "change".
        """
        params, count = self.layout.unravel(vector), self.recipe.accumulate
        run = functools.partial(self._micro_batch, params, adversary_state, batch, phase)
        inputs = batch.pixels, batch.first_index + jnp.arange(len(batch.pixels))
        if count == 1:
            return run(*inputs)

        def accumulate(total: Array, part: tuple[Array, Array]) -> tuple[Array, PyTree]:
            gradient, *rest = run(*part)
            return total + gradient / count, rest

        parts = jax.tree.map(lambda v: v.reshape(count, -1, *v.shape[1:]), inputs)
        gradient, (stats, samples) = jax.lax.scan(accumulate, jnp.zeros_like(vector), parts)
        return gradient, jax.tree.map(lambda v: v.mean(axis=0), stats), samples[0]

    def step(
        self,
        state: State,
        batch: Batch,
        phase: int = 0,
        average: Callable[[PyTree], PyTree] = lambda tree: tree,
    ) -> tuple[State, Stats, Array]:
        """One update. Returns the new state, the statistics and a reconstruction [H, W, 3].

        `average` takes the mean over the devices that train this state.
        """
        adversary_state: PyTree
        moments, adversary_state = state.optimizer if self.adversary else (state.optimizer, None)
        gradient, stats, sample = self.gradient(state.params, batch, phase, adversary_state)
        gradient, stats = average((gradient, stats))
        norm, rate = jnp.linalg.norm(gradient), self.learning_rate(batch.clock)
        # After averaging, one device's NaN is every replica's, so they all decide alike.
        finite = jnp.isfinite(norm) & jnp.isfinite(stats["loss"])
        if self.adversary:
            adversary_state = adversary.update(self.adversary, adversary_state, stats.pop("change"))
            finite &= _all_finite(adversary_state)
        # A run that has resumed further on than its cohort, or has diverged, stands still.
        due = (state.step == batch.step) & (state.bad_steps < self.recipe.max_bad_steps)

        direction, moments = self.direction.update(jnp.where(finite, gradient, 0), moments)
        params, averaged = state.params - rate * direction, state.average
        if self.recipe.ema:
            decay = jnp.minimum(self.recipe.ema, (1 + state.step) / (10 + state.step))
            averaged += (1 - decay) * (params - averaged)
        params, averaged, moments = jax.tree.map(
            lambda new, old: jnp.where(due & finite, new, old),
            (params, averaged, (moments, adversary_state) if self.adversary else moments),
            (state.params, state.average, state.optimizer),
        )
        bad_steps = jnp.where(due, jnp.where(finite, 0, state.bad_steps + 1), state.bad_steps)
        stats |= {"grad_norm": norm, "learning_rate": rate, "bad_steps": bad_steps}
        stats = jax.tree.map(lambda v: jnp.asarray(v, jnp.float32), stats)
        return State(state.step + due, params, averaged, moments, bad_steps), stats, sample

    def pmap(
        self, devices: Sequence[jax.Device], group_size: int, phase: int = 0, spare: int = 0
    ) -> Callable[[State, Batch], tuple[State, Stats, Array]]:
        """The step over equal groups of devices, with gradients averaged only within a group.

        Every device gets the statistics of all groups, so that any host can log them. The last
        `spare` devices of each group add nothing to the average.

        Each collective must need the result of the one before. In a program from the compilation
        cache, XLA's CPU devices may start independent ones in different orders, and mix them up.
        """
        groups = np.arange(len(devices)).reshape(-1, group_size).tolist()

        def average(has_input: Array, tree: PyTree) -> PyTree:
            if group_size == 1:
                return tree
            vector, unravel = ravel_pytree(tree)
            works = jax.lax.axis_index(AXIS) % group_size < group_size - spare
            # `has_input` changes no update, but makes the sum wait for the pmin.
            own = jnp.where(works & has_input, vector, 0)
            total = jax.lax.psum(own, AXIS, axis_index_groups=groups if len(groups) > 1 else None)
            return unravel(total / (group_size - spare))

        def train_step(state: State, batch: Batch) -> tuple[State, Stats, Array]:
            # A host that has no input gives the step -1, which holds every device's state.
            batch = batch._replace(step=jax.lax.pmin(batch.step, AXIS))
            over_group = functools.partial(average, batch.step >= 0)
            state, stats, sample = self.step(state, batch, phase, over_group)
            # [groups, names], in one collective.
            table = jax.lax.all_gather(jnp.stack(list(stats.values())), AXIS)[::group_size]
            return without_empty(state), dict(zip(stats, table.T, strict=True)), sample

        return jax.pmap(train_step, AXIS, devices=devices, donate_argnums=0)
