"""From workdirs to model files."""

from __future__ import annotations

from pathlib import Path
from typing import Literal

from lic_jax import files, methods
from lic_jax.codec import model_file, self_check
from lic_jax.errors import LicError
from lic_jax.training.workdir import Workdir

Step = int | Literal["best"] | None  # None is the newest.


def export_run(workdir: Workdir, output: Path, half: bool = False, step: Step = None) -> Path:
    experiment = workdir.record()[0]
    step, params = workdir.weights(None if step is None else workdir.find_step(step))
    module = type(experiment.model())(experiment.config)
    model_file.write(
        output, experiment.method, module, params, experiment.lmbda, step, half, self_check.check
    )
    return output


def export_sweep(
    runs: list[Workdir], folder: Path, half: bool = False, step: Step = None
) -> list[Path]:
    steps = [None if step is None else run.find_step(step) for run in runs]  # All, or none.
    return [
        export_run(run, folder / f"{run.path.name}.safetensors", half, found)
        for run, found in zip(runs, steps, strict=True)
    ]


def export(
    workdir: files.PathLike,
    output: files.PathLike,
    half: bool = False,
    step: Step = None,
    method: methods.Named | None = None,
) -> list[Path]:
    """Exports a run to a file, or each run of a sweep into a folder."""
    source, target = Workdir(workdir, method), files.locate(output)
    if not (runs := source.sweep_runs()):
        return [export_run(source, target, half, step)]
    if target.suffix == ".safetensors":
        raise LicError(f"{workdir} holds a sweep of {len(runs)} runs, so --output must be a folder")
    return export_sweep(runs, target, half, step)
