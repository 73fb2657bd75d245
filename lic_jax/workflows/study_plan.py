"""Which runs a study needs, and in which folders, so that nothing is trained twice."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from lic_jax import files
from lic_jax.errors import LicError
from lic_jax.methods.experiment import Experiment
from lic_jax.training import hosts, launch
from lic_jax.training.loop import Options
from lic_jax.training.placement import Placement
from lic_jax.training.request import Request
from lic_jax.training.workdir import Workdir


@dataclasses.dataclass(frozen=True)
class Variant:
    """One flagfile."""

    name: str  # Of its rows and its folders.
    requests: list[Request]  # One for each λ.
    experiments: list[Experiment]  # What a new run of each would be.
    switches: dict[str, Any]  # What `export` sets.
    train_data: list[str]
    options: Options
    published: str = ""  # The paper's figures for it.


class Plan(NamedTuple):
    variant: Variant
    runs: list[launch.Job]  # One for each λ.
    own: list[launch.Job]  # Those that no variant before it has.


class _Training(NamedTuple):
    """All that decides a run's weights."""

    experiment: Experiment
    steps: int
    data: tuple[str, ...]  # The sources' digests.
    crops_per_image: int
    init_from: str | None


@contextlib.contextmanager
def blaming(variant: Variant) -> Iterator[None]:
    try:
        yield
    except LicError as error:
        raise LicError(f"{variant.name}: {error}") from None


def _job(request: Request, experiment: Experiment, folder: Path) -> launch.Job:
    if experiment.lmbda is None:
        return launch.single_job(request, folder)[0]
    return launch.sweep_jobs([dataclasses.replace(request, lmbda=experiment.lmbda)], folder)[0]


def _holds(run: Workdir, wanted: _Training) -> bool:
    """Whether a run, of whichever flagfile, is on its way to just these weights."""
    try:
        if not 0 < run.newest_step() <= wanted.steps:
            return False
        history = run.history()
        (launched,) = history.data
        data = tuple(source["digest"] for source in launched["sources"])
        return wanted == (*run.record(), data, history.crops_per_image, history.init_from)
    except files.StorageError:
        raise
    except (LicError, ValueError):  # Of an outside method, damaged, or resumed on other data.
        return False


def _folders(users: dict[_Training, list[str]], root: Path) -> list[str]:
    """For each training: a folder that holds it, one of its flagfiles' that has begun, or a new."""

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


def _trainings(variant: Variant) -> tuple[list[_Training], list[dict[str, Any]]]:
    """Checks all that a first launch needs. Also returns the record of its data."""
    options, init_from = variant.options, variant.requests[0].init_from
    Placement.plan(len(variant.experiments), variant.experiments[0].recipe)
    data = launch.open_data(variant.experiments[0], variant.train_data, options)
    for experiment in variant.experiments:
        hosts.on_primary(functools.partial(launch.check_start, experiment, init_from))
    digests = tuple(source["digest"] for source in data.sources)
    per_image = options.crops_per_image or hosts.from_primary(lambda: data.crops_per_image)
    return [
        _Training(e, options.steps or e.recipe.schedule_steps, digests, per_image, init_from)
        for e in variant.experiments
    ], data.sources


def make(variants: Sequence[Variant], root: Path) -> list[Plan]:
    """Checks every variant, and writes nothing. The runs are below `root`."""
    needs, users = [], dict[_Training, list[str]]()
    for variant in variants:
        with blaming(variant):
            trainings, sources = _trainings(variant)
        needs.append((trainings, sources))
        for wanted in trainings:
            users.setdefault(wanted, []).append(variant.name)
    folders = dict(zip(users, hosts.from_primary(lambda: _folders(users, root)), strict=True))

    plans, jobs = [], dict[_Training, launch.Job]()
    for variant, (trainings, sources) in zip(variants, needs, strict=True):
        with blaming(variant):
            new = {
                wanted: _job(request, wanted.experiment, root / folders[wanted])
                for request, wanted in zip(variant.requests, trainings, strict=True)
                if wanted not in jobs
            }
            for job in new.values():
                hosts.on_primary(functools.partial(_check_begun, job, sources, variant.options))
        jobs |= new
        plans.append(Plan(variant, [jobs[wanted] for wanted in trainings], list(new.values())))
    return plans


def _check_begun(job: launch.Job, sources: list[dict[str, Any]], options: Options) -> None:
    launch.check_data(job.workdir, sources, options)
    # `train` may leave --init_from out when it resumes, but a row must be what its flagfile says.
    init_from = job.workdir.newest_step() and job.workdir.history().init_from
    if init_from and not job.request.init_from:
        raise LicError(f"{job.workdir.path} was started with --init_from={init_from}")
