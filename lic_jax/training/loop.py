"""Trains a cohort, the runs that share one compiled program, with its logs and checkpoints."""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import enum
import functools
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import ParamSpec

import jax
import numpy as np

from lic_jax import files
from lic_jax.data.crops import Crops
from lic_jax.errors import LicError, log
from lic_jax.progress import Progress
from lic_jax.training import divergence, hosts
from lic_jax.training.logbook import Logbook, LogLine, summarise
from lic_jax.training.plan import LaunchOptions
from lic_jax.training.step import State, StepStats
from lic_jax.training.stepper import PendingStats, StatsWindow, Stepper
from lic_jax.training.validation import Validation
from lic_jax.training.workdir import Workdir

P = ParamSpec("P")

# The steps that the devices have in hand while the host logs. SIGTERM has to wait for them.
_AHEAD = 4
_PROFILED_STEPS = range(5, 10)  # Counted from the launch, and past the compilation.
_SHOWN = ("loss", "bpp", "bpp_rounded", "psnr", "val_bpp", "val_psnr", "val_ms_ssim")


@dataclasses.dataclass
class Run:
    """One λ of a cohort, while it trains."""

    workdir: Workdir
    lmbda: float
    start: int  # The step that it resumes from.
    logbook: Logbook | None  # Only the first host has one.
    divergence: divergence.Divergence
    saved: int = 0  # The last step that this launch has begun to save.
    failure: str | None = None  # How it has diverged.


@dataclasses.dataclass
class _Queued:
    """A step that the devices have been given."""

    step: int  # Counted from 1.
    stats: PendingStats
    crops: np.ndarray | None
    measured: bool  # Whether it finds the rate of rounded latents.
    save: bool
    window: StatsWindow | None = None  # If a log line ends with it.


class _Halt(enum.IntEnum):
    """Why a host cannot go on. Among several hosts, the highest wins."""

    NONE = 0
    SIGNAL = 1
    NO_INPUT = 2
    CANNOT_WRITE = 3


class _Writer:
    """Writes to the workdirs while the devices go on.

    It runs tasks in their order on one thread. After one has failed, it runs no more.
    """

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "workdir")
        self.failure: Exception | None = None

    def add(self, task: Callable[P, object], *arguments: P.args, **keywords: P.kwargs) -> None:
        """Queues a task."""
        self._thread.submit(self._run, functools.partial(task, *arguments, **keywords))

    def _run(self, task: Callable[[], object]) -> None:
        if self.failure is None:
            try:
                task()
            except Exception as error:
                self.failure = error

    def wait(self) -> None:
        """Returns when all tasks are done, or raises what one of them did."""
        self._thread.submit(lambda: None).result()
        if self.failure:
            raise self.failure

    def __enter__(self) -> _Writer:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        # A checkpoint that is waiting here outlives an error, but not a second Ctrl-C.
        impatient = kind is KeyboardInterrupt
        self._thread.shutdown(wait=not impatient, cancel_futures=impatient)


class _Profiler:
    """Traces a few steps near the start of a launch, for a run's TensorBoard folder."""

    def __init__(self, stepper: Stepper, logbook: Logbook | None, writer: _Writer, steps: int):
        """Without a logbook it does nothing. `steps` is the length of the launch."""
        self._stepper, self._logbook, self._writer = stepper, logbook, writer
        self._first = min(_PROFILED_STEPS.start, steps - 1)
        self._staging = contextlib.ExitStack()
        self._folder: Path | None = None

    def before_step(self, index: int) -> None:
        """Starts or ends the trace if that is due. `index` counts from the launch."""
        if self._logbook and index == self._first:
            self._folder = self._staging.enter_context(files.staging("trace"))
            jax.profiler.start_trace(str(self._folder))
        elif index == _PROFILED_STEPS.stop:
            self.end()

    def end(self) -> None:
        """Ends the trace, if there is one, and has it copied."""
        if self._logbook and self._folder:
            self._stepper.wait()
            jax.profiler.stop_trace()
            self._writer.add(self._logbook.add_trace, self._folder)
            self._writer.add(self._staging.close)
            self._folder = None


