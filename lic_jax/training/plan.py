"""Checks a launch and works out what it has to train. Nothing here writes.

`single_job` and `sweep_jobs` pair what the user asks for with the workdirs, and `make` checks those
jobs and opens their data. `launch.train` carries the plan out, and `dry_run.measure` times it.
With several hosts, all must call each public function together.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from lic_jax import files
from lic_jax.data.crops import choose_crops_per_image
from lic_jax.data.pool import Pool
from lic_jax.data.sources import SourceSummary
from lic_jax.errors import LicError
from lic_jax.methods import losses
from lic_jax.methods.experiment import Experiment, param_shapes
from lic_jax.nn import vgg
from lic_jax.training import dct_start, hosts, origin, record, validation
from lic_jax.training.placement import Placement
from lic_jax.training.request import RunRequest
from lic_jax.training.workdir import Workdir


@dataclasses.dataclass(frozen=True)
class LaunchOptions:
    """What may differ between two launches of one run."""

    steps: int | None = None  # By default, as planned at the first launch.
    checkpoint_every: int = 1000
    log_every: int = 50
    eval_data: str | None = None
    accept_new_data: bool = False
    profile: bool = False
    cache_mb: int = 0  # Memory for decoded training images.
    read_threads: int | None = None  # One for each core by default.
    # A run keeps these two until a launch names them again.
    keep_checkpoints: int | None = None
    crops_per_image: int | None = None


class TrainingJob(NamedTuple):
    """One run of a launch: what it trains, where, and what the user said of it."""

    experiment: Experiment
    workdir: Workdir
    request: RunRequest


class TrainingData(NamedTuple):
    """What a launch trains and validates on."""

    pool: Pool
    sources: list[SourceSummary]
    crops_per_image: int  # What suits the images.
    held_out: list[np.ndarray] | None  # Crops, uint8 [side, side, 3]. Only the first host has them.


class RunPlan(NamedTuple):
    """How far a run has come, and how it goes on."""

    saved_steps: int
    planned_steps: int  # The length over which its schedule is stretched.
    crops_per_image: int

    @classmethod
    def new(cls, experiment: Experiment, data: TrainingData, options: LaunchOptions) -> RunPlan:
        """The plan of a run that has no checkpoint."""
        return cls(
            saved_steps=0,
            planned_steps=options.steps or experiment.recipe.schedule_steps,
            crops_per_image=options.crops_per_image or data.crops_per_image,
        )


class CohortPlan(NamedTuple):
    """Runs that differ only in λ, and so share one compiled step and one input."""

    experiment: Experiment  # Without a λ.
    jobs: list[TrainingJob]
    planned_steps: int
    crops_per_image: int
    start: int  # The checkpoint of the run that is furthest behind.
    stop: int

    @property
    def placement(self) -> Placement:
        """The devices of its runs."""
        return Placement.plan(len(self.jobs), self.experiment.recipe)

    def describe(self) -> str:
        """A line for the log."""
        devices = self.placement.describe(len(self.jobs), self.experiment.recipe)
        return f"{len(self.jobs)} {self.experiment.method} run(s) on {devices}"


class LaunchPlan(NamedTuple):
    """Jobs that have passed all checks, with their data."""

    jobs: list[TrainingJob]
    data: TrainingData
    options: LaunchOptions

    def _run_plan(self, job: TrainingJob) -> RunPlan:
        if not (saved_steps := job.workdir.newest_step()):
            return RunPlan.new(job.experiment, self.data, self.options)
        per_image = self.options.crops_per_image or job.workdir.history().crops_per_image
        return RunPlan(saved_steps, job.workdir.record().planned_steps, per_image)

    def cohorts(self) -> list[CohortPlan]:
        """The cohorts, which train in turn, by what the workdirs hold at this moment."""
        told = hosts.from_primary(lambda: [self._run_plan(job) for job in self.jobs])
        cohorts: dict[tuple[Experiment, int, int], CohortPlan] = {}
        for job, (saved, planned, per_image) in zip(self.jobs, told, strict=True):
            shared = dataclasses.replace(job.experiment, lmbda=None)
            empty = CohortPlan(shared, [], planned, per_image, saved, self.options.steps or planned)
            key = shared, planned, per_image
            cohort = cohorts.get(key, empty)
            cohorts[key] = cohort._replace(jobs=[*cohort.jobs, job], start=min(cohort.start, saved))
        return list(cohorts.values())


def _check_first_host(workdir: Workdir) -> None:
    """A pod may number its machines anew at each launch, and only the first reads the workdir."""
    if jax.process_count() == 1 or files.in_bucket(workdir.path):
        return
    steps = hosts.gather(hosts.together(workdir.newest_step))
    if max(steps) > steps[0]:
        first = f"only step {steps[0]}" if steps[0] else "none"
        raise LicError(
            f"host {steps.index(max(steps))} has a checkpoint of step {max(steps)} in its workdir, "
            f"but host 0, which resumes the run, has {first}: "
            "copy the workdir there, or better to gs:// or a disk that all hosts share"
        )


def _job(request: RunRequest, workdir: Workdir) -> TrainingJob:
    _check_first_host(workdir)
    return TrainingJob(request.experiment(workdir), workdir, request)


def single_job(request: RunRequest, workdir: files.PathLike) -> TrainingJob:
    """The job of `lic-jax train`."""
    root = Workdir(workdir, request.method)
    if hosts.from_primary(lambda: bool(root.sweep_runs())):
        raise LicError(f"{workdir} holds a sweep: resume it with lic-jax sweep")
    return _job(request, root)


def sweep_jobs(requests: Sequence[RunRequest], workdir: files.PathLike) -> list[TrainingJob]:
    """The jobs of `lic-jax sweep`, one for each λ."""
    root = Workdir(workdir, requests[0].method)
    if hosts.from_primary(root.is_run):
        hosts.on_primary(root.check_ours)
        raise LicError(f"{workdir} holds a single run: resume it with lic-jax train")
    folders = [root.for_lmbda(request.lmbda or 0) for request in requests]
    if len({folder.path for folder in folders}) < len(folders):
        raise LicError("--lmbdas lists a value twice")
    return list(map(_job, requests, folders))


def _check_same_on_all_hosts(what: str, values: Mapping[str, object]) -> None:
    own = {name: repr(value) for name, value in values.items()}
    first = hosts.from_primary(lambda: own)

    def compare() -> None:
        for name in first | own:
            if own.get(name) != first.get(name):
                raise LicError(
                    f"the hosts have different {what}: {name} is {own.get(name)} on host "
                    f"{jax.process_index()}, and {first.get(name)} on host 0"
                )

    hosts.together(compare)


def _check_settings(experiments: Sequence[Experiment], options: LaunchOptions) -> None:
    """Refuses runs that cannot train together on these hosts."""
    first = experiments[0]
    shared = first.settings() | {
        "steps": options.steps,
        "checkpoint_every": options.checkpoint_every,
        "log_every": options.log_every,
        "method": first.method,
        "lmbda": [experiment.lmbda for experiment in experiments],
    }
    _check_same_on_all_hosts("settings", shared)
    if len(counts := {experiment.recipe.max_images for experiment in experiments}) > 1:
        raise LicError(f"the runs of a sweep share their images, but have max_images of {counts}")
    Placement.plan(len(experiments), first.recipe)


def open_data(
    experiments: Sequence[Experiment], specs: Sequence[str], options: LaunchOptions
) -> TrainingData:
    """The first half of `make`, which needs no workdir: checks the settings, and opens the data."""
    _check_settings(experiments, options)
    recipe, multiple = experiments[0].recipe, experiments[0].model().multiple

    def open_pool() -> Pool:
        return Pool(
            specs, options.cache_mb, max_images=recipe.max_images, held_out=options.eval_data
        )

    def held_out_crops() -> list[np.ndarray] | None:
        if not options.eval_data:
            return None
        images = Pool([options.eval_data], training=False)
        return validation.centre_crops(images, recipe.crop_size, multiple)

    pool = hosts.together(open_pool)
    sources = pool.summaries()
    found = ", ".join(f"{source.images} images with digest {source.digest}" for source in sources)
    _check_same_on_all_hosts("data", {"--train_data": found})
    per_image = hosts.together(
        lambda: choose_crops_per_image(pool, recipe.crop_size, recipe.resize)
    )
    pool.warn_of_unapplied({"resize": recipe.resize, "max_images": recipe.max_images})
    # Each host has judged its own copy of the images, and the first one's verdict counts.
    per_image = hosts.from_primary(lambda: per_image)
    return TrainingData(pool, sources, per_image, hosts.on_primary(held_out_crops))


def _check_new_run(experiment: Experiment, init_from: str | None) -> None:
    """Refuses a model that cannot be built, or does not fit its first weights."""
    param_shapes(experiment.model())
    if init_from:
        origin.weights(experiment, init_from)
    elif experiment.recipe.start == "dct":
        dct_start.check(experiment.model())
    if getattr(experiment.config, "distortion", None) in losses.ON_VGG:
        vgg.weights()


def _check_same_data(workdir: Workdir, sources: list[SourceSummary]) -> None:
    before = workdir.history().sources
    if before and record.digests(before) != record.digests(sources):
        raise LicError(
            f"{workdir.path} would resume on other data: it had {record.list_sources(before)}, "
            f"and now has {record.list_sources(sources)}, with other names or sizes of files. "
            "--accept_new_data allows that"
        )


def check_jobs(
    jobs: Sequence[TrainingJob], sources: list[SourceSummary], options: LaunchOptions
) -> None:
    """The second half of `make`: refuses a job that could not start, or must not resume."""

    def check() -> None:
        for experiment, workdir, request in jobs:
            if not workdir.newest_step():
                _check_new_run(experiment, request.init_from)
            elif not options.accept_new_data:
                _check_same_data(workdir, sources)

    hosts.on_primary(check)


def make(jobs: list[TrainingJob], specs: Sequence[str], options: LaunchOptions) -> LaunchPlan:
    """Plans a launch on the sources that `specs` name, or raises why it cannot be."""
    data = open_data([job.experiment for job in jobs], specs, options)
    check_jobs(jobs, data.sources, options)
    return LaunchPlan(jobs, data, options)
