"""Starts or resumes runs: checks everything first, then trains them cohort by cohort."""

from __future__ import annotations

import contextlib
import dataclasses
import signal
import threading
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from lic_jax import files, methods
from lic_jax.data.crops import Crops, choose_crops_per_image
from lic_jax.data.pool import Pool
from lic_jax.errors import LicError, log
from lic_jax.methods import losses
from lic_jax.methods.experiment import Experiment, init_params, param_shapes
from lic_jax.nn import vgg
from lic_jax.training import dct_start, hosts, origin, validation
from lic_jax.training.divergence import Divergence
from lic_jax.training.history import History
from lic_jax.training.logbook import Logbook
from lic_jax.training.loop import Cohort, Options, Run
from lic_jax.training.optimizer import Timeline
from lic_jax.training.placement import Placement
from lic_jax.training.request import Request
from lic_jax.training.step import State, Trainer
from lic_jax.training.stepper import Stepper
from lic_jax.training.workdir import Workdir


class Job(NamedTuple):
    """One run of a launch."""

    experiment: Experiment
    workdir: Workdir
    request: Request


class Data(NamedTuple):
    """What a launch trains and validates on."""

    pool: Pool
    sources: list[dict[str, Any]]  # As run.json records them.
    crops_per_image: int  # What suits the images.
    held_out: list[np.ndarray] | None  # Only the first host has these.


class Interrupted(LicError):
    def __init__(self, number: int):
        super().__init__("interrupted after saving a checkpoint: the same command resumes")
        self.exit_code = 128 + number


class Diverged(LicError):
    """Raised when all other runs have finished."""

    def __init__(self, causes: dict[str, str]):
        """Takes the cause for each workdir's path."""
        stopped = "; ".join(f"{path} stopped, because {cause}" for path, cause in causes.items())
        super().__init__(f"{stopped}. Checkpoints from before are kept")
        self.causes = causes


@contextlib.contextmanager
def _deferred_signals() -> Iterator[list[int]]:
    """Collects SIGTERM and Ctrl-C, so that the loop saves first. A second Ctrl-C acts at once."""
    received: list[int] = []

    def note(number: int, _: object) -> None:
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        received.append(number)

    main = threading.current_thread() is threading.main_thread()
    before = {n: signal.signal(n, note) for n in ((signal.SIGINT, signal.SIGTERM) if main else ())}
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _job(request: Request, workdir: Workdir) -> Job:
    _check_first_host(workdir)
    return Job(request.experiment(workdir), workdir, request)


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


def single_job(request: Request, workdir: files.PathLike) -> list[Job]:
    """The job of `lic-jax train`. It writes nothing."""
    root = Workdir(workdir, request.method)
    if hosts.from_primary(lambda: bool(root.sweep_runs())):
        raise LicError(f"{workdir} holds a sweep: resume it with lic-jax sweep")
    return [_job(request, root)]


def sweep_jobs(requests: Sequence[Request], workdir: files.PathLike) -> list[Job]:
    """The jobs of `lic-jax sweep`, one for each λ. It writes nothing."""
    root = Workdir(workdir, requests[0].method)
    if hosts.from_primary(root.is_run):
        hosts.on_primary(root.check_ours)
        raise LicError(f"{workdir} holds a single run: resume it with lic-jax train")
    folders = [root.for_lmbda(request.lmbda or 0) for request in requests]
    if len({folder.path for folder in folders}) < len(folders):
        raise LicError("--lmbdas lists a value twice")
    return list(map(_job, requests, folders))


def _same_on_all_hosts(what: str, values: dict[str, Any]) -> None:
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


def open_data(experiment: Experiment, specs: Sequence[str], options: Options) -> Data:
    """Refuses data that is not the same on all hosts."""
    recipe = experiment.recipe
    size, multiple = recipe.crop_size, experiment.model().multiple

    def held_out() -> list[np.ndarray] | None:
        if not options.eval_data:
            return None
        return validation.centre_crops(Pool([options.eval_data], training=False), size, multiple)

    pool = hosts.together(
        lambda: Pool(
            specs, options.cache_mb, max_images=recipe.max_images, held_out=options.eval_data
        )
    )
    sources = [dataclasses.asdict(source) for source in pool.summaries()]
    summary = [f"{source['images']} images with digest {source['digest']}" for source in sources]
    _same_on_all_hosts("data", {"--train_data": ", ".join(summary)})
    suggested = hosts.together(lambda: choose_crops_per_image(pool, size, recipe.resize))
    hosts.together(
        lambda: pool.warn_of_unapplied({"resize": recipe.resize, "max_images": recipe.max_images})
    )
    return Data(pool, sources, suggested, hosts.on_primary(held_out))


def check_start(experiment: Experiment, init_from: str | None) -> None:
    """Refuses a new run whose model cannot be built, or does not fit its first weights."""
    param_shapes(experiment.model())
    if init_from:
        origin.weights(experiment, init_from)
    elif experiment.recipe.start == "dct":
        dct_start.check(experiment.model())
    if getattr(experiment.config, "distortion", None) in losses.ON_VGG:
        vgg.weights()


def check_data(workdir: Workdir, sources: list[dict[str, Any]], options: Options) -> None:
    """Refuses to resume on other data, unless that is asked for."""
    if workdir.newest_step() and not options.accept_new_data:
        history = workdir.history()
        try:
            history.check_data(sources)
        except LicError as error:
            raise LicError(f"{workdir.path} {error}") from None


