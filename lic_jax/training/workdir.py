"""The folder of one run: its settings, its checkpoints and its lock."""

from __future__ import annotations

import contextlib
import dataclasses
import json
import os
from collections.abc import Iterator
from typing import Any, Literal

import filelock
import jax
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from lic_jax import files, methods
from lic_jax.errors import LicError, log, reason
from lic_jax.methods.base import Params
from lic_jax.methods.experiment import Experiment
from lic_jax.training import checkpoints
from lic_jax.training.history import History
from lic_jax.training.layout import Layout
from lic_jax.training.step import State

FORMAT = 1
METRICS = "metrics.jsonl"


def _named(prefix: str, params: Params) -> checkpoints.Arrays:
    return flatten_dict({prefix: params}, sep=":")


def _tree(prefix: str, arrays: checkpoints.Arrays) -> Params:
    return unflatten_dict(arrays, sep=":").get(prefix, {})


class Workdir:
    def __init__(self, path: files.PathLike, method: methods.Named | None = None):
        """`method` names the code of an outside method, which `record` needs."""
        self.path, self._method = files.locate(path), method
        self.checkpoints = self.path / "checkpoints"
        self._record, self._owner = self.path / "run.json", self.path / ".owner"
        self._token = os.urandom(16).hex().encode()

    def is_run(self) -> bool:
        return self._record.is_file()

    def sweep_runs(self) -> list[Workdir]:
        """The runs of a sweep in this folder."""
        folders = [path for path in files.children(self.path) if path.name.startswith("lmbda_")]
        return [run for path in folders if (run := Workdir(path, self._method)).is_run()]

    def for_lmbda(self, lmbda: float) -> Workdir:
        return Workdir(self.path / f"lmbda_{lmbda:.12g}", self._method)

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """The system drops the lock when its process dies, so none is ever stale.

        A bucket has no locks, and a shared disk may have none, or only within each machine. There
        the newer launch wins, and `check_owner` stops the older.
        """
        with contextlib.ExitStack() as stack:
            if not files.in_bucket(self.path):
                with files.reporting("use the workdir", self.path):
                    self.path.mkdir(parents=True, exist_ok=True)
                # A soft lock would outlive a killed run, and keep it from resuming.
                lock = filelock.FileLock(self.path / ".lock", timeout=0, fallback_to_soft=False)
                try:
                    stack.enter_context(lock)
                except filelock.Timeout:
                    raise LicError(
                        f"the workdir {self.path} is in use by another process"
                    ) from None
                except OSError as error:
                    log.warning(f"cannot lock {self.path}: {reason(error)}")
            yield

    def check_owner(self) -> None:
        if files.read_bytes(self._owner) != self._token:
            raise LicError(f"stopping, because another process has taken over {self.path}")

    def check_is_run(self) -> None:
        if not self.is_run():
            problem = "holds no training run" if self.path.is_dir() else "does not exist"
            raise LicError(f"the workdir {self.path} {problem}")

    def record(self) -> tuple[Experiment, int]:
        """The experiment, and the number of steps that its schedule is stretched over."""
        self.check_is_run()
        record = files.read_json(self._record)
        try:
            files.check_version(self._record, record["format"], FORMAT)
            return Experiment.from_dict(record, self._method), int(record["planned_steps"])
        except LicError as error:
            raise LicError(f"cannot use the workdir {self.path}: {error}") from None
        except (KeyError, TypeError, ValueError) as error:
            raise LicError(f"{self._record} is damaged: {reason(error)}") from None

    def stored_settings(self) -> tuple[str, dict[str, Any]]:
        """Its method, and just the fields of the config and recipe that its record has."""
        method, record = self.record()[0].method, files.read_json(self._record)
        return method, record["config"] | record["recipe"]

    def check_settings(self, experiment: Experiment) -> None:
        before, now = (_settings(e) for e in (self.record()[0], experiment))
        for name, value in before.items():
            if now[name] != value:
                raise LicError(
                    f"{self.path} was started with {name}={value}, not {name}={now[name]}: "
                    "repeat its settings, or use a new workdir with --init_from"
                )

    def begin(
        self, experiment: Experiment, steps: int, crops_per_image: int, init_from: str | None = None
    ) -> None:
        """Records a new run, or checks that a resumed one is the same, and claims the folder."""
        if checkpoints.steps(self.checkpoints):
            self.check_settings(experiment)
        else:
            record = {"format": FORMAT, **experiment.to_dict(), "planned_steps": steps}
            history = History(crops_per_image=crops_per_image, init_from=init_from)
            files.write_json(self._record, {**record, **dataclasses.asdict(history)})
        files.write_bytes(self._owner, self._token)

    def history(self) -> History:
        try:
            return History.from_record(files.read_json(self._record))
        except (LookupError, TypeError, ValueError) as error:
            raise LicError(f"{self._record} is damaged: {reason(error)}") from None

    def crops_per_image(self) -> int:
        return self.history().crops_per_image

    def note_launch(
        self,
        data: list[dict[str, Any]],
        held_out: str | None,
        keep_checkpoints: int | None,
        crops_per_image: int | None,
    ) -> None:
        """Records what this launch trains and validates on, and the options that it names."""
        history, step = self.history(), max(checkpoints.steps(self.checkpoints), default=0)
        for warning in history.note(step, data, held_out):
            log.warning(f"{self.path} {warning}")
        history.keep_checkpoints = keep_checkpoints or history.keep_checkpoints
        history.crops_per_image = crops_per_image or history.crops_per_image
        before = files.read_json(self._record)
        if (record := before | dataclasses.asdict(history)) != before:
            files.write_json(self._record, record)

    def _validation_losses(self) -> dict[int, float]:
        """By step, on the current held-out images."""
        path, since, losses = self.path / METRICS, self.history().held_out_from_step, {}
        for line in files.read_bytes(path).splitlines() if path.exists() else ():
            if b"val_loss" in line:
                with contextlib.suppress(ValueError, KeyError, TypeError):  # Cut short, or null.
                    values = json.loads(line)
                    losses[int(values["step"])] = float(values["val_loss"])
        return {step: loss for step, loss in losses.items() if step > since}

    def _best(self, steps: list[int]) -> int | None:
        losses = self._validation_losses()
        return min((step for step in steps if step in losses), key=losses.__getitem__, default=None)

    def prune(self, newest: int) -> None:
        """Keeps the last few checkpoints up to step `newest`, and the best."""
        steps = [step for step in checkpoints.steps(self.checkpoints) if step <= newest]
        best = self._best(steps)
        kept = steps[: self.history().keep_checkpoints] + ([] if best is None else [best])
        checkpoints.prune(self.checkpoints, kept)

    def save(self, state: State, layout: Layout) -> None:
        arrays = _named("params", layout.unravel(state.params))
        if state.average.size:
            arrays |= _named("average", layout.unravel(state.average))
        moments = jax.tree.leaves(state.optimizer)
        arrays |= {f"optimizer:{i}": np.atleast_1d(leaf) for i, leaf in enumerate(moments)}
        arrays["bad_steps"] = np.atleast_1d(state.bad_steps)
        if (step := int(state.step)) not in checkpoints.steps(self.checkpoints):
            checkpoints.save(self.checkpoints, step, arrays)
        self.prune(step)

    def restore(self, like: State, layout: Layout) -> State | None:
        """The newest whole state, shaped like `like`."""
        if (found := checkpoints.restore(self.checkpoints)) is None:
            return None
        step, arrays = found
        leaves, structure = jax.tree.flatten(like.optimizer)
        try:
            params = layout.ravel(_tree("params", arrays)).reshape(like.params.shape)
            average = layout.ravel(_tree("average", arrays)) if like.average.size else params[:0]
            moments = [
                arrays[f"optimizer:{i}"].reshape(leaf.shape) for i, leaf in enumerate(leaves)
            ]
        except (KeyError, ValueError) as error:
            raise LicError(
                f"the checkpoint in {self.path} does not fit its run.json: {reason(error)}"
            ) from None
        return State(
            np.int32(step),
            params,
            average,
            jax.tree.unflatten(structure, moments),
            arrays["bad_steps"][0],
        )

    def find_step(self, wanted: int | Literal["best"]) -> int:
        steps = checkpoints.steps(self.checkpoints)
        if not steps:
            raise LicError(f"the workdir {self.path} has no checkpoint yet")
        if (step := self._best(steps) if wanted == "best" else wanted) is None:
            raise LicError(f"{self.path} has no best checkpoint: train it with --eval_data")
        if step not in steps:
            kept = ", ".join(map(str, reversed(steps)))
            raise LicError(f"{self.path} has no checkpoint of step {step}, only of {kept}")
        return step

    def weights(self, step: int | None = None) -> tuple[int, Params]:
        """A step, by default the newest, and its weights: their average, if the run keeps one."""
        if step is None:
            found = checkpoints.restore(self.checkpoints)
        else:
            found = step, checkpoints.read(self.checkpoints, step)
        if found is None:
            raise LicError(f"the workdir {self.path} has no checkpoint yet")
        step, arrays = found
        return step, _tree("average", arrays) or _tree("params", arrays)


def _settings(experiment: Experiment) -> dict[str, Any]:
    names = "method", "size", "lmbda"
    return {name: getattr(experiment, name) for name in names} | experiment.settings()
