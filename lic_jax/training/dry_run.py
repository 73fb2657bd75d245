"""What a launch would use and how long it would take, from a few steps that are thrown away."""

from __future__ import annotations

import collections
import dataclasses
import sys
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from lic_jax.data.crops import Crops
from lic_jax.errors import log
from lic_jax.files import JsonObject
from lic_jax.methods.experiment import init_params
from lic_jax.training import hosts
from lic_jax.training.optimizer import Timeline
from lic_jax.training.plan import CohortPlan, LaunchPlan
from lic_jax.training.step import Trainer
from lic_jax.training.stepper import Stepper

_SECONDS = 1.0  # The least that a measurement lasts.


class CohortSpeed(NamedTuple):
    """The figures of one cohort. docs/training.md explains each."""

    lmbdas: list[float | None]
    devices_used: int
    devices_idle: int
    placement: str
    steps: int  # Those that are left.
    crops_per_second: float
    crops_per_second_needed: float
    seconds_per_step: float
    compile_seconds: float
    hours: float


class PeakMemory(NamedTuple):
    """The most that this process has used. A CPU's devices have no memory of their own."""

    device_memory_mb: float | None
    device_memory_limit_mb: float | None
    host_memory_mb: float | None  # None on Windows.


class DryRunReport(NamedTuple):
    """What `--dry_run` has measured."""

    cohorts: list[CohortSpeed]
    device: str
    hosts: int
    memory: PeakMemory

    @property
    def total(self) -> CohortSpeed:
        """The figures of the whole launch."""
        return in_turn(self.cohorts)

    def machine(self) -> JsonObject:
        """The printed fields that are of no single cohort."""
        return {"device": self.device, "hosts": self.hosts, **self.memory._asdict()}

    def to_json(self) -> JsonObject:
        """The object that the command prints."""
        printed = self.total._asdict() | self.machine()
        if len(self.cohorts) > 1:
            printed["cohorts"] = [cohort._asdict() for cohort in self.cohorts]
        return printed


def in_turn(parts: Sequence[CohortSpeed]) -> CohortSpeed:
    """Adds up the times of parts that train in turn. The other figures are the longest one's."""
    return max(parts, key=lambda part: part.hours)._replace(
        compile_seconds=sum(part.compile_seconds for part in parts),
        hours=sum(part.hours for part in parts),
    )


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


def _host_memory_mb() -> float | None:
    try:
        import resource
    except ImportError:  # Windows has none.
        return None
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**20


def peak_memory() -> PeakMemory:
    """The peaks so far."""
    devices = [device.memory_stats() or {} for device in jax.local_devices()]
    peak = max(stats.get("peak_bytes_in_use", 0) for stats in devices)
    limit = devices[0].get("bytes_limit", 0)
    return PeakMemory(peak / 2**20 or None, limit / 2**20 or None, _host_memory_mb())


def _measure_cohort(cohort: CohortPlan, plan: LaunchPlan) -> CohortSpeed:
    recipe, placement, runs = cohort.experiment.recipe, cohort.placement, len(cohort.jobs)
    crops = Crops(plan.data.pool, recipe, cohort.crops_per_image)
    trainer = Trainer(cohort.experiment)
    log.info(cohort.describe())
    lmbdas = [job.experiment.lmbda for job in cohort.jobs]
    states = [trainer.init(init_params(trainer.model, recipe.seed))] * runs
    first_phase = Timeline(dataclasses.replace(recipe, phase2_start=0), recipe.schedule_steps)
    stepper = Stepper(trainer, first_phase, placement, states, [lmbda or 0.0 for lmbda in lmbdas])
    last_batch: collections.deque[np.ndarray] = collections.deque(maxlen=1)

    def read(count: int) -> None:
        batches = crops.batches(0, count, stepper.indices, plan.options.read_threads)
        hosts.together(lambda: last_batch.extend(batches))

    # Whole windows, so that each decoding counts with all the crops that it gives.
    read_seconds = seconds_each(read, max(crops.window_crops // recipe.batch_size, 1))
    compile_seconds, step_seconds = time_steps(stepper, last_batch[0])
    steps, idle = max(cohort.stop - cohort.start, 0), len(placement.idle(runs))
    return CohortSpeed(
        lmbdas=lmbdas,
        devices_used=jax.device_count() - idle,
        devices_idle=idle,
        placement=placement.describe(runs, recipe),
        steps=steps,
        crops_per_second=recipe.batch_size / read_seconds,
        crops_per_second_needed=recipe.batch_size / step_seconds,
        seconds_per_step=step_seconds,
        compile_seconds=compile_seconds,
        hours=(compile_seconds + steps * max(step_seconds, read_seconds)) / 3600,
    )


def measure(plan: LaunchPlan) -> DryRunReport:
    """Times the input and the step of each cohort. It writes nothing."""
    cohorts = [_measure_cohort(cohort, plan) for cohort in plan.cohorts()]
    return DryRunReport(cohorts, jax.devices()[0].device_kind, jax.process_count(), peak_memory())