def check(jobs: list[Job], specs: Sequence[str], options: Options) -> Data:
    """Raises what a launch would, and writes nothing."""

    def check_jobs() -> None:
        for job in jobs:
            check_data(job.workdir, data.sources, options)
            if not job.workdir.newest_step():
                check_start(job.experiment, job.request.init_from)

    first = jobs[0].experiment
    shared = {name: getattr(options, name) for name in ("steps", "checkpoint_every", "log_every")}
    lmbdas = [job.experiment.lmbda for job in jobs]
    _same_on_all_hosts(
        "settings", first.settings() | shared | {"method": first.method, "lmbda": lmbdas}
    )
    if len(counts := {job.experiment.recipe.max_images for job in jobs}) > 1:
        raise LicError(f"the runs of a sweep share their images, but have max_images of {counts}")
    Placement.plan(len(jobs), first.recipe)
    data = open_data(first, specs, options)
    hosts.on_primary(check_jobs)
    return data


def _begin(job: Job, data: Data, options: Options) -> tuple[int, int]:
    """Records the launch. Returns the run's planned steps, and its crops per image."""
    experiment, workdir, request = job
    history = History(data.crops_per_image, init_from=request.init_from, flags=request.names())
    history.init_path = request.init_from and origin.place(request.init_from)
    workdir.begin(experiment, options.steps or experiment.recipe.schedule_steps, history)
    workdir.note_launch(
        data.sources,
        validation.digest(data.held_out) if data.held_out else None,
        options.keep_checkpoints,
        options.crops_per_image,
    )
    return workdir.record()[1], workdir.crops_per_image()


def run_jobs(jobs: list[Job], specs: Sequence[str], options: Options) -> None:
    """Trains each job to its last step, or raises why not."""
    data = check(jobs, specs, options)
    with contextlib.ExitStack() as stack:
        hosts.on_primary(lambda: [stack.enter_context(job.workdir.locked()) for job in jobs])
        plans = hosts.from_primary(lambda: [_begin(job, data, options) for job in jobs])
        cohorts: dict[tuple[Experiment, int, int], list[Job]] = {}
        for job, (planned, per_image) in zip(jobs, plans, strict=True):
            key = dataclasses.replace(job.experiment, lmbda=None), planned, per_image
            cohorts.setdefault(key, []).append(job)
        failures: dict[str, str] = {}
        for (shared, planned, per_image), members in cohorts.items():
            crops = Crops(data.pool, shared.recipe, per_image)
            runs = _train_cohort(Trainer(shared), members, planned, crops, data, options)
            failures |= {str(run.workdir.path): run.failure for run in runs if run.failure}
    if failures:
        raise Diverged(failures)


def _train_cohort(
    trainer: Trainer, jobs: list[Job], planned: int, crops: Crops, data: Data, options: Options
) -> list[Run]:
    method, recipe, stop = jobs[0].experiment.method, trainer.recipe, options.steps or planned
    place = Placement.plan(len(jobs), recipe)
    log.info(f"{len(jobs)} {method} run(s) on {place.describe(len(jobs), recipe)}")
    for part, operation in trainer.model.inexact.items():
        log.warning(
            f"{method}: {part} has {operation}, which cannot run in fixed point: "
            + methods.MACHINE_BOUND
        )
    states = [_state(trainer, job) for job in jobs]
    timeline = Timeline(recipe, planned)
    runs = [_run(job, int(state.step), timeline) for job, state in zip(jobs, states, strict=True)]
    if all(run.start >= stop for run in runs):
        log.info(f"nothing to do: step {stop} is reached; a larger --steps continues")
        return runs
    stepper = Stepper(trainer, timeline, place, states, [r.lmbda for r in runs])
    del states  # Frees the host's copies.
    validate = validation.Validation(trainer, data.held_out) if data.held_out else None
    with _deferred_signals() as received:
        Cohort(stepper, crops, validate, options, runs, stop, lambda: bool(received)).train()
    if any(hosts.gather(len(received))):
        raise Interrupted(received[0] if received else signal.SIGTERM)
    return runs


def _lowest_loss(workdir: Workdir, step: int, timeline: Timeline) -> float | None:
    """Of those logged in the phase that `step` is in."""
    start = (timeline.phase2_step or 0) if timeline.phase(step) else 0
    losses = [loss for logged, loss in workdir.logged("loss").items() if logged > start]
    # The second phase's first line can be a mean over both.
    return min(losses[1:] if start else losses, default=None)


def _run(job: Job, step: int, timeline: Timeline) -> Run:
    workdir = job.workdir

    def reopen() -> Logbook:
        workdir.prune(step)
        return Logbook(workdir, step)

    if step:
        log.info(f"resuming {workdir.path} from step {step}")
    logbook = hosts.on_primary(reopen)
    lowest = hosts.from_primary(lambda: _lowest_loss(workdir, step, timeline))
    return Run(workdir, job.experiment.lmbda or 0.0, step, logbook, Divergence(lowest))


def _state(trainer: Trainer, job: Job) -> State:
    """The first host reads or makes it, and gives it to the others."""
    like = trainer.shapes()
    state = hosts.on_primary(
        lambda: (
            job.workdir.restore(like, trainer.layout)
            or first_state(trainer, job.experiment, job.request.init_from)
        )
    )
    state = state or jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), like)
    return hosts.broadcast(state, hosts.is_primary())


def first_state(trainer: Trainer, experiment: Experiment, init_from: str | None) -> State:
    """The state at step 0."""
    if init_from:
        return trainer.init(origin.weights(experiment, init_from))
    if experiment.recipe.start == "dct":
        return trainer.init(dct_start.first_params(experiment))
    return trainer.init(init_params(trainer.model, trainer.recipe.seed))
