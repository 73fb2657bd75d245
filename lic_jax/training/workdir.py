"""The folder of one run: its settings, its checkpoints and its lock."""

from __future__ import annotations

import contextlib
import dataclasses
import json
import os
from collections.abc import Iterator
from typing import Literal

import filelock
import jax
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from lic_jax import files, methods
from lic_jax.bitstream import migrations
from lic_jax.bitstream.model_format import Params
from lic_jax.data.sources import SourceSummary
from lic_jax.errors import LicError, log, reason
from lic_jax.methods.experiment import Experiment
from lic_jax.training import checkpoints, outputs
from lic_jax.training.layout import Layout
from lic_jax.training.record import History, RunRecord
from lic_jax.training.step import State

FORMAT = 2
METRICS, EVENTS = "metrics.jsonl", "tensorboard"
# The keys by which run.json is known as ours.
_RECORDED = {"format", "method", "config", "recipe", "planned_steps"}


def _named(prefix: str, params: Params) -> checkpoints.Arrays:
    """A Flax tree as entries of a checkpoint, such as "params:encoder:Conv_0:bias"."""
    return flatten_dict({prefix: params}, sep=":")


def _tree(prefix: str, arrays: checkpoints.Arrays) -> Params:
    """Undoes `_named`."""
    return unflatten_dict(arrays, sep=":").get(prefix, {})


