"""Trains a cohort, the runs that share one compiled program, with its logs and checkpoints."""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import enum
import functools
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

from lic_jax.data.crops import Crops
from lic_jax.errors import LicError, log
from lic_jax.progress import Progress
from lic_jax.training import divergence, hosts
from lic_jax.training.background import Background
from lic_jax.training.logbook import Logbook, summarise
from lic_jax.training.step import State
from lic_jax.training.stepper import Stepper, Window
from lic_jax.training.validation import Validation
from lic_jax.training.workdir import Workdir

# The steps that the devices have in hand while the host logs. SIGTERM has to wait for them.
_AHEAD = 4
_PROFILED_STEPS = range(5, 10)  # Counted from the launch, and past the compilation.
_SHOWN = ("loss", "bpp", "bpp_rounded", "psnr", "val_bpp", "val_psnr", "val_ms_ssim")


@dataclasses.dataclass(frozen=True)
class Options:
    """What may differ between two launches of one run."""

    steps: int | None = None  # The recipe's by default.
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


@dataclasses.dataclass
class Run:
    """One λ of a cohort."""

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
    tables: list[Any]
    crops: np.ndarray | None
    measured: bool  # Whether it finds the rate of rounded latents.
    save: bool
    window: Window | None = None  # If a log line ends with it.


class _Halt(enum.IntEnum):
    """Why a host cannot go on. Among several hosts, the highest wins."""

    NONE = 0
    SIGNAL = 1
    NO_INPUT = 2
    CANNOT_WRITE = 3


