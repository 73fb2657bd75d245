"""What a launch would use and how long it would take, from a few steps that are thrown away."""

from __future__ import annotations

import collections
import dataclasses
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from lic_jax.data.crops import Crops
from lic_jax.errors import log
from lic_jax.methods.experiment import Experiment, init_params
from lic_jax.training import hosts, launch
from lic_jax.training.loop import Options
from lic_jax.training.optimizer import Timeline
from lic_jax.training.placement import Placement
from lic_jax.training.step import Trainer
from lic_jax.training.stepper import Stepper

_SECONDS = 1.0  # The least that a measurement lasts.


def seconds_each(action: Callable[[int], object], count: int) -> float:
    """The slowest host's time per item, where `action(count)` does that many."""
    while True:
        start = time.perf_counter()
        action(count)
        elapsed = max(hosts.gather(time.perf_counter() - start))
        if elapsed >= _SECONDS:
            return elapsed / count
        count *= min(max(round(1.5 * _SECONDS / elapsed), 2), 50)


def time_steps(stepper: Stepper, crops: np.ndarray) -> tuple[float, float]:
    """The seconds to compile, and those of a step."""
    done = 0

    def advance(count: int) -> None:
        nonlocal done
        for step in range(done, done + count):
            stepper.advance(step, crops)
        done += count
        stepper.wait()

    start = time.perf_counter()
    advance(1)
    first = time.perf_counter() - start
    step = seconds_each(advance, 2)
    return max(first - step, 0.0), step


def memory() -> dict[str, float | None]:
    """Peaks so far. A CPU's devices have no memory of their own."""
    import resource  # Windows has none, and must still import this module.

    peaks = [(d.memory_stats() or {}).get("peak_bytes_in_use", 0) for d in jax.local_devices()]
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 0)
    unit = 1 if sys.platform == "darwin" else 1024
    return {
        "device_memory_mb": max(peaks) / 2**20 or None,
        "device_memory_limit_mb": limit / 2**20 or None,
        "host_memory_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**20,
    }


def _cohort(
    members: Sequence[Experiment], crops: Crops, steps: int, threads: int | None
) -> dict[str, Any]:
    trainer, recipe, runs = Trainer(members[0]), members[0].recipe, len(members)
    place = Placement.plan(runs, recipe)
    log.info(f"{runs} {members[0].method} run(s) on {place.describe(runs, recipe)}")
    states = [trainer.init(init_params(trainer.model, recipe.seed))] * runs
    first_phase = Timeline(dataclasses.replace(recipe, phase2_start=0), recipe.schedule_steps)
    stepper = Stepper(trainer, first_phase, place, states, [e.lmbda or 0.0 for e in members])
    last: collections.deque[np.ndarray] = collections.deque(maxlen=1)

    def read(count: int) -> None:
        hosts.together(lambda: last.extend(crops.batches(0, count, stepper.indices, threads)))

    # Whole windows, so that each decoding counts with all the crops that it gives.
    reading = seconds_each(read, max(crops.window_crops // recipe.batch_size, 1))
    compiling, stepping = time_steps(stepper, last[0])
    idle = len(place.idle(runs))
    return {
        "lmbdas": [experiment.lmbda for experiment in members],
        "devices_used": jax.device_count() - idle,
        "devices_idle": idle,
        "placement": place.describe(runs, recipe),
        "steps": steps,
        "crops_per_second": recipe.batch_size / reading,
        "crops_per_second_needed": recipe.batch_size / stepping,
        "seconds_per_step": stepping,
        "compile_seconds": compiling,
        "hours": (compiling + steps * max(stepping, reading)) / 3600,
    }


def _remaining(job: launch.Job, options: Options, crops_per_image: int) -> tuple[int, int]:
    """The steps that a job has left, and its crops per image."""
    experiment, workdir, _ = job
    planned, done = experiment.recipe.schedule_steps, 0
    if saved := workdir.newest_step():
        planned, done, crops_per_image = workdir.record()[1], saved, workdir.crops_per_image()
    return max((options.steps or planned) - done, 0), options.crops_per_image or crops_per_image


def measure(jobs: list[launch.Job], data: Sequence[str], options: Options) -> dict[str, Any]:
    """Times add up over cohorts, which train in turn. The other figures are of the longest."""
    pool, _, suggested, _ = launch.check(jobs, data, options)
    plans = hosts.from_primary(lambda: [_remaining(job, options, suggested) for job in jobs])
    groups = collections.defaultdict(list)
    for (experiment, _, _), (steps, per_image) in zip(jobs, plans, strict=True):
        groups[dataclasses.replace(experiment, lmbda=None), per_image].append((experiment, steps))
    cohorts = []
    for (shared, per_image), members in groups.items():
        experiments, left = zip(*members, strict=True)
        crops = Crops(pool, shared.recipe, per_image)
        cohorts.append(_cohort(experiments, crops, max(left), options.read_threads))
    return {
        **max(cohorts, key=lambda cohort: cohort["hours"]),
        **{key: sum(cohort[key] for cohort in cohorts) for key in ("compile_seconds", "hours")},
        "device": jax.devices()[0].device_kind,
        "hosts": jax.process_count(),
        **memory(),
        **({"cohorts": cohorts} if len(cohorts) > 1 else {}),
    }
