"""Steps a cohort, the runs that share one compiled program, from its checkpoints to the end."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from lic_jax.errors import log
from lic_jax.progress import Progress
from lic_jax.training import placement
from lic_jax.training.data import Crops
from lic_jax.training.logbook import Logbook, summarise
from lic_jax.training.optimizer import Timeline
from lic_jax.training.placement import Placement
from lic_jax.training.step import Batch, State, Trainer
from lic_jax.training.validation import Validation
from lic_jax.training.workdir import Workdir

_PROFILED_STEPS = range(5, 10)  # Counted from the launch, and past the compilation.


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
    read_threads: int = 2


@dataclasses.dataclass
class Run:
    workdir: Workdir
    lmbda: float
    start: int  # The step that it resumes from.
    logbook: Logbook | None  # Only the first host has one.
    failed: bool = False


@dataclasses.dataclass
class Cohort:
    """Device group g takes the runs g, g + groups, ...: one in each round of a step."""

    trainer: Trainer
    timeline: Timeline
    place: Placement
    crops: Crops
    validation: Validation | None
    options: Options
    runs: list[Run]

    def _rounds(self, values: list[Any]) -> list[list[Any]]:
        """Splits one value per run into rounds. A group with no run left repeats the last one."""
        groups = self.place.groups
        values = values + values[-1:] * (-len(values) % groups)
        return [values[i : i + groups] for i in range(0, len(values), groups)]

    def train(self, states: list[State], stop: int, interrupted: Callable[[], bool]) -> None:
        place, options, recipe = self.place, self.options, self.trainer.recipe
        start = min(run.start for run in self.runs)
        self._states = [place.put(part) for part in self._rounds(states)]
        states.clear()  # Frees the host's copies.
        programs = [self.trainer.pmap(place.devices, place.group_size, phase) for phase in (0, 1)]
        lmbdas = [
            place.spread(part) for part in self._rounds([np.float32(r.lmbda) for r in self.runs])
        ]

        # A host reads only the examples of its own devices, and each of those once.
        share = recipe.batch_size // place.group_size
        ranks, slots = np.unique([rank for _, rank in place.local], return_inverse=True)
        indices = (ranks[:, None] * share + np.arange(share)).ravel().tolist()
        batches = self.crops.batches(start, stop, indices, options.read_threads)

        def each(value: float, dtype: type) -> np.ndarray:
            return np.full(len(slots), value, dtype)

        self._window: list[list[dict[str, Any]]] = []
        self._since, self._waited = time.perf_counter(), 0.0
        with Progress(
            "training", stop, start, "step", quiet=not placement.is_primary()
        ) as progress:
            for step in range(start, stop):
                self._profile(step - start, stop - start)
                asked = time.perf_counter()
                pixels = next(batches)
                if self._states[-1].step.is_ready():  # Else the devices had work all the while.
                    self._waited += time.perf_counter() - asked
                pixels = pixels.reshape(len(ranks), share, *pixels.shape[1:])[slots]
                if step == self.timeline.phase2_step:
                    self._restart_optimizer(step)

                done = step + 1
                halt = jax.process_count() == 1 and interrupted()
                save = halt or done == stop or done % options.checkpoint_every == 0
                report = save or done % options.log_every == 0
                batch = Batch(
                    pixels,
                    each(step, np.int32),
                    None,
                    each(self.timeline.clock(step), np.float32),
                    each(recipe.seed, np.uint32),
                    (ranks[slots] * share).astype(np.int32),
                    each(report, np.bool_),
                )
                program, stats, samples = programs[self.timeline.phase(step)], [], []
                for i, lmbda in enumerate(lmbdas):
                    self._states[i], table, sample = program(
                        self._states[i], batch._replace(lmbda=lmbda)
                    )
                    stats.append(table)
                    samples.append(sample)
                self._window.append(stats)
                progress.advance()
                if report:  # The only place where the host waits for the devices.
                    halt = placement.on_any_host(interrupted())
                    progress.show(self._report(done, save or halt, pixels[0, 0], samples))
                    if halt or all(run.failed for run in self.runs):
                        break
        self._profile(-1, 0)

    def _profile(self, index: int, count: int) -> None:
        """Traces a few steps; a negative index ends the trace."""
        if not self.options.profile:
            return
        if index == min(_PROFILED_STEPS.start, count - 1) >= 0:
            jax.profiler.start_trace(self.runs[0].workdir.path / "tensorboard")
            self._tracing = True
        elif getattr(self, "_tracing", False) and (index < 0 or index == _PROFILED_STEPS.stop):
            jax.block_until_ready(self._states)
            jax.profiler.stop_trace()
            self._tracing = False

    def _restart_optimizer(self, step: int) -> None:
        for i, stacked in enumerate(self._states):
            states = [self.place.fetch(stacked, group) for group in range(self.place.groups)]
            fresh = self.trainer.init(self.trainer.layout.unravel(states[0].params)).optimizer
            self._states[i] = self.place.put(
                [s._replace(optimizer=fresh) if s.step == step else s for s in states]
            )

    def _report(self, step: int, save: bool, first: np.ndarray, samples: list[Any]) -> list[str]:
        """Logs, and saves if asked. Returns a line for each run."""
        window = jax.tree.map(lambda x: placement.shard(x, 0), self._window)
        seconds = time.perf_counter() - self._since
        timing = {"seconds_per_step": seconds / len(window), "input_wait": self._waited / seconds}
        lines = []
        for index, run in enumerate(self.runs):
            if run.failed or step <= run.start:
                continue
            turn, group = divmod(index, self.place.groups)
            stats = [
                {k: float(v[group]) for k, v in row[turn].items()}
                for row in window[run.start - step :]
            ]
            values = {**summarise(stats), "phase": self.timeline.phase(step - 1) + 1, **timing}
            if stats[-1]["bad_steps"] >= self.trainer.recipe.max_bad_steps:
                run.failed = True
                log.warning(
                    f"stopping {run.workdir.path} by step {step}: its gradients stay non-finite"
                )
                continue
            if values["skipped"]:
                log.warning(f"{run.workdir.path}: skipped {values['skipped']} non-finite steps")
            pictures = {}
            if save:
                state, sample = self.place.fetch((self._states[turn], samples[turn]), group)
                pictures["train"] = np.concatenate([first / 255, sample], axis=1)
                if self.validation and run.logbook:
                    weights = state.average if state.average.size else state.params
                    scores, pictures["validation"] = self.validation(weights, run.lmbda)
                    values |= scores
            if run.logbook:
                run.logbook.write(step, values, pictures)
            # A state in the middle of bad steps must not push the last good checkpoint out.
            if save and (not state.bad_steps or step == self.options.steps):
                run.workdir.save(state, self.trainer.layout)
            shown = ("loss", "bpp", "bpp_rounded", "psnr", "val_bpp", "val_psnr")
            label = [f"lmbda {run.lmbda:g}"] if len(self.runs) > 1 else []
            lines.append(
                "  ".join(
                    label + [f"{k} {values[k]:.4g}" for k in shown if values.get(k) is not None]
                )
            )
        self._window, self._since, self._waited = [], time.perf_counter(), 0.0
        return lines
