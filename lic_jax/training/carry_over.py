"""Fits trained weights to a new run that has other rates, or some blocks replaced."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from lic_jax.bitstream.model_format import Params
from lic_jax.methods.autoencoder import Autoencoder
from lic_jax.methods.base import Method
from lic_jax.methods.coded import CodedConfig, EntropyCoded
from lic_jax.methods.experiment import Experiment, init_params, param_shapes
from lic_jax.nn import replace
from lic_jax.nn.rate import LOG_UNIT

_WIDTH, _FIRST_MATRIX = "entropy/prior/width/terms", "entropy/prior/matrix_0"


def _range_for(code: type[Method], stored: Mapping[str, Any], distortion: str) -> tuple[float, ...]:
    """The stored range of λ, in the units of another distortion."""
    factor = code.usual_lmbda(distortion) / code.usual_lmbda(stored.get("distortion", "mse"))
    ends = CodedConfig(lmbda_range=stored.get("lmbda_range", ())).lmbda_range
    return tuple(end * factor for end in ends)


def rate_settings(
    code: type[Method], stored: Mapping[str, Any], lmbda: float | None, distortion: str
) -> dict[str, Any]:
    """From the config of variable-rate weights: the run keeps their range, unless it has one λ."""
    if not (issubclass(code, EntropyCoded) and stored.get("lmbda_range")):
        return {}
    if lmbda is None:
        return {"lmbda_range": _range_for(code, stored, distortion)}
    return {"lmbda_range": (), "gains": True}


def _move_rates(weights: dict[str, Any], old: tuple[float, ...], new: tuple[float, ...]) -> None:
    """Restates each `LogGain` over the new range, so that every λ keeps its gain."""
    (low, high), (first, last) = np.log(old), np.log(new)
    stretch = (last - first) / (high - low)
    middle = np.clip((first + last - low - high) / 2 / (high - low), -1, 1)
    for path in [path for path in weights if path.startswith("gains_") or path == _WIDTH]:
        level, slope, bend = weights[path]
        rise = 0 if "/correction/" in path else (high - low) / 2 / LOG_UNIT
        level = level + (slope + rise) * middle + bend * middle**2
        terms = level, stretch * (slope + 2 * bend * middle), stretch**2 * bend
        weights[path] = np.array(terms, np.float32)
    if first == last and _WIDTH in weights:  # A prior of one rate has its width in its first layer.
        slopes = np.logaddexp(weights[_FIRST_MATRIX], 0) / np.exp(LOG_UNIT * weights.pop(_WIDTH)[0])
        weights[_FIRST_MATRIX] = np.log(np.expm1(slopes))


def weights(experiment: Experiment, stored: Mapping[str, Any], params: Params) -> Params:
    """`params`, whose config is `stored`, for this experiment. What cannot fit is left as it is."""
    model, found = experiment.model(), flatten_dict(params, sep="/")
    if isinstance(model, EntropyCoded) and model.has_gains:
        if old := _range_for(type(model), stored, model.config.distortion):
            one = experiment.lmbda or math.nan
            _move_rates(found, old, model.lmbda_range or (one, one))
        for path, leaf in flatten_dict(param_shapes(model), sep="/").items():
            if path.startswith("gains_") or path == _WIDTH:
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