class Workdir:
    """A run's folder, on a disk or in a bucket. To make this object touches no file."""

    def __init__(self, path: files.PathLike, method: methods.Named | None = None):
        """`method` names the code of an outside method, which `record` needs."""
        self.path, self._method = files.locate(path), method
        self.checkpoints = self.path / "checkpoints"
        self._record, self._owner = self.path / "run.json", self.path / ".owner"
        self._token = os.urandom(16).hex().encode()  # In .owner while this launch has the run.
        self._damaged: set[int] = set()  # The steps that `restore` had to pass over.

    def is_run(self) -> bool:
        """Whether the folder has a run.json."""
        return files.kind(self._record) == "file"

    def newest_step(self) -> int:
        """The step of the newest finished checkpoint, or 0 if there is none."""
        return max(checkpoints.steps(self.checkpoints), default=0)

    def check_ours(self) -> None:
        """Refuses a folder in which a run would overwrite, delete or hide what is another's."""
        if files.kind(self.path) == "file":
            raise LicError(f"cannot use the workdir {self.path}: it is a file")
        outputs.check(self.path / ".lock", None)
        if self.is_run():
            with contextlib.suppress(ValueError, AttributeError, RecursionError):
                if json.loads(files.read_if_present(self._record) or b"").keys() >= _RECORDED:
                    return
            raise LicError(f"{self._record} is another program's, or damaged: use a new workdir")
        for path in self._record, self._owner, self.path / METRICS:
            if files.kind(path):
                raise outputs.Clash(path)
        for path in self.checkpoints, self.path / EVENTS:
            if files.kind(path) == "file" or files.children(path):
                raise outputs.Clash(path)

    def sweep_runs(self) -> list[Workdir]:
        """The runs of a sweep in this folder."""
        folders = [path for path in files.children(self.path) if path.name.startswith("lmbda_")]
        return [run for path in folders if (run := Workdir(path, self._method)).is_run()]

    def for_lmbda(self, lmbda: float) -> Workdir:
        """The folder that a sweep in this one has for a λ."""
        return Workdir(self.path / f"lmbda_{lmbda:.12g}", self._method)

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keeps other processes out. The system drops the lock with its process.

        A bucket has no locks, and a shared disk may have none, or only within each machine. There
        the newer launch wins, and `check_owner` stops the older.
        """
        with contextlib.ExitStack() as stack:
            if not files.in_bucket(self.path):
                files.make_folder(self.path)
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
        """Stops this launch if another has claimed the folder since `begin`."""
        if files.retried(files.read_bytes)(self._owner) != self._token:
            raise LicError(f"stopping, because another process has taken over {self.path}")

    def check_is_run(self) -> None:
        """Refuses a folder that holds no run."""
        if not self.is_run():
            problem = "holds no training run" if files.kind(self.path) else "does not exist"
            raise LicError(f"the workdir {self.path} {problem}")

    def read_json(self) -> files.JsonObject:
        """The content of run.json with today's settings. Its method need not be known."""
        self.check_is_run()
        record = files.read_json(self._record)
        if not (isinstance(record, dict) and record.keys() >= _RECORDED):
            raise LicError(f"{self._record} is another program's, or damaged")
        files.check_version(self._record, version := record["format"], FORMAT)
        try:
            config = migrations.config(dict(record["config"]), record["method"], version)
            recipe = migrations.recipe(dict(record["recipe"]), version)
        except (TypeError, ValueError) as error:
            raise LicError(f"{self._record} is damaged: {reason(error)}") from None
        return record | {"config": config, "recipe": recipe}

    def parse(self, stored: files.JsonObject) -> RunRecord:
        """The record in what `read_json` has returned, on this host or another."""
        try:
            experiment = Experiment.from_dict(stored, self._method)
            return RunRecord(experiment, int(stored["planned_steps"]))
        except LicError as error:
            raise LicError(f"cannot use the workdir {self.path}: {error}") from None
        except (KeyError, TypeError, ValueError) as error:
            raise LicError(f"{self._record} is damaged: {reason(error)}") from None

    def record(self) -> RunRecord:
        """What the first launch has fixed."""
        return self.parse(self.read_json())

    def begin(self, record: RunRecord, history: History) -> None:
        """Records the run, unless it has a checkpoint already, and claims the folder."""
        experiment = record.experiment.to_dict()
        if not self.newest_step():
            stored = {"format": FORMAT, **experiment, "planned_steps": record.planned_steps}
            files.write_json(self._record, stored | dataclasses.asdict(history))
        elif self.record().experiment.to_dict() != experiment:
            raise LicError(f"another process has just started another run in {self.path}")
        files.write_bytes(self._owner, self._token)

    def history(self) -> History:
        """What the launches so far have been given."""
        try:
            return History.from_json(files.read_json(self._record))
        except (LookupError, TypeError, ValueError) as error:
            raise LicError(f"{self._record} is damaged: {reason(error)}") from None

    def note_launch(
        self,
        data: list[SourceSummary],
        held_out: str | None,
        keep_checkpoints: int | None,
        crops_per_image: int | None,
    ) -> None:
        """Records what this launch trains and validates on, and the options that it names."""
        history, step = self.history(), self.newest_step()
        for warning in history.add_launch(step, data, held_out):
            log.warning(f"{self.path} {warning}")
        history.keep_checkpoints = keep_checkpoints or history.keep_checkpoints
        history.crops_per_image = crops_per_image or history.crops_per_image
        before = files.read_json(self._record)
        if (record := before | dataclasses.asdict(history)) != before:
            files.write_json(self._record, record)

    def logged(self, name: str) -> dict[int, float]:
        """One field of metrics.jsonl, by step."""
        found = {}
        for line in (files.read_if_present(self.path / METRICS) or b"").splitlines():
            if name.encode() in line:
                with contextlib.suppress(ValueError, KeyError, TypeError):  # Cut short, or null.
                    values = json.loads(line)
                    found[int(values["step"])] = float(values[name])
        return found

    def _best(self, steps: list[int]) -> int | None:
        """The step of least loss on the current held-out images."""
        losses, since = self.logged("val_loss"), self.history().held_out_from_step
        scored = (step for step in steps if step in losses and step > since)
        return min(scored, key=losses.__getitem__, default=None)

    def prune(self, whole: int) -> None:
        """Of the checkpoints up to one that has been read, keeps the last few and the best."""
        finished = checkpoints.steps(self.checkpoints)
        steps = [step for step in finished if step <= whole and step not in self._damaged]
        best = self._best(steps)
        kept = steps[: self.history().keep_checkpoints] + ([] if best is None else [best])
        self.check_owner()
        checkpoints.prune(self.checkpoints, whole, kept)

    def save(self, state: State, layout: Layout) -> None:
        """Writes a checkpoint, and reads it back."""
        arrays = _named("params", layout.unravel(state.params))
        if state.average.size:
            arrays |= _named("average", layout.unravel(state.average))
        moments = jax.tree.leaves(state.optimizer)
        arrays |= {f"optimizer:{i}": np.atleast_1d(leaf) for i, leaf in enumerate(moments)}
        arrays["bad_steps"] = np.atleast_1d(state.bad_steps)
        self.check_owner()
        checkpoints.save(self.checkpoints, int(state.step), arrays)
        self._damaged.discard(int(state.step))

    def restore(self, like: State, layout: Layout) -> State | None:
        """The newest whole state, shaped like `like`, or None if there has been no checkpoint."""
        if (found := checkpoints.restore(self.checkpoints)) is None:
            return None
        step, arrays = found
        self._damaged = {newer for newer in checkpoints.steps(self.checkpoints) if newer > step}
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
        optimizer = jax.tree.unflatten(structure, moments)
        return State(np.int32(step), params, average, optimizer, arrays["bad_steps"][0])

    def find_step(self, wanted: int | Literal["best"]) -> int:
        """The step that the user means. It must have a checkpoint."""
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
