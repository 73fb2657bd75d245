"""The weights that --init_from names: a run, a sweep, an exported model or a shipped one."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from lic_jax import files
from lic_jax.bitstream import model_format
from lic_jax.bitstream.model_format import Params
from lic_jax.codec import model_file, shipped
from lic_jax.errors import LicError, unknown
from lic_jax.methods.experiment import Experiment
from lic_jax.training import carry_over
from lic_jax.training.workdir import Workdir


def _locate(init_from: str) -> Path:
    """A run or a sweep of the user's own wins over the name of a shipped model."""
    source = Workdir(init_from)
    if any(run.newest_step() for run in (source, *source.sweep_runs())):
        return source.path
    return files.locate(shipped.locate(init_from))


def place(init_from: str) -> str:
    """The same text for all spellings of one path."""
    path = _locate(init_from)
    return str(path) if files.in_bucket(path) else os.path.realpath(path)


def find(init_from: str, lmbda: float | None) -> Workdir | Path:
    """A run, or a model's file. Of a sweep it is the run of `lmbda`, or with None the first."""
    path = _locate(init_from)
    kind = files.kind(path)
    if kind == "file":
        return path
    if kind is None:
        hint = unknown("model", init_from, shipped.MODELS.values())
        named = "" if "/" in init_from or "." in init_from else f", and is an {hint}"
        raise LicError(f"--init_from={init_from} does not exist{named}")
    source = Workdir(path)
    if runs := source.sweep_runs():
        if lmbda is None:
            return runs[0]
        if (source := source.for_lmbda(lmbda)).is_run():
            return source
        raise LicError(f"--init_from={init_from} is a sweep with no run of lmbda {lmbda:g}")
    source.check_is_run()
    return source


def describe(init_from: str, lmbda: float | None) -> tuple[str, dict[str, Any]]:
    """The name of the weights' method, and their config as it is stored."""
    source = find(init_from, lmbda)
    if isinstance(source, Workdir):
        record = source.read_record()
        return str(record["method"]), dict(record["config"])
    stored = model_format.read(source)
    return stored.method, stored.config


def weights(experiment: Experiment, init_from: str) -> Params:
    """The parameters for a new run to start from, checked against its model."""
    source = find(init_from, experiment.lmbda or 0.0)
    if isinstance(source, Workdir):
        config, params = source.read_record()["config"], source.weights()[1]
    else:
        stored = model_format.read(source)
        stored.check_intact()
        config, params = stored.config, stored.params
    params = carry_over.weights(experiment, config, params)
    model_file.check_params(experiment.model(), params, f"--init_from={init_from}")
    return params
