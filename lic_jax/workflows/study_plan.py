"""Which runs a study needs, and in which folders, so that nothing is trained twice."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from lic_jax import files
from lic_jax.data.sources import SourceSummary
from lic_jax.errors import LicError
from lic_jax.methods.experiment import Experiment
from lic_jax.methods.fields import Values
from lic_jax.training import hosts, plan, record
from lic_jax.training.plan import LaunchOptions, RunPlan, TrainingJob
from lic_jax.training.request import RunRequest
from lic_jax.training.workdir import Workdir


@dataclasses.dataclass(frozen=True)
class Variant:
    """What one flagfile asks for."""

    name: str  # Of its rows and its folders.
    requests: list[RunRequest]  # One for each λ.
    experiments: list[Experiment]  # What a new run of each would be.
    switches: Values  # What `export` sets.
    train_data: list[str]
    options: LaunchOptions
    published: str = ""  # The paper's figures for it.


class VariantJobs(NamedTuple):
    """A variant, and the runs that it needs."""

    variant: Variant
    jobs: list[TrainingJob]  # One for each λ.
    own: list[TrainingJob]  # Those that no variant before it has.


class _Training(NamedTuple):
    """All that decides a run's weights."""

    experiment: Experiment
    steps: int
    data: tuple[str, ...]  # The sources' digests.
    crops_per_image: int
    init_from: str | None


@contextlib.contextmanager
def _blaming(variant: Variant) -> Iterator[None]:
    """Puts the variant's name before an error."""
    try:
        yield
    except LicError as error:
        raise LicError(f"{variant.name}: {error}") from None


def _job(request: RunRequest, experiment: Experiment, folder: Path) -> TrainingJob:
    if experiment.lmbda is None:
        return plan.single_job(request, folder)
    return plan.sweep_jobs([dataclasses.replace(request, lmbda=experiment.lmbda)], folder)[0]


def _holds(run: Workdir, wanted: _Training) -> bool:
    """Whether a run, of whichever flagfile, is on its way to just these weights."""
    try:
        if not 0 < run.newest_step() <= wanted.steps:
            return False
        history = run.history()
        if len(history.data) != 1:  # It has resumed on other data, or has no record of any.
            return False
        experiment, steps = run.record()
        data = record.digests(history.sources)
        return wanted == _Training(
            experiment, steps, data, history.crops_per_image, history.init_from
        )
    except files.StorageError:
        raise
    except (LicError, ValueError):  # Of an outside method, or damaged.
        return False


def _folders(users: dict[_Training, list[str]], root: Path) -> list[str]:
    """The folder of each training, given the names of the variants that use it.

    First choice is any that holds it, then one of its variants' that has begun, then a new one.
    """

    def run(wanted: _Training, name: str) -> Workdir:
        folder, lmbda = Workdir(root / name, wanted.experiment.code), wanted.experiment.lmbda
        return folder if lmbda is None else folder.for_lmbda(lmbda)

    chosen: dict[_Training, str] = {}
    taken: set[Path] = set()

    def choose(wanted: _Training, names: list[str]) -> None:
        free = [name for name in names if run(wanted, name).path not in taken]
        if free and wanted not in chosen:
            chosen[wanted] = free[0]
            taken.add(run(wanted, free[0]).path)

    present = [path.name for path in files.children(root)]
    for wanted, names in users.items():
        choose(wanted, [name for name in names + present if _holds(run(wanted, name), wanted)])
    for wanted, names in users.items():
        choose(wanted, [name for name in names if run(wanted, name).newest_step()])
        choose(wanted, names)
        # Its own folder holds what it used to be, which another flagfile still needs.
        choose(wanted, [f"{names[0]}.{number}" for number in range(2, len(users) + 2)])
    return [chosen[wanted] for wanted in users]


def _trainings(variant: Variant) -> tuple[list[_Training], list[SourceSummary]]:
    """Checks a variant's settings and data. Returns what it has to train, and on which sources."""
    data = plan.open_data(variant.experiments, variant.train_data, variant.options)
    digests, init_from = record.digests(data.sources), variant.requests[0].init_from
    trainings = []
    for experiment in variant.experiments:
        _, steps, per_image = RunPlan.new(experiment, data, variant.options)
        trainings.append(_Training(experiment, steps, digests, per_image, init_from))
    return trainings, data.sources


def _check_init_from(jobs: list[TrainingJob]) -> None:
    """`train` may leave --init_from out when it resumes, but a row must be what its flags say."""

    def check() -> None:
        for _, workdir, request in jobs:
            init_from = workdir.newest_step() and workdir.history().init_from
            if init_from and not request.init_from:
                raise LicError(f"{workdir.path} was started with --init_from={init_from}")

    hosts.on_primary(check)


def make(variants: Sequence[Variant], root: Path) -> list[VariantJobs]:
    """Checks every variant as its launch would, and writes nothing. The runs are below `root`."""
    needs = []
    users: dict[_Training, list[str]] = {}
    for variant in variants:
        with _blaming(variant):
            trainings, sources = _trainings(variant)
        needs.append((variant, trainings, sources))
        for training in trainings:
            users.setdefault(training, []).append(variant.name)
    folders = dict(zip(users, hosts.from_primary(lambda: _folders(users, root)), strict=True))

    planned = []
    jobs: dict[_Training, TrainingJob] = {}
    for variant, trainings, sources in needs:
        own = []
        with _blaming(variant):
            for request, training in zip(variant.requests, trainings, strict=True):
                if training not in jobs:
                    jobs[training] = _job(request, training.experiment, root / folders[training])
                    own.append(jobs[training])
            plan.check_jobs(own, sources, variant.options)
            _check_init_from(own)
        planned.append(VariantJobs(variant, [jobs[training] for training in trainings], own))
    return planned
