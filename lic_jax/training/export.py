"""From workdirs to model files."""

from __future__ import annotations

from pathlib import Path
from typing import Literal

import jax.numpy as jnp

from lic_jax import files, methods
from lic_jax.bitstream.model_format import Precision
from lic_jax.codec import model_file
from lic_jax.errors import LicError, unknown
from lic_jax.methods.experiment import Experiment
from lic_jax.methods.fields import Values
from lic_jax.training import outputs
from lic_jax.training.workdir import Workdir

StepChoice = int | Literal["best"] | None  # None is the newest.
Switches = Values | None  # New values for a config's `coding_only` fields.


def _switched(workdir: Workdir, switches: Switches) -> Experiment:
    """The run's experiment with other switches, of which none may decide the weights."""
    experiment = workdir.record().experiment
    coding_only, known = experiment.config.coding_only, experiment.settings()
    for name in switches or ():
        if name not in known:
            raise unknown(f"{experiment.method} setting", name, known)
        if name not in coding_only:
            raise LicError(
                f"{name} decides the weights, so it needs a run of its own: "
                f"export can set {', '.join(coding_only) or 'nothing'} of {experiment.method}"
            )
    return experiment.replace(**(switches or {}))


def export_run(
    workdir: Workdir,
    output: Path,
    precision: Precision = "float32",
    step: StepChoice = None,
    switches: Switches = None,
) -> Path:
    """Writes one model. It replaces no file but a model."""
    experiment = _switched(workdir, switches)
    outputs.check(output, outputs.MODEL)
    step, params = workdir.weights(None if step is None else workdir.find_step(step))
    module = experiment.model().clone(dtype=jnp.float32, remat=False)
    model_file.write(
        output, experiment.method, module, params, experiment.lmbda, step, precision, checked=True
    )
    return output


def model_path(run: Workdir, folder: Path) -> Path:
    """Where `export_sweep` writes a run's model."""
    return folder / f"{run.path.name}.safetensors"


def export_sweep(
    runs: list[Workdir],
    folder: Path,
    precision: Precision = "float32",
    step: StepChoice = None,
    switches: Switches = None,
) -> list[Path]:
    """Writes each run's model into a folder, once all of them are known to have that step."""
    steps = [None if step is None else run.find_step(step) for run in runs]
    for run in runs:
        outputs.check(model_path(run, folder), outputs.MODEL)
    return [
        export_run(run, model_path(run, folder), precision, found, switches)
        for run, found in zip(runs, steps, strict=True)
    ]


def export(
    workdir: files.PathLike,
    output: files.PathLike,
    precision: Precision = "float32",
    step: StepChoice = None,
    method: methods.Named | None = None,
    switches: Switches = None,
) -> list[Path]:
    """Exports a run to a file, or each run of a sweep into a folder."""
    source, target = Workdir(workdir, method), files.locate(output)
    if not (runs := source.sweep_runs()):
        return [export_run(source, target, precision, step, switches)]
    if target.suffix == ".safetensors":
        raise LicError(f"{workdir} holds a sweep of {len(runs)} runs, so --output must be a folder")
    return export_sweep(runs, target, precision, step, switches)
