"""The states of several runs on their devices, advanced by one compiled program."""

from __future__ import annotations

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from lic_jax.training.layout import AnyArray
from lic_jax.training.optimizer import Timeline
from lic_jax.training.placement import Placement
from lic_jax.training.step import Batch, State, StepStats, Trainer

T = TypeVar("T")
# The statistics of a step, still on the devices: for each round, arrays [devices, groups] by name.
PendingStats = list[dict[str, jax.Array]]

_AT_ONCE = 32  # The arrays that one call stacks. Any other number would compile anew.


@jax.jit
def _stack(*arrays: jax.Array) -> jax.Array:
    return jnp.stack(arrays)


class StatsWindow(NamedTuple):
    """The statistics of several steps, as one array on a device."""

    names: list[list[str]]  # For each step. A term of the loss may belong to one phase.
    values: jax.Array  # By step, round, name and group, with padding at the end.


class Stepper:
    """Holds the runs' states on the devices, and advances them all by a step.

    A step has rounds if there are more runs than groups of devices. Group g then takes the runs
    g, g + groups, ...: one in each round.
    """

    def __init__(
        self,
        trainer: Trainer,
        timeline: Timeline,
        placement: Placement,
        states: list[State],
        lmbdas: list[float],
    ):
        self.trainer, self.timeline, self._placement = trainer, timeline, placement
        self._run_count = len(states)
        self._states = [placement.put(part) for part in self._rounds(states)]
        self._lmbdas = [
            placement.spread(part) for part in self._rounds(list(map(np.float32, lmbdas)))
        ]
        self._programs = [
            trainer.pmap(placement.devices, placement.group_size, phase, placement.spare)
            for phase in (0, 1)
        ]
        self._samples: list[AnyArray] = []  # The last step's reconstructions, for each round.

        # A host reads only the examples of its own devices, and each of those once.
        self._share = trainer.recipe.batch_size // placement.working  # Examples for each device.
        self._ranks = [rank for _, rank in placement.local]  # Of its devices, in their groups.
        self._fed_ranks = sorted({rank for rank in self._ranks if rank < placement.working})
        # The examples of the global batch that this host must supply.
        self.indices = [
            rank * self._share + i for rank in self._fed_ranks for i in range(self._share)
        ]

    def _rounds(self, values: list[T]) -> list[list[T]]:
        """Splits one value per run into rounds. A group with no run left repeats the last one."""
        groups = self._placement.groups
        values = values + values[-1:] * (-len(values) % groups)
        return [values[i : i + groups] for i in range(0, len(values), groups)]

    def _pixels(self, crops: np.ndarray | None) -> np.ndarray:
        """uint8 [local devices, share, side, side, 3]. A device without crops gets zeros."""
        side = self.trainer.recipe.crop_size
        shape = self._share, side, side, 3
        if crops is not None and self._fed_ranks == self._ranks:
            return crops.reshape(len(self._ranks), *shape)
        pixels = np.zeros((len(self._ranks), *shape), np.uint8)
        if crops is not None:
            by_rank = dict(zip(self._fed_ranks, crops.reshape(-1, *shape), strict=True))
            for slot, rank in enumerate(self._ranks):
                pixels[slot] = by_rank.get(rank, 0)
        return pixels

    def _batch(self, step: int, crops: np.ndarray | None, measure: bool) -> Batch:
        """The input of this host's devices. Each round adds its own λ."""
        count = len(self._ranks)
        return Batch(
            pixels=self._pixels(crops),
            step=np.full(count, -1 if crops is None else step, np.int32),
            lmbda=None,
            clock=np.full(count, self.timeline.clock(step), np.float32),
            seed=np.full(count, self.trainer.recipe.seed, np.uint32),
            first_index=np.array(self._ranks, np.int32) * self._share,
            measure=np.full(count, measure),
        )

    def advance(self, step: int, crops: np.ndarray | None, measure: bool = False) -> PendingStats:
        """Starts a step on crops, uint8 [len(indices), side, side, 3]. It does not wait.

        Without crops on any one host, the states stay before this step for good, on all hosts.
        """
        if step == self.timeline.phase2_step:
            self._restart_optimizer(step)
        program = self._programs[self.timeline.phase(step)]
        batch = self._batch(step, crops, measure)
        pending, self._samples = [], []
        for i, lmbda in enumerate(self._lmbdas):
            self._states[i], stats, sample = program(self._states[i], batch._replace(lmbda=lmbda))
            pending.append(stats)
            self._samples.append(sample)
        return pending

    def _restart_optimizer(self, step: int) -> None:
        """Gives a new optimiser to the runs that enter their second phase with this step."""
        for i, stacked in enumerate(self._states):
            states = [
                self._placement.fetch(stacked, group) for group in range(self._placement.groups)
            ]
            self._states[i] = self._placement.put(
                [self.trainer.restarted(s) if s.step == step else s for s in states]
            )

    def is_idle(self) -> bool:
        """Whether the devices have finished all that they were given."""
        return self._states[-1].step.is_ready()

    def wait(self) -> None:
        """Returns when the devices are idle."""
        jax.block_until_ready(self._states)

    def window(self, steps: list[PendingStats]) -> StatsWindow:
        """Joins what `advance` has returned for several steps. It does not wait for them."""
        rounds = [stats for pending in steps for stats in pending]
        arrays = [value.addressable_data(0) for stats in rounds for value in stats.values()]
        while len(arrays) > 1:
            arrays += arrays[-1:] * (-len(arrays) % _AT_ONCE)
            arrays = [_stack(*arrays[i : i + _AT_ONCE]) for i in range(0, len(arrays), _AT_ONCE)]
        return StatsWindow([list(pending[0]) for pending in steps], arrays[0])

    def read_window(self, window: StatsWindow) -> list[list[StepStats]]:
        """Each step's statistics of each run, in one transfer."""
        groups = self._placement.groups
        by_group = iter(jax.device_get(window.values).reshape(-1, groups).tolist())
        steps = []
        for names in window.names:
            runs = []
            for _round in self._states:
                table = [next(by_group) for _ in names]  # [names, groups]
                for values in zip(*table, strict=True):
                    runs.append(StepStats.from_dict(dict(zip(names, values, strict=True))))
            steps.append(runs[: self._run_count])
        return steps

    def read(self, pending: PendingStats) -> list[StepStats]:
        """Each run's statistics of one step."""
        return self.read_window(self.window([pending]))[0]

    def fetch(self, run: int) -> tuple[State, np.ndarray]:
        """A run's state, and its reconstruction of the last batch's first crop, on every host."""
        turn, group = divmod(run, self._placement.groups)
        state, sample = self._placement.fetch((self._states[turn], self._samples[turn]), group)
        average = state.params[:0] if state.average is None else state.average
        return state._replace(average=average), sample
