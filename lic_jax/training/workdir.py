"""The folder of one run: its settings, its checkpoints and its lock."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import jax
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from lic_jax import files
from lic_jax.errors import LicError, reason
from lic_jax.methods.base import Params
from lic_jax.methods.experiment import Experiment
from lic_jax.training import checkpoints
from lic_jax.training.layout import Layout
from lic_jax.training.step import State

FORMAT = 1


def _named(prefix: str, params: Params) -> checkpoints.Arrays:
    return flatten_dict({prefix: params}, sep=":")


def _tree(prefix: str, arrays: checkpoints.Arrays) -> Params:
    return unflatten_dict(arrays, sep=":").get(prefix, {})


class Workdir:
    def __init__(self, path: files.PathLike):
        self.path = Path(path)
        self.checkpoints = self.path / "checkpoints"
        self._record = self.path / "run.json"

    def is_run(self) -> bool:
        return self._record.is_file()

    def sweep_runs(self) -> list[Workdir]:
        """The runs of a sweep in this folder."""
        return [run for run in map(Workdir, sorted(self.path.glob("lmbda_*"))) if run.is_run()]

    def for_lmbda(self, lmbda: float) -> Workdir:
        return Workdir(self.path / f"lmbda_{lmbda:.12g}")

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """The system drops the lock when its process dies, so none is ever stale."""
        lock = filelock.FileLock(self.path / ".lock", timeout=0)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock.acquire()
        except filelock.Timeout:
            raise LicError(f"the workdir {self.path} is in use by another process") from None
        except OSError as error:
            raise LicError(f"cannot use {self.path} as a workdir: {reason(error)}") from None
        try:
            yield
        finally:
            lock.release()

    def record(self) -> tuple[Experiment, int]:
        """The experiment, and the number of steps that its schedule is stretched over."""
        if not self.is_run():
            problem = "holds no training run" if self.path.is_dir() else "does not exist"
            raise LicError(f"the workdir {self.path} {problem}")
        record = files.read_json(self._record)
        try:
            files.check_version(self._record, record["format"], FORMAT)
            return Experiment.from_dict(record), int(record["planned_steps"])
        except (KeyError, TypeError, ValueError) as error:
            raise LicError(f"{self._record} is damaged: {reason(error)}") from None

    def begin(self, experiment: Experiment, steps: int) -> None:
        """Records a new run, or checks that a resumed one is the same."""
        if not checkpoints.steps(self.checkpoints):
            files.write_json(
                self._record, {"format": FORMAT, **experiment.to_dict(), "planned_steps": steps}
            )
            return
        before, now = (_settings(e) for e in (self.record()[0], experiment))
        for name, value in before.items():
            if now[name] != value:
                raise LicError(
                    f"{self.path} was started with {name}={value}, not {name}={now[name]}: "
                    "repeat its settings, or use a new workdir with --init_from"
                )

    def save(self, state: State, layout: Layout) -> None:
        arrays = _named("params", layout.unravel(state.params))
        if state.average.size:
            arrays |= _named("average", layout.unravel(state.average))
        moments = jax.tree.leaves(state.optimizer)
        arrays |= {f"optimizer:{i}": np.atleast_1d(leaf) for i, leaf in enumerate(moments)}
        arrays["bad_steps"] = np.atleast_1d(state.bad_steps)
        checkpoints.save(self.checkpoints, int(state.step), arrays)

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

    def weights(self) -> tuple[int, Params]:
        """The newest step and its weights: their average, if the run keeps one."""
        if (found := checkpoints.restore(self.checkpoints)) is None:
            raise LicError(f"the workdir {self.path} has no checkpoint yet")
        step, arrays = found
        return step, _tree("average", arrays) or _tree("params", arrays)


def _settings(experiment: Experiment) -> dict[str, Any]:
    values = experiment.to_dict()
    config, recipe = values.pop("config"), values.pop("recipe")
    return {**values, **config, **recipe}
