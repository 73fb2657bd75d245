"""Which devices train which λ, and moving values between them and the hosts."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

from lic_jax.errors import LicError, reason

T = TypeVar("T")
AXIS = "devices"  # Of every pmap: arrays from one with another name would compile the step again.


def connect(coordinator: str | None, count: int | None, index: int | None) -> None:
    """Joins the other hosts: by the arguments, or by what Slurm or a TPU pod announces."""
    given = [value is not None for value in (coordinator, count, index)]
    if any(given) and not all(given):
        raise LicError("--coordinator_address, --num_processes and --process_id go together")
    if count is not None and index is not None and not 0 <= index < count:
        raise LicError(f"--process_id must be from 0 to {count - 1}, got {index}")
    slurm = int(os.environ.get("SLURM_STEP_NUM_TASKS", "1")) > 1
    if not (all(given) or slurm or _on_tpu()):
        return
    try:
        jax.config.update("jax_cpu_collectives_implementation", "gloo")
        jax.distributed.initialize(coordinator, count, index)
    except (RuntimeError, ValueError) as error:
        raise LicError(f"cannot join the other hosts: {reason(error)}") from None


def _on_tpu() -> bool:
    # Asking JAX would start its backend, and then it is too late to connect.
    from jax._src import hardware_utils

    chips = hardware_utils.num_available_tpu_chips_and_device_id()[0]
    return chips > 0 and os.environ.get("JAX_PLATFORMS") != "cpu"


def is_primary() -> bool:
    return jax.process_index() == 0


def on_any_host(flag: bool) -> bool:
    if jax.process_count() == 1:
        return flag
    return bool(multihost_utils.process_allgather(np.array(flag)).any())


def on_primary(action: Callable[[], T]) -> T | None:
    """Runs `action` on the first host while the others wait. Its failure is everyone's."""
    try:
        result = action() if is_primary() else None
    except LicError:
        on_any_host(True)
        raise
    if on_any_host(False):
        raise LicError("stopping, because the first host failed: its log has the cause")
    return result


def choose_groups(runs: int, devices: int, hosts: int, batch_size: int) -> tuple[int, int]:
    """The number and size of the equal groups that get through all runs in the least time."""
    options = [
        (-(-runs // groups) / size, -groups, size)
        for groups in range(1, min(runs, devices) + 1)
        if batch_size % (size := devices // groups) == 0 and groups * size % hosts == 0
    ]
    if not options:
        where = f"{devices} devices" if runs == 1 else f"any equal groups of the {devices} devices"
        raise LicError(f"a batch size of {batch_size} is not divisible among {where}")
    _, negated, size = min(options)
    return -negated, size


@dataclasses.dataclass(frozen=True)
class Placement:
    devices: tuple[Any, ...]  # Group after group, over all hosts.
    group_size: int

    @classmethod
    def plan(cls, runs: int, batch_size: int) -> Placement:
        hosts = jax.process_count()
        groups, size = choose_groups(runs, jax.device_count(), hosts, batch_size)
        share = groups * size // hosts
        return cls(tuple(d for h in range(hosts) for d in jax.local_devices(h)[:share]), size)

    @property
    def groups(self) -> int:
        return len(self.devices) // self.group_size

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
        return jax.pmap(lambda tree: tree, AXIS, devices=self.devices)(self.spread(values))

    def fetch(self, tree: T, group: int) -> T:
        """A group's part of a pmapped function's input or output, on every host."""
        owns = (group, 0) in self.local
        index = self.local.index((group, 0)) if owns else 0
        part = jax.tree.map(lambda x: shard(x, index), tree)
        if jax.process_count() == 1:
            return part
        leaves, structure = jax.tree.flatten(part)
        filled = [leaf for leaf in leaves if leaf.size]  # A collective cannot carry empty arrays.
        shared = iter(multihost_utils.broadcast_one_to_all(filled, is_source=owns))
        return jax.tree.unflatten(
            structure, [np.asarray(next(shared)) if v.size else v for v in leaves]
        )


def shard(x: Any, index: int) -> np.ndarray:
    """A copy of x[index] that compiles nothing and touches no other device."""
    if isinstance(x, np.ndarray):
        return np.array(x[index])
    if not x.size:
        return np.zeros(x.shape[1:], x.dtype)
    return np.array(x.addressable_shards[index].data).reshape(x.shape[1:])