class Cohort:
    """The main thread feeds the devices, and another writes to the workdirs."""

    def __init__(
        self,
        stepper: Stepper,
        crops: Crops,
        validation: Validation | None,
        options: Options,
        runs: list[Run],
        stop: int,
        interrupted: Callable[[], bool],
    ):
        self._stepper, self._crops, self._validation = stepper, crops, validation
        self._options, self._runs, self._interrupted = options, runs, interrupted
        self._start, self._stop = min(run.start for run in runs), stop
        self._progress = Progress("training", stop, self._start, "step", not hosts.is_primary())
        self._writer = Background()
        self._starved: LicError | None = None  # Why this host has no more input.
        self._trace: tempfile.TemporaryDirectory[str] | None = None
        self._queue = collections.deque[_Queued]()
        self._unlogged: list[Any] = []  # The statistics of the steps since the last log line.
        self._since, self._waited = time.perf_counter(), 0.0

    def train(self) -> None:
        """Returns at the last step, at a signal, or when all runs have diverged."""
        batches = self._crops.batches(
            self._start, self._stop, self._stepper.indices, self._options.read_threads
        )
        with self._progress, contextlib.closing(batches), self._writer:
            halt = self._take_steps(batches)
            if halt in (_Halt.SIGNAL, _Halt.NO_INPUT):
                self._save_at_once(halt)
            self._end_trace()
            for run in self._runs:
                if run.logbook:
                    self._writer.add(run.logbook.publish)
            hosts.together(self._writer.wait)
            if halt == _Halt.NO_INPUT:
                self._raise_starvation()

    def _take_steps(self, batches: Iterator[np.ndarray]) -> _Halt:
        options, alone = self._options, jax.process_count() == 1
        for step in range(self._start, self._stop):
            self._profile(step - self._start)
            crops, done = None if alone and self._halt() else self._next(batches), step + 1
            if alone and self._halt():
                return self._halt()
            save = done == self._stop or done % options.checkpoint_every == 0
            report = save or done % options.log_every == 0
            tables = self._stepper.advance(step, crops, report)
            self._unlogged.append(tables)
            self._queue.append(_Queued(done, tables, crops, report, save))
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
        if self._starved:
            return _Halt.NO_INPUT
        return _Halt.SIGNAL if self._interrupted() else _Halt.NONE

    def _next(self, batches: Iterator[np.ndarray]) -> np.ndarray | None:
        if self._starved:
            return None
        asked = time.perf_counter()
        try:
            crops = next(batches)
        except LicError as error:
            self._starved = error
            return None
        if self._stepper.is_idle():  # Else the devices had work all the while.
            self._waited += time.perf_counter() - asked
        return crops

    def _raise_starvation(self) -> None:
        def check() -> None:
            if self._starved:
                raise self._starved

        try:
            hosts.together(check)
        except LicError as error:
            raise LicError(
                f"{error}. A checkpoint holds the steps so far: the same command resumes"
            ) from None

    def _profile(self, index: int) -> None:
        """Traces a few steps of the first host."""
        if not (self._options.profile and hosts.is_primary()):
            return
        if index == min(_PROFILED_STEPS.start, self._stop - self._start - 1):
            self._trace = tempfile.TemporaryDirectory()
            jax.profiler.start_trace(self._trace.name)
        elif index == _PROFILED_STEPS.stop:
            self._end_trace()

    def _end_trace(self) -> None:
        if self._trace and (logbook := self._runs[0].logbook):
            self._stepper.wait()
            jax.profiler.stop_trace()
            self._writer.add(logbook.add_trace, Path(self._trace.name))
            self._writer.add(self._trace.cleanup)
        self._trace = None

    def _end_line(self) -> None:
        self._queue[-1].window, self._unlogged = self._stepper.window(self._unlogged), []

    def _collect(self, leaving: int) -> None:
        """Waits for the oldest steps, and logs and saves what is due with them."""
        while len(self._queue) > leaving:
            queued = self._queue.popleft()
            jax.block_until_ready(queued.tables[-1]["loss"])
            self._progress.advance()
            if queued.window:
                self._progress.show(self._report(queued, queued.window))

    def _report(self, last: _Queued, window: Window) -> list[str]:
        """Logs, and saves if that is due. Returns a line for each run."""
        steps = self._stepper.read_window(window)
        seconds, lines = time.perf_counter() - self._since, []
        common = {
            "phase": self._stepper.timeline.phase(last.step - 1) + 1,
            "seconds_per_step": seconds / len(steps),
            "input_wait": min(self._waited / seconds, 1.0),
        }
        if last.save:  # Slow storage must not fill the memory with states.
            hosts.together(self._writer.wait)
        for index, run in enumerate(self._runs):
            if run.failure or last.step <= run.start:
                continue
            stats = [row[index] for row in steps[run.start - last.step :]]
            values = summarise(stats) | common
            if not last.measured and "bpp_rounded" in values:
                values["bpp_rounded"] = None
            self._judge(run, last.step, stats)
            if last.save and not run.failure:
                state, sample = self._stepper.fetch(index)
                hosts.on_primary(functools.partial(self._record, run, last, values, state, sample))
            elif run.logbook:
                self._writer.add(run.logbook.write, last.step, values, {})
            label = [f"lmbda {run.lmbda:g}"] if len(self._runs) > 1 else []
            shown = [
                f"{name} {values[name]:.4g}" for name in _SHOWN if values.get(name) is not None
            ]
            lines.append("  ".join(label + shown))
        self._since, self._waited = time.perf_counter() if last.save else self._since + seconds, 0.0
        return lines

    def _judge(self, run: Run, step: int, stats: list[dict[str, float]]) -> None:
        """Stops a run that has diverged."""
        for index, row in enumerate(stats, step - len(stats)):
            if index == self._stepper.timeline.phase2_step:  # Its loss has another scale.
                run.divergence = divergence.Divergence()
            run.divergence.note(row)
        lasted = run.divergence.steps
        if stats[-1]["bad_steps"] >= self._stepper.trainer.recipe.max_bad_steps:
            run.failure = "its gradients stay non-finite"
        elif lasted >= divergence.PATIENCE or (lasted and step == self._stop):
            last = stats[-1]
            state = "non-finite gradients" if last["bad_steps"] else f"a loss of {last['loss']:.3g}"
            run.failure = f"it has diverged, to {state}"
        if run.failure:
            log.warning(f"stopping {run.workdir.path} by step {step}: {run.failure}")
        elif skipped := sum(bool(row["bad_steps"]) for row in stats):
            log.warning(f"{run.workdir.path}: skipped {skipped} non-finite steps")

    def _record(
        self, run: Run, last: _Queued, values: dict[str, Any], state: State, sample: np.ndarray
    ) -> None:
        """The first host's part of a checkpoint. It adds the validation's scores to `values`."""
        assert run.logbook and last.crops is not None
        pictures = {"train": np.concatenate([last.crops[0] / 255, sample], axis=1)}
        if self._validation and not self._interrupted():
            weights = state.average if state.average.size else state.params
            scores, pictures["validation"] = self._validation(weights, run.lmbda)
            values |= scores
        # The log comes first: a checkpoint that it does not reach could never be the best.
        self._writer.add(run.logbook.write, last.step, values, pictures)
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
