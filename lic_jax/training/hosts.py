"""Joining the other hosts, and agreeing with them. On one host, all of this is trivial."""

from __future__ import annotations

import json
import math
import os
import signal
import threading
from collections.abc import Callable, Mapping
from typing import TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

from lic_jax.errors import LicError, reason
from lic_jax.files import JsonValue
from lic_jax.training import machine

T = TypeVar("T")
Number = TypeVar("Number", int, float)


def connect(coordinator: str | None, count: int | None, index: int | None) -> None:
    """Joins the other hosts, if there are any, and starts the devices.

    The arguments name the hosts, or else Slurm or a TPU pod does.
    """
    given = [value is not None for value in (coordinator, count, index)]
    if any(given) and not all(given):
        raise LicError("--coordinator_address, --num_processes and --process_id go together")
    if count is not None and index is not None and not 0 <= index < count:
        raise LicError(f"--process_id must be from 0 to {count - 1}, got {index}")
    if coordinator is not None and not coordinator.rpartition(":")[2].isdecimal():
        raise LicError(f"--coordinator_address must be HOST:PORT, got {coordinator}")
    processes = count or int(os.environ.get("SLURM_STEP_NUM_TASKS", "1"))
    if processes > 1 or (count is None and machine.in_tpu_pod()):
        _join(coordinator, count, index)
    machine.start_devices()
    counts = [len(jax.local_devices(host)) for host in range(jax.process_count())]
    if len(set(counts)) > 1:
        raise LicError(f"every process needs the same number of devices, but they have {counts}")


def _join(coordinator: str | None, count: int | None, index: int | None) -> None:
    handler = signal.getsignal(signal.SIGTERM)
    try:
        jax.config.update("jax_cpu_collectives_implementation", "gloo")
        jax.distributed.initialize(coordinator, count, index, slurm_gpus(os.environ))
    except (RuntimeError, ValueError) as error:
        raise LicError(f"cannot join the other hosts: {reason(error)}") from None
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, handler)  # JAX puts in one that only takes a note.


def slurm_gpus(environment: Mapping[str, str]) -> list[int] | None:
    """This task's share of the GPUs that it sees. JAX would take one, however many there are."""
    if "SLURM_STEP_NUM_TASKS" not in environment or "JAX_LOCAL_DEVICE_IDS" in environment:
        return None
    nodes = int(environment.get("SLURM_STEP_NUM_NODES", "1"))
    tasks = math.ceil(int(environment["SLURM_STEP_NUM_TASKS"]) / nodes)  # On this node.
    on_node = int(environment.get("SLURM_GPUS_ON_NODE", "0"))
    listed = environment.get("CUDA_VISIBLE_DEVICES") or environment.get("ROCR_VISIBLE_DEVICES")
    visible = len(listed.split(",")) if listed else on_node
    if not visible:
        return [] if tasks == 1 else None  # With an empty list, JAX hides none.
    if visible < max(on_node, tasks):  # Slurm has given each task its own.
        return list(range(visible))
    share, task = visible // tasks, int(environment.get("SLURM_LOCALID", "0"))
    return list(range(task * share, (task + 1) * share))


def leave() -> None:
    """Parts from the other hosts, which may then exit. This host's devices stay usable."""
    jax.distributed.shutdown()


def is_primary() -> bool:
    """Whether this is the first host, which alone touches the workdir."""
    return jax.process_index() == 0


def gather(value: Number) -> list[Number]:
    """Every host's value, as 32 bits."""
    if jax.process_count() == 1:
        return [value]
    return multihost_utils.process_allgather(np.array(value)).ravel().tolist()


def broadcast(tree: T, is_source: bool) -> T:
    """One host's arrays, on every host. The others pass arrays of the same shapes."""
    if jax.process_count() == 1:
        return tree
    leaves, structure = jax.tree.flatten(tree)
    filled = [leaf for leaf in leaves if leaf.size]  # A collective cannot carry empty arrays.
    shared = iter(multihost_utils.broadcast_one_to_all(filled, is_source=is_source))
    return jax.tree.unflatten(
        structure, [np.asarray(next(shared), v.dtype) if v.size else v for v in leaves]
    )


def _tell(value: JsonValue, source: int) -> JsonValue:
    """One host's JSON value, on every host."""
    text = json.dumps(value).encode()
    is_source = jax.process_index() == source
    padded = text.ljust(max(gather(len(text))))
    return json.loads(broadcast(np.frombuffer(padded, np.uint8), is_source).tobytes())


def together(action: Callable[[], T]) -> T:
    """Runs `action` on every host. One host's failure is everyone's, so that none waits for it."""
    failure: Exception | None = None
    try:
        result = action()
    except Exception as error:
        failure = error
    failed = gather(int(failure is not None))
    if not any(failed):
        return result
    cause = _tell(failure and reason(failure), failed.index(1))
    raise failure or LicError(f"stopping, because host {failed.index(1)} failed: {cause}")


def on_primary(action: Callable[[], T]) -> T | None:
    """Runs `action` on the first host while the others wait."""
    return together(lambda: action() if is_primary() else None)


def from_primary(action: Callable[[], T]) -> T:
    """Like `on_primary`, but every host gets the result, as JSON: tuples become lists."""
    return _tell(on_primary(action), 0)
