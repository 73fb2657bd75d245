"""Which devices train which λ, and moving values between them and the hosts."""

from __future__ import annotations

import dataclasses
import itertools
import math
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from lic_jax.errors import LicError
from lic_jax.methods.recipe import Recipe
from lic_jax.training import hosts

T = TypeVar("T")
AXIS = "devices"  # Of every pmap: arrays from one with another name would compile the step again.


class Grouping(NamedTuple):
    """A way to split the devices into equal groups, each of which trains one run at a time."""

    groups: int
    working: int  # The devices of a group that share its batch.


def choose_groups(runs: int, devices: int, hosts: int, batch_size: int) -> Grouping:
    """The grouping that ends all runs soonest."""
    if hosts == 1:
        counts = list(range(1, min(runs, devices) + 1))
    else:  # Every device must be in a group.
        counts = [groups for groups in range(1, devices + 1) if devices % groups == 0]
    possible = [
        Grouping(groups, working)
        for groups in counts
        for working in range(1, devices // groups + 1)
        if batch_size % working == 0
    ]

    def cost(grouping: Grouping) -> tuple[float, bool, int]:
        """The time of a step. Among equals, no group without a run, and then the most groups."""
        rounds = math.ceil(runs / grouping.groups)
        return rounds / grouping.working, grouping.groups > runs, -grouping.groups

    return min(possible, key=cost)


def batch_size_for_all(runs: int, devices: int, hosts: int, batch_size: int) -> int:
    """The smallest batch size from `batch_size` up that leaves no device idle."""

    def used(candidate: int) -> int:
        groups, size = choose_groups(runs, devices, hosts, candidate)
        return min(groups, runs) * size

    return next(size for size in itertools.count(batch_size) if used(size) == devices)


@dataclasses.dataclass(frozen=True)
class Placement:
    """The devices of a cohort, in groups.

    One host leaves idle devices out. Several hosts must all run each step, on a whole pod, so
    there the idle devices go through the motions, and their results are left out.
    """

    devices: tuple[jax.Device, ...]  # Group after group, over all hosts.
    group_size: int
    spare: int = 0  # The idle devices at the end of each group.

    @classmethod
    def plan(cls, runs: int, recipe: Recipe) -> Placement:
        """Spreads so many runs over all devices of all hosts."""
        if recipe.batch_size % recipe.accumulate:
            raise LicError(
                f"a batch size of {recipe.batch_size} is not divisible into "
                f"{recipe.accumulate} micro-batches"
            )
        host_count, micro_batch = jax.process_count(), recipe.batch_size // recipe.accumulate
        devices = tuple(device for host in range(host_count) for device in jax.local_devices(host))
        groups, working = choose_groups(runs, len(devices), host_count, micro_batch)
        if host_count == 1:
            return cls(devices[: groups * working], working)
        group_size = len(devices) // groups
        return cls(devices, group_size, spare=group_size - working)

    @property
    def groups(self) -> int:
        """The number of runs that can train at once."""
        return len(self.devices) // self.group_size

    @property
    def working(self) -> int:
        """The devices of a group that share its batch."""
        return self.group_size - self.spare

    def idle(self, runs: int) -> list[jax.Device]:
        """The devices that add nothing to so many runs."""
        used = self.devices[: runs * self.group_size]
        busy = {device for i, device in enumerate(used) if i % self.group_size < self.working}
        return [device for device in jax.devices() if device not in busy]

    def describe(self, runs: int, recipe: Recipe) -> str:
        """The groups in words, and how to use the idle devices if there are any."""
        text = (
            f"{min(self.groups, runs)} group(s) of {self.working} "
            f"{self.devices[0].platform} device(s)"
        )
        if not (idle := self.idle(runs)):
            return text
        micro_batch = batch_size_for_all(
            runs, jax.device_count(), jax.process_count(), recipe.batch_size // recipe.accumulate
        )
        return (
            f"{text}; {len(idle)} device(s) idle (id {_ranges([device.id for device in idle])}): "
            f"--batch_size={micro_batch * recipe.accumulate} would use all {jax.device_count()}"
        )

    @property
    def local(self) -> list[tuple[int, int]]:
        """The (group, rank within it) of each of this host's devices."""
        here = jax.process_index()
        return [
            divmod(i, self.group_size)
            for i, d in enumerate(self.devices)
            if d.process_index == here
        ]

    def spread(self, values: list[T]) -> T:
        """Stacks one value per group into the input of a pmapped function."""
        return jax.tree.map(lambda *v: np.stack([v[group] for group, _ in self.local]), *values)

    def put(self, values: list[T]) -> T:
        """Like `spread`, but on the devices: a step then sees first what it later returns."""
        return jax.pmap(without_empty, AXIS, devices=self.devices)(self.spread(values))

    def fetch(self, tree: T, group: int) -> T:
        """A group's part of a pmapped function's input or output, on every host."""
        owns = (group, 0) in self.local
        index = self.local.index((group, 0)) if owns else 0
        return hosts.broadcast(jax.tree.map(lambda x: _shard(x, index), tree), owns)


def without_empty(tree: T) -> T:
    """None in place of each empty array: JAX 0.11 crashes on a pmap that returns one."""
    return jax.tree.map(lambda v: v if v.size else None, tree)


def _ranges(numbers: list[int]) -> str:
    """The numbers in short, such as "2-5, 7"."""
    spans: list[list[int]] = []
    for number in sorted(numbers):
        if spans and spans[-1][-1] == number - 1:
            spans[-1].append(number)
        else:
            spans.append([number])
    return ", ".join(f"{span[0]}-{span[-1]}" if len(span) > 1 else str(span[0]) for span in spans)


def _shard(x: np.ndarray | jax.Array, index: int) -> np.ndarray:
    """A copy of x[index] that compiles nothing and touches no other device."""
    if isinstance(x, np.ndarray):
        return np.array(x[index])
    return np.array(x.addressable_shards[index].data).reshape(x.shape[1:])
