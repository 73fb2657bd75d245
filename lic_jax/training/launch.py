"""Starts or resumes runs: checks everything first, then trains them cohort by cohort."""

from __future__ import annotations

import contextlib
import dataclasses
import signal
import threading
from collections.abc import Iterator, Sequence

import jax
import numpy as np

from lic_jax import files, methods
from lic_jax.bitstream import model_format
from lic_jax.codec import model_file
from lic_jax.errors import LicError, log
from lic_jax.methods.base import Params
from lic_jax.methods.experiment import Experiment, init_params, param_shapes
from lic_jax.training import checkpoints, earlier, hosts, validation
from lic_jax.training.data import Crops, choose_crops_per_image
from lic_jax.training.logbook import Logbook
from lic_jax.training.loop import Cohort, Options, Run
from lic_jax.training.optimizer import Timeline
from lic_jax.training.placement import Placement
from lic_jax.training.pool import Pool
from lic_jax.training.step import State, Trainer
from lic_jax.training.stepper import Stepper
from lic_jax.training.workdir import Workdir

Job = tuple[Experiment, Workdir]


class Interrupted(LicError):
    def __init__(self, number: int):
        super().__init__("interrupted after saving a checkpoint: the same command resumes")
        self.exit_code = 128 + number


class Diverged(LicError):
    """Raised when all other runs have finished."""

    def __init__(self, paths: list[str]):
        super().__init__(
            f"repeated non-finite gradients stopped {', '.join(paths)}; "
            "checkpoints from before are kept"
        )
        self.paths = paths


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


def single_job(
    experiment: Experiment, workdir: files.PathLike, init_from: str | None = None
) -> list[Job]:
    root = Workdir(workdir, experiment.code)
    if hosts.from_primary(lambda: bool(root.sweep_runs())):
        raise LicError(f"{workdir} holds a sweep: resume it with lic-jax sweep")
    return [(earlier.as_started([experiment], root, init_from)[0], root)]


def sweep_jobs(
    experiments: Sequence[Experiment], workdir: files.PathLike, init_from: str | None = None
) -> list[Job]:
    root = Workdir(workdir, experiments[0].code)
    if hosts.from_primary(root.is_run):
        raise LicError(f"{workdir} holds a single run: resume it with lic-jax train")
    experiments = earlier.as_started(experiments, root, init_from)
    jobs = [(experiment, root.for_lmbda(experiment.lmbda or 0)) for experiment in experiments]
    if len({folder.path for _, folder in jobs}) < len(jobs):
        raise LicError("--lmbdas lists a value twice")
    return jobs


def train(
    experiment: Experiment, data: Sequence[str], workdir: files.PathLike, options: Options
) -> None:
    run_jobs(single_job(experiment, workdir, options.init_from), data, options)


def open_data(
    experiment: Experiment, data: Sequence[str], options: Options
) -> tuple[Pool, int, list[np.ndarray] | None]:
    """The training images, the crops per image that suit them, and the first host's held-out."""
    recipe = experiment.recipe
    size, multiple = recipe.crop_size, experiment.model().multiple

    def held_out() -> list[np.ndarray] | None:
        if not options.eval_data:
            return None
        return validation.centre_crops(Pool([options.eval_data], training=False), size, multiple)

    pool = hosts.together(lambda: Pool(data, options.cache_mb, max_images=recipe.max_images))
    suggested = hosts.together(lambda: choose_crops_per_image(pool, size, recipe.resize))
    pool.note_preparation({"resize": recipe.resize, "max_images": recipe.max_images})
    described = pool.describe()
    digests = hosts.from_primary(lambda: [source["digest"] for source in described])
    if digests != [source["digest"] for source in described]:
        log.warning(f"this host finds other data in {pool.label} than the first host does")
    return pool, suggested, hosts.on_primary(held_out)


def check(jobs: list[Job], data: Sequence[str], options: Options) -> tuple[Pool, int]:
    """Raises what a launch would, and writes nothing. Returns the data and its crops per image."""

    def check_jobs() -> None:
        for experiment, workdir in jobs:
            param_shapes(experiment.model())
            if checkpoints.steps(workdir.checkpoints):
                workdir.check_settings(experiment)
            elif options.init_from:
                _start_weights(experiment, options.init_from)

    Placement.plan(len(jobs), jobs[0][0].recipe)
    pool, suggested, _ = open_data(jobs[0][0], data, options)
    hosts.on_primary(check_jobs)
    return pool, suggested


