"""The states of several runs on their devices, advanced by one compiled program."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lic_jax.training.optimizer import Timeline
from lic_jax.training.placement import Placement
from lic_jax.training.step import Batch, State, Trainer

_AT_ONCE = 32  # The arrays that one call stacks. Any other number would compile anew.


@jax.jit
def _stack(*arrays: jax.Array) -> jax.Array:
    return jnp.stack(arrays)


class Window(NamedTuple):
    """The statistics of several steps, as one array on a device."""

    names: list[list[str]]  # For each step. A term of the loss may belong to one phase.
    values: jax.Array  # By step, round, name and group, with padding at the end.


class Stepper:
    """Device group g takes the runs g, g + groups, ...: one in each round of a step."""

    def __init__(
        self,
        trainer: Trainer,
        timeline: Timeline,
        place: Placement,
        states: list[State],
        lmbdas: list[float],
    ):
        self.trainer, self.timeline, self._place = trainer, timeline, place
        self._runs = len(states)
        self._states = [place.put(part) for part in self._rounds(states)]
        self._lmbdas = [place.spread(part) for part in self._rounds(list(map(np.float32, lmbdas)))]
        self._programs = [
            trainer.pmap(place.devices, place.group_size, phase, place.spare) for phase in (0, 1)
        ]
        self._samples: list[Any] = []

        # A host reads only the examples of its own devices, and each of those once.
        self._share = trainer.recipe.batch_size // place.working
        self._ranks = [rank for _, rank in place.local]
        self._fed = sorted({rank for rank in self._ranks if rank < place.working})
        self.indices = [rank * self._share + i for rank in self._fed for i in range(self._share)]

    def _rounds(self, values: list[Any]) -> list[list[Any]]:
        """Splits one value per run into rounds. A group with no run left repeats the last one."""
        groups = self._place.groups
        values = values + values[-1:] * (-len(values) % groups)
        return [values[i : i + groups] for i in range(0, len(values), groups)]

    def _batch(self, step: int, crops: np.ndarray | None, measure: bool) -> Batch:
        recipe, count = self.trainer.recipe, len(self._ranks)
        shape = self._share, recipe.crop_size, recipe.crop_size, 3
        if crops is not None and self._fed == self._ranks:
            pixels = crops.reshape(count, *shape)
        else:
            pixels = np.zeros((count, *shape), np.uint8)
            parts = (
                {}
                if crops is None
                else dict(zip(self._fed, crops.reshape(-1, *shape), strict=True))
            )
            for slot, rank in enumerate(self._ranks):
                pixels[slot] = parts.get(rank, 0)
        return Batch(
            pixels,
            np.full(count, -1 if crops is None else step, np.int32),
            None,
            np.full(count, self.timeline.clock(step), np.float32),
            np.full(count, recipe.seed, np.uint32),
            np.array(self._ranks, np.int32) * self._share,
            np.full(count, measure),
        )

    def advance(self, step: int, crops: np.ndarray | None, measure: bool = False) -> list[Any]:
        """Starts a step on the examples `indices`, and returns what `read` takes.

        Without crops on any one host, the states stay before this step for good, on all hosts.
        """
        if step == self.timeline.phase2_step:
            self._restart_optimizer(step)
        program, tables = self._programs[self.timeline.phase(step)], []
        batch, self._samples = self._batch(step, crops, measure), []
        for i, lmbda in enumerate(self._lmbdas):
            self._states[i], table, sample = program(self._states[i], batch._replace(lmbda=lmbda))
            tables.append(table)
            self._samples.append(sample)
        return tables

    def _restart_optimizer(self, step: int) -> None:
        for i, stacked in enumerate(self._states):
            states = [self._place.fetch(stacked, group) for group in range(self._place.groups)]
            self._states[i] = self._place.put(
                [self.trainer.restarted(s) if s.step == step else s for s in states]
            )

    def is_idle(self) -> bool:
        return self._states[-1].step.is_ready()

    def wait(self) -> None:
        jax.block_until_ready(self._states)

    def window(self, steps: list[Any]) -> Window:
        """Joins what `advance` has returned for several steps. It does not wait for them."""
        arrays = [v.addressable_data(0) for tables in steps for t in tables for v in t.values()]
        while len(arrays) > 1:
            arrays += arrays[-1:] * (-len(arrays) % _AT_ONCE)
            arrays = [_stack(*arrays[i : i + _AT_ONCE]) for i in range(0, len(arrays), _AT_ONCE)]
        return Window([list(tables[0]) for tables in steps], arrays[0])

    def read_window(self, window: Window) -> list[list[dict[str, float]]]:
        """Each step's statistics of each run, in one transfer."""
        groups = self._place.groups
        columns = iter(jax.device_get(window.values).reshape(-1, groups).tolist())
        steps = []
        for names in window.names:
            rounds = [{name: next(columns) for name in names} for _ in self._states]
            runs = [{k: v[g] for k, v in table.items()} for table in rounds for g in range(groups)]
            steps.append(runs[: self._runs])
        return steps

    def read(self, tables: list[Any]) -> list[dict[str, float]]:
        """Each run's statistics of one step."""
        return self.read_window(self.window([tables]))[0]

    def fetch(self, run: int) -> tuple[State, np.ndarray]:
        """A run's state, and its reconstruction of the last batch's first crop, on every host."""
        turn, group = divmod(run, self._place.groups)
        state, sample = self._place.fetch((self._states[turn], self._samples[turn]), group)
        average = state.params[:0] if state.average is None else state.average
        return state._replace(average=average), sample
