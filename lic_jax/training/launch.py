"""Starts or resumes runs: checks everything first, then trains them cohort by cohort."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import signal
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path

import jax

from lic_jax import files
from lic_jax.codec import model_file
from lic_jax.errors import LicError, log
from lic_jax.methods.base import Params
from lic_jax.methods.experiment import Experiment, init_params
from lic_jax.training import checkpoints, placement, validation
from lic_jax.training.data import Crops, Pool
from lic_jax.training.logbook import Logbook
from lic_jax.training.loop import Cohort, Options, Run
from lic_jax.training.optimizer import Timeline
from lic_jax.training.placement import Placement
from lic_jax.training.step import State, Trainer
from lic_jax.training.workdir import Workdir

Job = tuple[Experiment, Workdir]


class Interrupted(LicError):
    def __init__(self, number: int):
        super().__init__("interrupted after saving a checkpoint: the same command resumes")
        self.exit_code = 128 + number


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


def train(
    experiment: Experiment, data: Sequence[str], workdir: files.PathLike, options: Options
) -> None:
    if Workdir(workdir).sweep_runs():
        raise LicError(f"{workdir} holds a sweep: resume it with lic-jax sweep")
    _launch([(experiment, Workdir(workdir))], data, options)


def sweep(
    experiments: Sequence[Experiment],
    data: Sequence[str],
    workdir: files.PathLike,
    options: Options,
) -> list[Workdir]:
    root = Workdir(workdir)
    if root.is_run():
        raise LicError(f"{workdir} holds a single run: resume it with lic-jax train")
    jobs = [(experiment, root.for_lmbda(experiment.lmbda or 0)) for experiment in experiments]
    if len({folder.path for _, folder in jobs}) < len(jobs):
        raise LicError("--lmbdas lists a value twice")
    _launch(jobs, data, options)
    return [folder for _, folder in jobs]


def _launch(jobs: list[Job], data: Sequence[str], options: Options) -> None:
    recipe = jobs[0][0].recipe
    pool = Pool(data, options.cache_mb)
    Crops(pool, recipe).batch(0, [0])
    held_out = None
    if options.eval_data:
        held_out = validation.centre_crops(
            Pool([options.eval_data], training=False), recipe.crop_size
        )

    def begin(experiment: Experiment, workdir: Workdir) -> None:
        stack.enter_context(workdir.locked())
        workdir.begin(experiment, options.steps or experiment.recipe.schedule_steps)

    with contextlib.ExitStack() as stack:
        cohorts: dict[tuple[Experiment, int], list[Job]] = {}
        for experiment, workdir in jobs:
            placement.on_primary(functools.partial(begin, experiment, workdir))
            key = dataclasses.replace(experiment, lmbda=None), workdir.record()[1]
            cohorts.setdefault(key, []).append((experiment, workdir))
        places = [_place(len(members), shared) for (shared, _), members in cohorts.items()]

        failed = []
        for ((shared, planned), members), place in zip(cohorts.items(), places, strict=True):
            trainer, stop = Trainer(shared), options.steps or planned
            states = _states(trainer, members, options.init_from)
            runs = [_run(job, int(s.step), stack) for job, s in zip(members, states, strict=True)]
            if all(run.start >= stop for run in runs):
                log.info(f"nothing to do: step {stop} is reached; a larger --steps continues")
                continue
            validate = validation.Validation(trainer, held_out) if held_out else None
            parts = Timeline(shared.recipe, planned), place, Crops(pool, shared.recipe), validate
            with _deferred_signals() as received:
                cohort = Cohort(trainer, *parts, dataclasses.replace(options, steps=stop), runs)
                cohort.train(states, stop, lambda: bool(received))
            if placement.on_any_host(bool(received)):
                raise Interrupted(received[0] if received else signal.SIGTERM)
            failed += [str(run.workdir.path) for run in runs if run.failed]
    if failed:
        raise LicError(
            f"repeated non-finite gradients stopped {', '.join(failed)}; "
            "checkpoints from before are kept"
        )


def _place(runs: int, experiment: Experiment) -> Placement:
    batch_size, accumulate = experiment.recipe.batch_size, experiment.recipe.accumulate
    place = Placement.plan(runs, batch_size)
    if batch_size // place.group_size % accumulate:
        raise LicError(
            f"a batch size of {batch_size} is not divisible into {accumulate} micro-batches "
            f"on each of {place.group_size} devices"
        )
    idle = jax.device_count() - len(place.devices)
    log.info(
        f"{runs} {experiment.method} run(s) on {place.groups} group(s) of {place.group_size} "
        f"{place.devices[0].platform} device(s)" + (f"; {idle} device(s) idle" if idle else "")
    )
    return place


def _run(job: Job, step: int, stack: contextlib.ExitStack) -> Run:
    experiment, workdir = job

    def reopen() -> Logbook:
        checkpoints.prune(workdir.checkpoints, step)
        return stack.enter_context(contextlib.closing(Logbook(workdir.path, step)))

    if step:
        log.info(f"resuming {workdir.path} from step {step}")
    return Run(workdir, experiment.lmbda or 0.0, step, placement.on_primary(reopen))


def _states(trainer: Trainer, jobs: list[Job], init_from: str | None) -> list[State]:
    @functools.cache
    def fresh(source: Path | None) -> State:
        if source is None:
            return trainer.init(init_params(trainer.model, trainer.recipe.seed))
        if source.is_dir():
            Workdir(source).record()
            params: Params = Workdir(source).weights()[1]
        else:
            params = model_file.read(source).params
        model_file.check_params(trainer.model, params, f"--init_from={source}")
        return trainer.init(params)

    def origin(experiment: Experiment) -> Path | None:
        if init_from is None:
            return None
        same_lmbda = Workdir(init_from).for_lmbda(experiment.lmbda or 0)
        return same_lmbda.path if same_lmbda.is_run() else Path(init_from)

    like = trainer.shapes()
    return [workdir.restore(like, trainer.layout) or fresh(origin(e)) for e, workdir in jobs]
