"""The states of several runs on their devices, advanced by one compiled program."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from lic_jax.training import placement
from lic_jax.training.optimizer import Timeline
from lic_jax.training.placement import Placement
from lic_jax.training.step import Batch, State, Trainer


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

    def read(self, tables: list[Any]) -> list[dict[str, float]]:
        """Each run's statistics of one step."""
        rounds = jax.tree.map(lambda x: placement.shard(x, 0), tables)
        places = (divmod(run, self._place.groups) for run in range(self._runs))
        return [{k: float(v[group]) for k, v in rounds[turn].items()} for turn, group in places]

    def fetch(self, run: int) -> tuple[State, np.ndarray]:
        """A run's state, and its reconstruction of the last batch's first crop, on every host."""
        turn, group = divmod(run, self._place.groups)
        state, sample = self._place.fetch((self._states[turn], self._samples[turn]), group)
        average = state.params[:0] if state.average is None else state.average
        return state._replace(average=average), sample
