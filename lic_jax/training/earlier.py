"""Runs and weights from before a setting existed go on without it, under their old command."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any

from lic_jax.bitstream import model_format
from lic_jax.errors import LicError, log
from lic_jax.methods.experiment import Experiment
from lic_jax.methods.fields import Settings
from lic_jax.training import checkpoints, hosts
from lic_jax.training.workdir import Workdir


def _stored(source: Workdir) -> Iterator[tuple[str, dict[str, Any]]]:
    """The method and fields of an exported model, or of each run that has begun."""
    with contextlib.suppress(LicError):  # What reads its weights names the fault.
        if source.path.is_file():
            model = model_format.read(source.path)
            yield model.method, model.config
            return
        for run in source.sweep_runs() or [source]:
            if checkpoints.steps(run.checkpoints):
                yield run.stored_settings()


def _implied(source: Workdir, method: str, kinds: Sequence[type[Settings]]) -> dict[str, Any]:
    found, names = {}, {name for kind in kinds for name in kind.names()}
    for stored in (fields for name, fields in _stored(source) if name == method):
        for kind in kinds:
            for new in kind.later.keys() - stored.keys():
                found[new] = getattr(kind, new)
                found |= {name: stored[name] for name in names & stored.keys() & {*kind.later[new]}}
    return found


def _chosen(experiment: Experiment) -> set[str]:
    """The settings that the user changed from the preset."""
    asked = experiment.settings()
    preset = type(experiment.model()).preset(
        experiment.size, asked.get("distortion", "mse"), experiment.lmbda or 0.0
    )
    fields = (*dataclasses.fields(experiment.config), *dataclasses.fields(experiment.recipe))
    return {f.name for f in fields if asked[f.name] != preset.get(f.name, f.default)}


def as_started(
    experiments: Sequence[Experiment], root: Workdir, init_from: str | None
) -> list[Experiment]:
    """Also a new λ in an old sweep, which must match the others. What the user chose stays."""
    first, chosen = experiments[0], _chosen(experiments[0])
    sources: list[tuple[Workdir, list[type[Settings]]]] = []
    if init_from:  # Weights bring their config along, but not their recipe.
        sources.append((Workdir(init_from, first.code), [type(first.config)]))
    sources.append((root, [type(first.config), type(first.recipe)]))
    for source, kinds in sources:
        implied = hosts.from_primary(functools.partial(_implied, source, first.method, kinds))
        settings = {name: implied[name] for name in sorted(implied.keys() - chosen)}
        asked = experiments[0].settings()
        experiments = [experiment.replace(**settings) for experiment in experiments]
        used = experiments[0].settings()
        if changed := [f"{name}={used[name]}" for name in settings if used[name] != asked[name]]:
            log.warning(f"{source.path} has {', '.join(changed)}, which this run keeps")
    return list(experiments)
