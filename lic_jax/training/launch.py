"""Carries out a launch's plan: claims the workdirs, and trains cohort after cohort."""

from __future__ import annotations

import contextlib
import signal
import threading
from collections.abc import Iterator

import jax
import numpy as np

from lic_jax import methods
from lic_jax.data.crops import Crops
from lic_jax.errors import LicError, log
from lic_jax.methods.experiment import init_params
from lic_jax.training import dct_start, hosts, origin, validation
from lic_jax.training.divergence import Divergence
from lic_jax.training.logbook import Logbook
from lic_jax.training.loop import Cohort, Run
from lic_jax.training.optimizer import Timeline
from lic_jax.training.plan import CohortPlan, LaunchPlan, RunPlan, TrainingJob
from lic_jax.training.record import History, RunRecord
from lic_jax.training.step import State, Trainer
from lic_jax.training.stepper import Stepper
from lic_jax.training.workdir import Workdir


class Interrupted(LicError):
    """A signal has ended the launch, after a checkpoint."""

    def __init__(self, number: int):
        super().__init__("interrupted after saving a checkpoint: the same command resumes")
        self.exit_code = 128 + number


class Diverged(LicError):
    """Some runs have diverged. It is raised when all others have finished."""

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

    previous_handlers = {}
    if threading.current_thread() is threading.main_thread():  # No other may set a handler.
        for number in signal.SIGINT, signal.SIGTERM:
            previous_handlers[number] = signal.signal(number, note)
    try:
        yield received
    finally:
        for number, handler in previous_handlers.items():
            signal.signal(number, handler)


def _record_launch(job: TrainingJob, plan: LaunchPlan) -> None:
    """Writes run.json, and claims the workdir."""
    experiment, workdir, request = job
    data, options = plan.data, plan.options
    planned_steps = RunPlan.new(experiment, data, options).planned_steps
    history = History(
        data.crops_per_image,
        init_from=request.init_from,
        init_path=request.init_from and origin.place(request.init_from),
        flags=request.names(),
    )
    workdir.begin(RunRecord(experiment, planned_steps), history)
    workdir.note_launch(
        data.sources,
        validation.digest(data.held_out) if data.held_out else None,
        options.keep_checkpoints,
        options.crops_per_image,
    )


def _first_state(trainer: Trainer, job: TrainingJob) -> State:
    """The state at step 0."""
    if job.request.init_from:
        return trainer.init(origin.weights(job.experiment, job.request.init_from))
    if job.experiment.recipe.start == "dct":
        return trainer.init(dct_start.first_params(job.experiment))
    return trainer.init(init_params(trainer.model, trainer.recipe.seed))


def _load_state(trainer: Trainer, job: TrainingJob) -> State:
    """The state to go on from. The first host reads or makes it, and gives it to the others."""
    shapes = trainer.shapes()
    state = hosts.on_primary(
        lambda: job.workdir.restore(shapes, trainer.layout) or _first_state(trainer, job)
    )
    state = state or jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    return hosts.broadcast(state, hosts.is_primary())


def _lowest_loss(workdir: Workdir, step: int, timeline: Timeline) -> float | None:
    """The least loss that was logged in the phase that `step` is in."""
    start = (timeline.phase2_step or 0) if timeline.phase(step) else 0
    losses = [loss for logged, loss in workdir.logged("loss").items() if logged > start]
    # The second phase's first line can be a mean over both.
    return min(losses[1:] if start else losses, default=None)


def _open_run(job: TrainingJob, step: int, timeline: Timeline) -> Run:
    """Readies a workdir to go on from `step`, whose state has been read."""
    workdir = job.workdir

    def reopen() -> Logbook:
        workdir.prune(step)
        return Logbook(workdir, step)

    if step:
        log.info(f"resuming {workdir.path} from step {step}")
    logbook = hosts.on_primary(reopen)
    lowest = hosts.from_primary(lambda: _lowest_loss(workdir, step, timeline))
    return Run(workdir, job.experiment.lmbda or 0.0, step, logbook, Divergence(lowest))


def _train_cohort(cohort: CohortPlan, plan: LaunchPlan) -> list[Run]:
    experiment, jobs, data = cohort.experiment, cohort.jobs, plan.data
    crops = Crops(data.pool, experiment.recipe, cohort.crops_per_image)
    trainer = Trainer(experiment)
    timeline = Timeline(experiment.recipe, cohort.planned_steps)
    log.info(cohort.describe())
    for part, operation in trainer.model.inexact.items():
        log.warning(
            f"{experiment.method}: {part} has {operation}, which cannot run in fixed point: "
            + methods.MACHINE_BOUND
        )

    # A run starts before its newest checkpoint if that turns out to be damaged.
    states = [_load_state(trainer, job) for job in jobs]
    runs = [_open_run(job, int(s.step), timeline) for job, s in zip(jobs, states, strict=True)]
    if all(run.start >= cohort.stop for run in runs):
        log.info(f"nothing to do: step {cohort.stop} is reached; a larger --steps continues")
        return runs
    stepper = Stepper(trainer, timeline, cohort.placement, states, [run.lmbda for run in runs])
    del states  # Frees the host's copies.

    validate = validation.Validation(trainer, data.held_out) if data.held_out else None
    with _deferred_signals() as signals:
        loop = Cohort(stepper, runs, plan.options, cohort.stop, validate, lambda: bool(signals))
        loop.train(crops)
    if any(hosts.gather(len(signals))):
        raise Interrupted(signals[0] if signals else signal.SIGTERM)
    return runs


def train(plan: LaunchPlan) -> None:
    """Trains each job to its last step, or raises why not."""
    failures: dict[str, str] = {}
    with contextlib.ExitStack() as locks:

        def claim_workdirs() -> None:
            for job in plan.jobs:
                locks.enter_context(job.workdir.locked())
            for job in plan.jobs:
                _record_launch(job, plan)

        hosts.on_primary(claim_workdirs)
        for cohort in plan.cohorts():
            runs = _train_cohort(cohort, plan)
            failures |= {str(run.workdir.path): run.failure for run in runs if run.failure}
    if failures:
        raise Diverged(failures)