class Cohort:
    """The training loop. The main thread feeds the devices, and another writes to the workdirs."""

    def __init__(
        self,
        stepper: Stepper,
        runs: list[Run],
        options: LaunchOptions,
        stop: int,
        validation: Validation | None = None,
        interrupted: Callable[[], bool] = lambda: False,
    ):
        """`stop` is the step to end at, and `interrupted` tells whether a signal has come."""
        self._validation, self._interrupted = validation, interrupted
        self._stepper, self._runs, self._options = stepper, runs, options
        self._start, self._stop = min(run.start for run in runs), stop
        self._progress = Progress("training", stop, self._start, "step", not hosts.is_primary())
        self._writer = _Writer()
        traced = runs[0].logbook if options.profile else None
        self._profiler = _Profiler(stepper, traced, self._writer, stop - self._start)
        self._input_error: LicError | None = None  # Why this host has no more crops.
        self._queue = collections.deque[_Queued]()
        self._unlogged: list[PendingStats] = []  # Of the steps since the last log line.
        self._line_began = time.perf_counter()
        self._input_wait = 0.0  # The seconds since then that the devices have had no work.

    def train(self, crops: Crops) -> None:
        """Returns at the last step, at a signal, or when all runs have diverged."""
        batches = crops.batches(
            self._start, self._stop, self._stepper.indices, self._options.read_threads
        )
        with self._progress, contextlib.closing(batches), self._writer:
            halt = self._take_steps(batches)
            if halt in (_Halt.SIGNAL, _Halt.NO_INPUT):
                self._save_at_once(halt)
            self._profiler.end()
            for run in self._runs:
                if run.logbook:
                    self._writer.add(run.logbook.publish)
            hosts.together(self._writer.wait)
            if halt == _Halt.NO_INPUT:
                self._raise_input_error()

    def _take_steps(self, batches: Iterator[np.ndarray]) -> _Halt:
        options, alone = self._options, jax.process_count() == 1
        for step in range(self._start, self._stop):
            self._profiler.before_step(step - self._start)
            crops = None if alone and self._halt() else self._next_batch(batches)
            if alone and self._halt():
                return self._halt()
            done = step + 1
            save = done == self._stop or done % options.checkpoint_every == 0
            report = save or done % options.log_every == 0
            stats = self._stepper.advance(step, crops, report)
            self._unlogged.append(stats)
            self._queue.append(_Queued(done, stats, crops, report, save))
            if report:
                # Several hosts can agree to halt only where they meet.
                if halt := _Halt(max(hosts.gather(int(self._halt())))):
                    return halt
                self._end_line()
            self._collect(leaving=0 if save else _AHEAD)
            if all(run.failure for run in self._runs):
                break
        return _Halt.NONE

    def _halt(self) -> _Halt:
        if self._writer.failure:
            return _Halt.CANNOT_WRITE
        if self._input_error:
            return _Halt.NO_INPUT
        return _Halt.SIGNAL if self._interrupted() else _Halt.NONE

    def _next_batch(self, batches: Iterator[np.ndarray]) -> np.ndarray | None:
        if self._input_error:
            return None
        asked = time.perf_counter()
        try:
            crops = next(batches)
        except LicError as error:
            self._input_error = error
            return None
        if self._stepper.is_idle():  # Else the devices had work all the while.
            self._input_wait += time.perf_counter() - asked
        return crops

    def _raise_input_error(self) -> None:
        def check() -> None:
            if self._input_error:
                raise self._input_error

        try:
            hosts.together(check)
        except LicError as error:
            raise LicError(
                f"{error}. A checkpoint holds the steps so far: the same command resumes"
            ) from None

    def _end_line(self) -> None:
        """Makes the newest step the last of a log line."""
        self._queue[-1].window = self._stepper.window(self._unlogged)
        self._unlogged = []

    def _collect(self, leaving: int) -> None:
        """Waits for the oldest steps, and logs and saves what is due with them."""
        while len(self._queue) > leaving:
            queued = self._queue.popleft()
            jax.block_until_ready(queued.stats[-1]["loss"])
            self._progress.advance()
            if queued.window:
                self._progress.show(self._report(queued, queued.window))

    def _report(self, last: _Queued, window: StatsWindow) -> list[str]:
        """Logs, and saves if that is due. Returns a line of text for each run."""
        steps = self._stepper.read_window(window)
        seconds = time.perf_counter() - self._line_began
        common = {
            "phase": self._stepper.timeline.phase(last.step - 1) + 1,
            "seconds_per_step": seconds / len(steps),
            "input_wait": min(self._input_wait / seconds, 1.0),
        }
        if last.save:  # Slow storage must not fill the memory with states.
            hosts.together(self._writer.wait)
        texts = []
        for index, run in enumerate(self._runs):
            if run.failure or last.step <= run.start:
                continue
            steps_taken = last.step - run.start  # It may have resumed later than the others.
            stats = [of_all_runs[index] for of_all_runs in steps[-steps_taken:]]
            line = summarise(stats) | common
            if not last.measured and "bpp_rounded" in line:
                line["bpp_rounded"] = None
            self._judge(run, last.step, stats)
            if last.save and not run.failure:
                state, sample = self._stepper.fetch(index)
                hosts.on_primary(
                    functools.partial(self._checkpoint, run, last, line, state, sample)
                )
            elif run.logbook:
                self._writer.add(run.logbook.write, last.step, line, {})
            texts.append(self._as_text(run, line))
        # The pause for a checkpoint is no part of the next steps' time.
        self._line_began = time.perf_counter() if last.save else self._line_began + seconds
        self._input_wait = 0.0
        return texts

    def _as_text(self, run: Run, line: LogLine) -> str:
        label = [f"lmbda {run.lmbda:g}"] if len(self._runs) > 1 else []
        shown = [f"{name} {line[name]:.4g}" for name in _SHOWN if line.get(name) is not None]
        return "  ".join(label + shown)

    def _judge(self, run: Run, step: int, stats: list[StepStats]) -> None:
        """Stops a run that has diverged. `stats` are of the steps up to `step`."""
        for index, of_step in enumerate(stats, step - len(stats)):
            if index == self._stepper.timeline.phase2_step:  # Its loss has another scale.
                run.divergence = divergence.Divergence()
            run.divergence.note(of_step)
        last, lasted = stats[-1], run.divergence.steps
        if last.bad_steps >= self._stepper.trainer.recipe.max_bad_steps:
            run.failure = "its gradients stay non-finite"
        elif lasted >= divergence.PATIENCE or (lasted and step == self._stop):
            state = "non-finite gradients" if last.bad_steps else f"a loss of {last.loss:.3g}"
            run.failure = f"it has diverged, to {state}"
        if run.failure:
            log.warning(f"stopping {run.workdir.path} by step {step}: {run.failure}")
        elif skipped := sum(of_step.bad_steps > 0 for of_step in stats):
            log.warning(f"{run.workdir.path}: skipped {skipped} non-finite steps")

    def _checkpoint(
        self, run: Run, last: _Queued, line: LogLine, state: State, sample: np.ndarray
    ) -> None:
        """The first host's part of a checkpoint. It adds the validation's scores to `line`."""
        assert run.logbook and last.crops is not None
        pictures = {"train": np.concatenate([last.crops[0] / 255, sample], axis=1)}
        if self._validation and not self._interrupted():
            weights = state.average if state.average.size else state.params
            scores, pictures["validation"] = self._validation(weights, run.lmbda)
            line |= scores
        # The log comes first: a checkpoint that it does not reach could never be the best.
        self._writer.add(run.logbook.write, last.step, line, pictures)
        self._writer.add(run.logbook.publish)
        if run.divergence.is_sound or last.step == self._stop:
            run.saved = last.step
            self._writer.add(run.workdir.save, state, self._stepper.trainer.layout)
            self._writer.add(run.workdir.prune, last.step)

    def _save_at_once(self, halt: _Halt) -> None:
        """Saves all runs, past whatever the writer still has to do, and without validation."""
        # Without input on one host, the steps since have changed nothing and mean nothing.
        if self._unlogged and halt != _Halt.NO_INPUT:
            self._end_line()
        for queued in self._queue:
            queued.save = False
        self._collect(leaving=0)
        due: list[tuple[Run, State]] = []
        for index, run in enumerate(self._runs):
            state = self._stepper.fetch(index)[0]
            sound = run.divergence.is_sound and not (run.failure or state.bad_steps)
            if sound and state.step > max(run.start, run.saved):
                due.append((run, state))

        def save_all() -> None:
            layout = self._stepper.trainer.layout
            with ThreadPoolExecutor() as threads:
                saves = [threads.submit(run.workdir.save, state, layout) for run, state in due]
            for (run, state), save in zip(due, saves, strict=True):
                save.result()
                self._writer.add(run.workdir.prune, int(state.step))

        hosts.on_primary(save_all)
