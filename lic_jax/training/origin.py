"""The weights that --init_from names: a run, a sweep, an exported model or a shipped one.

The new run may have other rates than they were trained for, or some blocks replaced.
"""

from __future__ import annotations

import math
import os
from pathlib import Path

import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from lic_jax import files
from lic_jax.bitstream import model_format
from lic_jax.bitstream.model_format import Params
from lic_jax.codec import model_file, shipped
from lic_jax.errors import LicError, unknown
from lic_jax.methods.autoencoder import Autoencoder
from lic_jax.methods.base import Method
from lic_jax.methods.coded import CodedConfig, EntropyCoded
from lic_jax.methods.experiment import Experiment, init_params, param_shapes
from lic_jax.methods.fields import Values
from lic_jax.nn import replace
from lic_jax.nn.rate import LOG_UNIT
from lic_jax.training.workdir import Workdir

_WIDTH, _FIRST_MATRIX = "entropy/prior/width/terms", "entropy/prior/matrix_0"


def _locate(init_from: str) -> Path:
    """The path that is meant. A run or a sweep wins over a shipped model of its name."""
    source = Workdir(init_from)
    if any(run.newest_step() for run in (source, *source.sweep_runs())):
        return source.path
    return files.locate(shipped.locate(init_from))


def place(init_from: str) -> str:
    """Where the weights are, as the same text for all spellings of one path."""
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


def describe(init_from: str, lmbda: float | None) -> tuple[str, Values]:
    """The name of the weights' method, and their config as it is stored."""
    source = find(init_from, lmbda)
    if isinstance(source, Workdir):
        record = source.read_json()
        return str(record["method"]), dict(record["config"])
    stored = model_format.read(source)
    return stored.method, stored.config


def _range_for(code: type[Method], stored: Values, distortion: str) -> tuple[float, ...]:
    """The stored range of λ, in the units of another distortion."""
    factor = code.usual_lmbda(distortion) / code.usual_lmbda(stored.get("distortion", "mse"))
    ends = CodedConfig(lmbda_range=stored.get("lmbda_range", ())).lmbda_range
    return tuple(end * factor for end in ends)


def rate_settings(
    code: type[Method], stored: Values, lmbda: float | None, distortion: str
) -> Values:
    """What a run takes from variable-rate weights: their range, unless it has one λ."""
    if not (issubclass(code, EntropyCoded) and stored.get("lmbda_range")):
        return {}
    if lmbda is None:
        return {"lmbda_range": _range_for(code, stored, distortion)}
    return {"lmbda_range": (), "gains": True}


def _follows_the_rate(path: str) -> bool:
    """Whether a parameter holds the three terms of a `LogGain`."""
    return path.startswith("gains_") or path == _WIDTH


def _move_rates(
    weights: dict[str, np.ndarray], old: tuple[float, ...], new: tuple[float, ...]
) -> None:
    """Restates each `LogGain` over the new range, so that every λ keeps its gain."""
    (low, high), (first, last) = np.log(old), np.log(new)
    stretch = (last - first) / (high - low)
    middle = np.clip((first + last - low - high) / 2 / (high - low), -1, 1)
    for path in filter(_follows_the_rate, list(weights)):
        level, slope, bend = weights[path]
        rise = 0 if "/correction/" in path else (high - low) / 2 / LOG_UNIT
        level = level + (slope + rise) * middle + bend * middle**2
        terms = level, stretch * (slope + 2 * bend * middle), stretch**2 * bend
        weights[path] = np.array(terms, np.float32)
    if first == last and _WIDTH in weights:  # A prior of one rate has its width in its first layer.
        slopes = np.logaddexp(weights[_FIRST_MATRIX], 0) / np.exp(LOG_UNIT * weights.pop(_WIDTH)[0])
        weights[_FIRST_MATRIX] = np.log(np.expm1(slopes))


def _carry_over(experiment: Experiment, stored: Values, params: Params) -> Params:
    """Fits `params`, whose config is `stored`, to an experiment. The rest is left as it is."""
    model, found = experiment.model(), flatten_dict(params, sep="/")
    if isinstance(model, EntropyCoded) and model.has_gains:
        if old := _range_for(type(model), stored, model.config.distortion):
            one = experiment.lmbda or math.nan
            _move_rates(found, old, model.lmbda_range or (one, one))
        for path, leaf in flatten_dict(param_shapes(model), sep="/").items():
            if _follows_the_rate(path):
                found.setdefault(path, np.zeros(leaf.shape, np.float32))
    new_blocks = tuple(
        f"{block}/"
        for block in (model.replaced_blocks if isinstance(model, Autoencoder) else ())
        if not any(path.startswith(f"{block}/{replace.NAME}/") for path in found)
    )
    if new_blocks:
        fresh = flatten_dict(init_params(model, experiment.recipe.seed), sep="/")
        found = {path: leaf for path, leaf in found.items() if not path.startswith(new_blocks)}
        found |= {path: leaf for path, leaf in fresh.items() if path.startswith(new_blocks)}
    return unflatten_dict(found, sep="/")


def weights(experiment: Experiment, init_from: str) -> Params:
    """The parameters for a new run to start from, checked against its model."""
    source = find(init_from, experiment.lmbda or 0.0)
    if isinstance(source, Workdir):
        config, params = source.read_json()["config"], source.weights()[1]
    else:
        stored = model_format.read(source)
        stored.check_intact()
        config, params = stored.config, stored.params
    params = _carry_over(experiment, config, params)
    model_file.check_params(experiment.model(), params, f"--init_from={init_from}")
    return params
