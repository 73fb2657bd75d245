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
from lic_jax.training import checkpoints, earlier, hosts, launch
from lic_jax.training.loop import Options
from lic_jax.training.workdir import Workdir


@dataclasses.dataclass(frozen=True)
class Variant:
    """One flagfile."""

    name: str  # Of its rows and its folders.
    experiments: list[Experiment]  # One for each λ, as it is trained.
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


def _job(experiment: Experiment, folder: Path) -> launch.Job:
    if experiment.lmbda is None:
        return launch.single_job(experiment, folder)[0]
    return launch.sweep_jobs([experiment], folder)[0]


def _holds(run: Workdir, wanted: _Training) -> bool:
    """Whether a run, of whichever flagfile, is on its way to just these weights."""
    try:
        saved = checkpoints.steps(run.checkpoints)
        if not saved or saved[0] > wanted.steps:
            return False
        history = run.history()
        (launched,) = history.data
        data = tuple(source["digest"] for source in launched["sources"])
        return wanted == (*run.record(), data, history.crops_per_image, history.init_from)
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
        choose(wanted, [name for name in names if checkpoints.steps(run(wanted, name).checkpoints)])
        choose(wanted, names)
        # Its own folder holds what it used to be, which another flagfile still needs.
        choose(wanted, [f"{names[0]}.{number}" for number in range(2, len(users) + 2)])
    return [chosen[wanted] for wanted in users]


def _trainings(variant: Variant, scratch: Path) -> list[_Training]:
    options, data = variant.options, variant.train_data
    # No run is in `scratch`, so this checks all that a first launch needs.
    experiments = earlier.as_started(variant.experiments, Workdir(scratch), options.init_from)
    jobs = [(experiment, Workdir(scratch)) for experiment in experiments]
    pool, suggested = launch.check(jobs, data, options)
    digests = tuple(hosts.from_primary(lambda: [source["digest"] for source in pool.describe()]))
    per_image = options.crops_per_image or hosts.from_primary(lambda: suggested)
    return [
        _Training(
            e, options.steps or e.recipe.schedule_steps, digests, per_image, options.init_from
        )
        for e in experiments
    ]


def make(variants: Sequence[Variant], root: Path) -> list[Plan]:
    """Checks every variant, and writes nothing. The runs are below `root`."""
    needs, users = [], dict[_Training, list[str]]()
    for variant in variants:
        with blaming(variant):
            needs.append(_trainings(variant, root))
        for wanted in needs[-1]:
            users.setdefault(wanted, []).append(variant.name)
    folders = dict(zip(users, hosts.from_primary(lambda: _folders(users, root)), strict=True))

    plans, jobs = [], dict[_Training, launch.Job]()
    for variant, trainings in zip(variants, needs, strict=True):
        with blaming(variant):
            new = {t: _job(t.experiment, root / folders[t]) for t in trainings if t not in jobs}
            hosts.on_primary(functools.partial(_check_begun, list(new.values())))
        jobs |= new
        plans.append(Plan(variant, [jobs[wanted] for wanted in trainings], list(new.values())))
    return plans


def _check_begun(jobs: list[launch.Job]) -> None:
    for experiment, workdir in jobs:
        if checkpoints.steps(workdir.checkpoints):
            workdir.check_settings(experiment)