def run_jobs(jobs: list[Job], data: Sequence[str], options: Options) -> None:
    Placement.plan(len(jobs), jobs[0][0].recipe)  # Refuses a bad batch size before all else.
    pool, suggested, held_out = open_data(jobs[0][0], data, options)

    def begin(experiment: Experiment, workdir: Workdir) -> tuple[int, int]:
        stack.enter_context(workdir.locked())
        steps = options.steps or experiment.recipe.schedule_steps
        workdir.begin(experiment, steps, suggested, options.init_from)
        workdir.note_launch(
            pool.describe(),
            validation.digest(held_out) if held_out else None,
            options.keep_checkpoints,
            options.crops_per_image,
        )
        return workdir.record()[1], workdir.crops_per_image()

    with contextlib.ExitStack() as stack:
        plans = hosts.from_primary(lambda: [begin(*job) for job in jobs])
        cohorts: dict[tuple[Experiment, int, int], list[Job]] = {}
        for job, (planned, per_image) in zip(jobs, plans, strict=True):
            key = dataclasses.replace(job[0], lmbda=None), planned, per_image
            cohorts.setdefault(key, []).append(job)

        failed = []
        for (shared, planned, per_image), members in cohorts.items():
            trainer, recipe, stop = Trainer(shared), shared.recipe, options.steps or planned
            place = Placement.plan(len(members), recipe)
            layout = place.describe(len(members), recipe)
            log.info(f"{len(members)} {shared.method} run(s) on {layout}")
            for part, operation in trainer.model.inexact.items():
                log.warning(
                    f"{shared.method}: {part} has {operation}, which cannot run in fixed point: "
                    + methods.MACHINE_BOUND
                )
            states = [_state(trainer, job, options.init_from) for job in members]
            runs = [_run(job, int(s.step), stack) for job, s in zip(members, states, strict=True)]
            if all(run.start >= stop for run in runs):
                log.info(f"nothing to do: step {stop} is reached; a larger --steps continues")
                continue
            lmbdas = [run.lmbda for run in runs]
            stepper = Stepper(trainer, Timeline(recipe, planned), place, states, lmbdas)
            del states  # Frees the host's copies.
            validate = validation.Validation(trainer, held_out) if held_out else None
            with _deferred_signals() as received:
                cohort = Cohort(stepper, Crops(pool, recipe, per_image), validate, options, runs)
                cohort.train(stop, lambda: bool(received))
            del stepper, cohort  # Frees the devices for the next cohort.
            if any(hosts.gather(len(received))):
                raise Interrupted(received[0] if received else signal.SIGTERM)
            failed += [str(run.workdir.path) for run in runs if run.failed]
    if failed:
        raise Diverged(failed)


def _run(job: Job, step: int, stack: contextlib.ExitStack) -> Run:
    experiment, workdir = job

    def reopen() -> Logbook:
        workdir.prune(step)
        logbook = Logbook(workdir.path, step, workdir.check_owner)
        return stack.enter_context(contextlib.closing(logbook))

    if step:
        log.info(f"resuming {workdir.path} from step {step}")
    return Run(workdir, experiment.lmbda or 0.0, step, hosts.on_primary(reopen))


def _state(trainer: Trainer, job: Job, init_from: str | None) -> State:
    """The first host reads or makes it, and gives it to the others."""
    (experiment, workdir), like = job, trainer.shapes()
    state = hosts.on_primary(
        lambda: workdir.restore(like, trainer.layout) or first_state(trainer, experiment, init_from)
    )
    state = state or jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), like)
    return hosts.broadcast(state, hosts.is_primary())


def first_state(trainer: Trainer, experiment: Experiment, init_from: str | None) -> State:
    if init_from is None:
        return trainer.init(init_params(trainer.model, trainer.recipe.seed))
    return trainer.init(_start_weights(experiment, init_from))


def _start_weights(experiment: Experiment, init_from: str) -> Params:
    # Only the weights are read, so the source may be of another method with the same networks.
    same_lmbda = Workdir(init_from).for_lmbda(experiment.lmbda or 0)
    source = same_lmbda if same_lmbda.is_run() else Workdir(init_from)
    if source.path.is_dir():
        source.check_is_run()
        params: Params = source.weights()[1]
    else:
        stored = model_format.read(source.path)
        stored.check_intact()
        params = stored.params
    model_file.check_params(experiment.model(), params, f"--init_from={source.path}")
    return params
