"""Trains, exports and evaluates several variants, and ends with their table and report."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax

from lic_jax import files
from lic_jax.data import sources
from lic_jax.errors import LicError, log
from lic_jax.evaluation import evaluate, points
from lic_jax.evaluation.results import pixel_digest, set_digest
from lic_jax.training import dry_run, export, hosts, launch, outputs
from lic_jax.training.workdir import Workdir
from lic_jax.workflows import study_plan, study_table
from lic_jax.workflows.study_plan import Plan, Variant


def _check_root(root: Path) -> None:
    if files.kind(root) == "file":
        raise LicError(f"cannot write into {root}: it is a file")
    if Workdir(root).is_run() or Workdir(root).sweep_runs():
        raise LicError(f"{root} holds a run or a sweep: a study needs a folder of its own")


def _check_outputs(plans: list[Plan], root: Path) -> None:
    """Refuses a folder in which the study would overwrite what it has not written."""
    outputs.check(root / ".lock", None)
    for variant, jobs, _ in plans:
        folder, result = _places(variant, root)
        for job in jobs:
            outputs.check(export.model_path(job.workdir, folder), outputs.MODEL, root / "runs")
        outputs.check_result(result, folder)
    study_table.check_outputs(root)


def _places(variant: Variant, root: Path) -> tuple[Path, Path]:
    """The folder of its models, and its result."""
    return root / "models" / variant.name, root / "results" / f"{variant.name}.json"


def _image_digest(data: str) -> str:
    """Reads every image, so that a damaged one shows before the training and not after it."""
    source = sources.open_source(data, training=False)
    pictures = (source.read(index).rgb for index in range(len(source)))
    return set_digest(map(pixel_digest, pictures))


def _prepare(variants: Sequence[Variant], data: str | None, root: Path) -> tuple[list[Plan], Any]:
    hosts.on_primary(lambda: _check_root(root))
    images = hosts.on_primary(lambda: data and _image_digest(data))
    plans = study_plan.make(variants, root / "runs")
    hosts.on_primary(lambda: _check_outputs(plans, root))
    return plans, images


def measure(
    variants: Sequence[Variant], eval_data: str | None, workdir: files.PathLike
) -> dict[str, Any]:
    """`dry_run.measure` for what is left to train. Times are sums, and the rest of the longest."""
    plans, _ = _prepare(variants, eval_data, files.locate(workdir))
    reports = {
        variant.name: dry_run.measure(own, variant.train_data, variant.options)
        for variant, _, own in plans
        if own
    }
    return {
        **{
            k: v
            for k, v in max(reports.values(), key=lambda r: r["hours"]).items()
            if k != "cohorts"
        },
        **{key: sum(r[key] for r in reports.values()) for key in ("compile_seconds", "hours")},
        "runs": sum(len(plan.own) for plan in plans),
        "flagfiles": {v.name: reports.get(v.name, {"hours": 0.0}) for v in variants},
    }


def _train(plans: list[Plan]) -> dict[str, str]:
    """Returns the runs that diverged, which must not keep the others from training."""
    diverged: dict[str, str] = {}
    for number, (variant, runs, own) in enumerate(plans, 1):
        shared = f": it shares {len(runs) - len(own)} of its runs" if len(own) < len(runs) else ""
        log.info(f"{variant.name}, flagfile {number} of {len(plans)}{shared}")
        try:
            if own:
                launch.run_jobs(own, variant.train_data, variant.options)
        except launch.Diverged as error:
            log.warning(str(error))
            diverged |= error.causes
        # JAX keeps every pmapped program, each in thousands of memory mappings. Linux allows a
        # process 65,530 of those, and XLA crashes past that.
        jax.clear_caches()
    return diverged


def _is_current(output: Path, name: str, curve: points.CodecUnderTest, images: str) -> bool:
    """Whether a result is of just these models and images."""
    try:
        result = files.read_json(output)
        measured = {point["fingerprint"] for point in result["points"]}
        wanted = {point.facts["fingerprint"] for point in curve.points}
        return (result["name"], result["image_set"]["digest"], measured) == (name, images, wanted)
    except (LicError, LookupError, TypeError):
        return False


def _evaluate(variant: Variant, runs: list[Workdir], data: str, images: str, root: Path) -> Path:
    folder, output = _places(variant, root)
    models = export.export_sweep(runs, folder, switches=variant.switches)
    curve = points.learned_codec([*map(str, models)], method=variant.experiments[0].code)
    with curve.resources:
        if not _is_current(output, variant.name, curve, images):
            log.info(f"evaluating {variant.name}")
            evaluate.run(curve, data, output, variant.name)
    return output


def run(variants: Sequence[Variant], eval_data: str, workdir: files.PathLike) -> Iterator[str]:
    """Yields the table, on the first host. If some variants failed, it then raises."""
    root = files.locate(workdir)
    plans, images = _prepare(variants, eval_data, root)
    with contextlib.ExitStack() as stack:
        hosts.on_primary(lambda: stack.enter_context(Workdir(root).locked()))
        diverged, primary = _train(plans), hosts.is_primary()
        hosts.leave()
        if not primary:
            return
        _check_outputs(plans, root)
        results, failures = [], [str(launch.Diverged(diverged))] if diverged else []
        for variant, jobs, _ in plans:
            runs = [job.workdir for job in jobs if str(job.workdir.path) not in diverged]
            try:
                if runs:
                    results.append((variant, _evaluate(variant, runs, eval_data, images, root)))
            except files.StorageError:
                raise  # A table without this row would replace one that has it.
            except LicError as error:
                failures.append(f"{variant.name}: {error}")
        if results:
            yield study_table.write(results, failures, root)
    if failures:
        raise LicError("; ".join(failures))
