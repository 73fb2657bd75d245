"""Trains, exports and evaluates several variants, and ends with their table and report."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import jax

from lic_jax import files
from lic_jax.data import sources
from lic_jax.errors import LicError, log
from lic_jax.evaluation import evaluate, points
from lic_jax.evaluation.results import pixel_digest, set_digest
from lic_jax.training import dry_run, export, hosts, launch, outputs, plan
from lic_jax.training.workdir import Workdir
from lic_jax.workflows import study_plan, study_table
from lic_jax.workflows.study_plan import Variant, VariantJobs


class StudyEstimate(NamedTuple):
    """What `study --dry_run` has measured."""

    runs: int
    reports: dict[str, dry_run.DryRunReport | None]  # By variant. None if it shares all its runs.

    def to_json(self) -> files.JsonObject:
        """The object that the command prints. Times are sums, and the rest is of the longest."""
        measured = [report for report in self.reports.values() if report]
        total = dry_run.in_turn([report.total for report in measured])
        longest = max(measured, key=lambda report: report.total.hours)
        flagfiles = {
            name: report.to_json() if report else {"hours": 0.0}
            for name, report in self.reports.items()
        }
        return total._asdict() | longest.machine() | {"runs": self.runs, "flagfiles": flagfiles}


def _check_root(root: Path) -> None:
    if files.kind(root) == "file":
        raise LicError(f"cannot write into {root}: it is a file")
    if Workdir(root).is_run() or Workdir(root).sweep_runs():
        raise LicError(f"{root} holds a run or a sweep: a study needs a folder of its own")


def _check_outputs(planned: list[VariantJobs], root: Path) -> None:
    """Refuses a folder in which the study would overwrite what it has not written."""
    outputs.check(root / ".lock", None)
    for variant, jobs, _ in planned:
        folder, result = _places(variant, root)
        for job in jobs:
            outputs.check(export.model_path(job.workdir, folder), outputs.MODEL, root / "runs")
        outputs.check_result(result, folder)
    study_table.check_outputs(root)


def _places(variant: Variant, root: Path) -> tuple[Path, Path]:
    """The folder of a variant's models, and the file of its result."""
    return root / "models" / variant.name, root / "results" / f"{variant.name}.json"


def _image_digest(data: str) -> str:
    """Reads every image, so that a damaged one shows before the training and not after it."""
    source = sources.open_source(data, training=False)
    pictures = (source.read(index).rgb for index in range(len(source)))
    return set_digest(map(pixel_digest, pictures))


def _prepare(
    variants: Sequence[Variant], eval_data: str | None, root: Path
) -> tuple[list[VariantJobs], str | None]:
    """Makes all checks. Returns the jobs and, on the first host, the digest of `eval_data`."""
    hosts.on_primary(lambda: _check_root(root))
    images = hosts.on_primary(lambda: eval_data and _image_digest(eval_data))
    planned = study_plan.make(variants, root / "runs")
    hosts.on_primary(lambda: _check_outputs(planned, root))
    return planned, images


def _launch_plan(variant: Variant, jobs: list[plan.TrainingJob]) -> plan.LaunchPlan:
    """Made when its turn has come, so that only one variant's images are in memory."""
    return plan.make(jobs, variant.train_data, variant.options)


def measure(
    variants: Sequence[Variant], eval_data: str | None, workdir: files.PathLike
) -> StudyEstimate:
    """A dry run of all that is left to train."""
    planned, _ = _prepare(variants, eval_data, files.locate(workdir))
    reports = {
        variant.name: dry_run.measure(_launch_plan(variant, own)) if own else None
        for variant, _, own in planned
    }
    return StudyEstimate(sum(len(each.own) for each in planned), reports)


def _train(planned: list[VariantJobs]) -> dict[str, str]:
    """Trains every variant. Returns the cause for each run that has diverged, by its path."""
    diverged: dict[str, str] = {}
    for number, (variant, runs, own) in enumerate(planned, 1):
        shared = f": it shares {len(runs) - len(own)} of its runs" if len(own) < len(runs) else ""
        log.info(f"{variant.name}, flagfile {number} of {len(planned)}{shared}")
        try:
            if own:
                launch.train(_launch_plan(variant, own))
        except launch.Diverged as error:
            log.warning(str(error))
            diverged |= error.causes
        # JAX keeps every pmapped program, each in thousands of memory mappings. Linux allows a
        # process 65,530 of those, and XLA crashes past that.
        jax.clear_caches()
    return diverged


def _is_current(output: Path, name: str, codec: points.CodecUnderTest, images: str) -> bool:
    """Whether a result is of just these models and images."""
    try:
        result = files.read_json(output)
        measured = {point["fingerprint"] for point in result["points"]}
        wanted = {point.facts["fingerprint"] for point in codec.points}
        return (result["name"], result["image_set"]["digest"], measured) == (name, images, wanted)
    except (LicError, LookupError, TypeError):
        return False


def _evaluate(variant: Variant, runs: list[Workdir], data: str, images: str, root: Path) -> Path:
    """Exports and scores a variant, unless that has been done. Returns its result's file."""
    folder, output = _places(variant, root)
    models = export.export_sweep(runs, folder, switches=variant.switches)
    codec = points.learned_codec([*map(str, models)], method=variant.experiments[0].code)
    with codec.resources:
        if not _is_current(output, variant.name, codec, images):
            log.info(f"evaluating {variant.name}")
            evaluate.run(codec, data, output, variant.name)
    return output


def run(variants: Sequence[Variant], eval_data: str, workdir: files.PathLike) -> Iterator[str]:
    """Runs the study, and yields its table on the first host. It then raises if a part failed."""
    root = files.locate(workdir)
    planned, images = _prepare(variants, eval_data, root)
    with contextlib.ExitStack() as stack:
        hosts.on_primary(lambda: stack.enter_context(Workdir(root).locked()))
        diverged = _train(planned)
        primary = hosts.is_primary()
        hosts.leave()
        if not primary:
            return
        assert images
        _check_outputs(planned, root)
        results = []
        failures = [str(launch.Diverged(diverged))] if diverged else []
        for variant, jobs, _ in planned:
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
