"""Trains a cohort, the runs that share one compiled program, with its logs and checkpoints."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from lic_jax.errors import LicError, log
from lic_jax.progress import Progress
from lic_jax.training import hosts
from lic_jax.training.data import Crops
from lic_jax.training.logbook import Logbook, summarise
from lic_jax.training.step import State
from lic_jax.training.stepper import Stepper
from lic_jax.training.validation import Validation
from lic_jax.training.workdir import Workdir

_PROFILED_STEPS = range(5, 10)  # Counted from the launch, and past the compilation.
_SHOWN = ("loss", "bpp", "bpp_rounded", "psnr", "val_bpp", "val_psnr", "val_ms_ssim")


@dataclasses.dataclass(frozen=True)
class Options:
    """What may differ between two launches of one run."""

    steps: int | None = None  # The recipe's by default.
    checkpoint_every: int = 1000
    log_every: int = 50
    eval_data: str | None = None
    init_from: str | None = None
    profile: bool = False
    cache_mb: int = 0  # Memory for decoded training images.
    read_threads: int | None = None  # One for each core by default.
    # A run keeps these two until a launch names them again.
    keep_checkpoints: int | None = None
    crops_per_image: int | None = None


@dataclasses.dataclass
class Run:
    workdir: Workdir
    lmbda: float
    start: int  # The step that it resumes from.
    logbook: Logbook | None  # Only the first host has one.
    failed: bool = False


class Cohort:
    def __init__(
        self,
        stepper: Stepper,
        crops: Crops,
        validation: Validation | None,
        options: Options,
        runs: list[Run],
    ):
        self._stepper, self._crops, self._validation = stepper, crops, validation
        self._options, self._runs = options, runs
        self._starved: LicError | None = None  # Why this host has no more input.
        self._tracing = False
        self._window: list[Any] = []  # The statistics of the steps since the last log line.
        self._since, self._waited = time.perf_counter(), 0.0

    def train(self, stop: int, interrupted: Callable[[], bool]) -> None:
        options, alone = self._options, jax.process_count() == 1
        start = min(run.start for run in self._runs)
        batches = self._crops.batches(start, stop, self._stepper.indices, options.read_threads)
        progress = Progress("training", stop, start, "step", quiet=not hosts.is_primary())
        with progress, contextlib.closing(batches):
            for step in range(start, stop):
                self._profile(step - start, stop - start)
                crops, done = self._next(batches), step + 1
                # Several hosts can agree to halt only where they meet anyway.
                halt = alone and (interrupted() or crops is None)
                save = halt or done == stop or done % options.checkpoint_every == 0
                report = save or done % options.log_every == 0
                self._window.append(self._stepper.advance(step, crops, report))
                progress.advance(finished=False)
                if report:  # The only place where the host waits for the devices.
                    self._stop_if_starved()
                    halt = any(hosts.gather(int(interrupted())))
                    progress.show(self._report(done, stop, save or halt, crops))
                    if halt or all(run.failed for run in self._runs):
                        break
        self._profile(-1, 0)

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

    def _stop_if_starved(self) -> None:
        def check() -> None:
            if self._starved:
                raise self._starved

        try:
            hosts.together(check)
        except LicError as error:
            for index, run in enumerate(self._runs):
                state = self._stepper.fetch(index)[0]
                if state.step > run.start and not state.bad_steps:
                    hosts.on_primary(functools.partial(self._save, run, state))
            raise LicError(
                f"{error}. A checkpoint holds the steps so far: the same command resumes"
            ) from None

    def _profile(self, index: int, count: int) -> None:
        """Traces a few steps of the first host; a negative index ends the trace."""
        if not (self._options.profile and (logbook := self._runs[0].logbook)):
            return
        if index == min(_PROFILED_STEPS.start, count - 1) >= 0:
            jax.profiler.start_trace(logbook.events)
            self._tracing = True
        elif self._tracing and (index < 0 or index == _PROFILED_STEPS.stop):
            self._stepper.wait()
            jax.profiler.stop_trace()
            self._tracing = False

    def _report(self, step: int, stop: int, save: bool, crops: Any) -> list[str]:
        """Logs, and saves if asked. Returns a line for each run."""
        window = [self._stepper.read(tables) for tables in self._window]
        seconds, lines = time.perf_counter() - self._since, []
        common = {
            "phase": self._stepper.timeline.phase(step - 1) + 1,
            "seconds_per_step": seconds / len(window),
            "input_wait": self._waited / seconds,
        }
        for index, run in enumerate(self._runs):
            if run.failed or step <= run.start:
                continue
            stats = [row[index] for row in window[run.start - step :]]
            values = summarise(stats) | common
            if stats[-1]["bad_steps"] >= self._stepper.trainer.recipe.max_bad_steps:
                run.failed = True
                log.warning(
                    f"stopping {run.workdir.path} by step {step}: its gradients stay non-finite"
                )
                continue
            if values["skipped"]:
                log.warning(f"{run.workdir.path}: skipped {values['skipped']} non-finite steps")
            fetched = self._stepper.fetch(index) if save else None
            hosts.on_primary(
                functools.partial(self._record, run, step, stop, values, crops, fetched)
            )
            label = [f"lmbda {run.lmbda:g}"] if len(self._runs) > 1 else []
            shown = [
                f"{name} {values[name]:.4g}" for name in _SHOWN if values.get(name) is not None
            ]
            lines.append("  ".join(label + shown))
        self._window, self._since, self._waited = [], time.perf_counter(), 0.0
        return lines

    def _record(
        self,
        run: Run,
        step: int,
        stop: int,
        values: dict[str, Any],
        crops: np.ndarray,
        fetched: tuple[State, np.ndarray] | None,
    ) -> None:
        """The first host's part of a report. It adds the validation's scores to `values`."""
        assert run.logbook
        if fetched is None:
            run.logbook.write(step, values, {})
            return
        state, sample = fetched
        pictures = {"train": np.concatenate([crops[0] / 255, sample], axis=1)}
        if self._validation:
            weights = state.average if state.average.size else state.params
            scores, pictures["validation"] = self._validation(weights, run.lmbda)
            values |= scores
        run.logbook.write(step, values, pictures)
        # A state in the middle of bad steps must not push the last good checkpoint out.
        if not state.bad_steps or step == stop:
            self._save(run, state)

    def _save(self, run: Run, state: State) -> None:
        assert run.logbook
        run.workdir.check_owner()
        run.logbook.publish()
        run.workdir.save(state, self._stepper.trainer.layout)
