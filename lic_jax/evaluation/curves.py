"""Rate-distortion curves from results, CompressAI's files, CSV files and publications."""

from __future__ import annotations

import dataclasses
import hashlib
import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Literal

from lic_jax import files
from lic_jax.errors import LicError, log, one_line, reason, unknown
from lic_jax.evaluation import csv_curves
from lic_jax.evaluation.axes import AXES, EXTRAS, decibels
from lic_jax.evaluation.published import IMAGE_SETS, publications

FORMAT = 1  # Of the results that `evaluate` writes.
METRICS = {name: axis.title for name, axis in AXES.items()}
LOSSES = {"mse": "MSE", "ms_ssim": "MS-SSIM", "lpips": "LPIPS", "wasserstein": "Wasserstein"}
_STALE_SSIMULACRA = "Its SSIMULACRA 2 is off its authors' program by points: evaluate it again."


def set_digest(image_digests: Iterable[str]) -> str:
    """Identifies a set of images by their pixels, whatever their names and order."""
    return hashlib.sha256(" ".join(sorted(image_digests)).encode()).hexdigest()[:16]


@dataclasses.dataclass(frozen=True)
class Curve:
    name: str
    origin: Literal["measured", "published", "imported"]  # Measured means by `evaluate`.
    source: str
    bpp: list[float]
    scores: dict[str, list[float]]  # By metric. MS-SSIM is in dB.
    image_set: dict[str, Any] | None = None  # Its name and digest, where they are known.
    seconds: dict[str, float] = dataclasses.field(default_factory=dict)  # Per image.
    points: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    path: Path | None = None
    trained_for: str | None = None  # A key of LOSSES, where it is known.
    backbone: str | None = None  # The digest of the network behind its LPIPS.
    caveat: str = ""

    def quality(self, metric: str) -> list[float]:
        if metric not in self.scores:
            can_add = self.origin == "measured" and metric in EXTRAS
            advice = f": evaluate it with --metrics={metric}" if can_add else ""
            raise LicError(f"{self.name} has no {METRICS[metric]} values{advice}")
        return self.scores[metric]


def scores(columns: dict[str, Any]) -> dict[str, list[float]]:
    found = {}
    for metric, axis in AXES.items():
        if values := next((columns[key] for key in axis.columns if key in columns), None):
            found[metric] = [float(value) for value in values]
    if "ms_ssim" in found and max(found["ms_ssim"]) <= 1:
        found["ms_ssim"] = [decibels(value) for value in found["ms_ssim"]]
    if any(len(values) != len(columns["bpp"]) for values in found.values()):
        raise ValueError("its lists differ in length")
    return found


def published_curves(image_set: str = "kodak") -> dict[str, Curve]:
    known = publications(image_set)
    return {
        key: Curve(
            f"{key} (published)",
            "published",
            entry["source"],
            entry["bpp"],
            scores(entry),
            known["image_set"],
            trained_for=entry.get("trained_for"),
            caveat=entry.get("caveat", ""),
        )
        for key, entry in (known["curves"] | known.get("curves_for_ms_ssim", {})).items()
    }


def find_published(name: str, image_set: str = "kodak") -> Curve | None:
    """By its name in any case, with or without " (published)"."""
    for key, curve in published_curves(image_set).items():
        if name.lower() in (key.lower(), curve.name.lower()):
            return curve
    return None


def _missing(name: str, image_set: str) -> LicError:
    if files.locate(name).is_dir():
        return LicError(f"{name} is a folder, but no sweep's: name the results in it")
    if name in publications(image_set).get("markers", ()):
        return LicError(
            f"the {name} paper prints too few points for a curve: they are only plot markers"
        )
    if others := [other for other in IMAGE_SETS if find_published(name, other)]:
        return LicError(f"{name} has a published curve on {', '.join(others)}, not on {image_set}")
    if "." in name or os.sep in name:
        return LicError(f"cannot read {name}: no such file")
    return unknown("file or published curve", name, published_curves(image_set))


def _trained_for(result: dict[str, Any], points: list[dict[str, Any]]) -> str | None:
    if points:
        losses = {str(point.get("distortion")) for point in points}
        return loss if len(losses) == 1 and (loss := losses.pop()) in LOSSES else None
    meta = result.get("meta")  # CompressAI's.
    said = str(meta.get("opt_metric")) if isinstance(meta, dict) else ""
    return "ms_ssim" if said.startswith("ms-ssim") else "mse" if said == "mse" else None


def _result(path: Path) -> Curve:
    result = files.read_json(path)
    if (
        not isinstance(result, dict)
        or not isinstance(result.get("results"), dict)
        or "bpp" not in result["results"]
    ):
        raise LicError(f"{path} is not a result file: it has no results with a list bpp")
    columns, ours = result["results"], "format" in result
    if ours:
        files.check_version(path, result["format"], FORMAT)
    try:
        times = {
            key: columns[key]
            for key in ("encoding_time", "decoding_time")
            if ours and columns.get(key)
        }
        points = [dict(point) for point in result["points"]] if ours else []
        scorers = dict(result.get("metrics", {})) if ours else {}
        lpips = scorers.get("lpips")
        stale = "ssimulacra2" in scorers and "blur" not in scorers["ssimulacra2"]
        return Curve(
            one_line(result.get("name") or path.stem),
            "measured" if ours else "imported",
            one_line(result.get("description") or path.name),
            [float(value) for value in columns["bpp"]],
            scores(columns),
            {key: one_line(result["image_set"][key]) for key in ("name", "digest")}
            if ours
            else None,
            {key: math.fsum(values) / len(values) for key, values in times.items()},
            points,
            path,
            _trained_for(result, points),
            lpips and one_line(lpips["backbone"]),
            _STALE_SSIMULACRA if stale else "",
        )
    except (KeyError, TypeError, ValueError) as error:
        raise LicError(f"{path} is not a valid result file: {reason(error)}") from None


def _is_sweep(folder: Path) -> bool:
    names = [path.name for path in files.children(folder)]
    return "results.json" in names or any(name.startswith("lmbda_") for name in names)


def _sweep(folder: Path) -> Curve:
    """The result that `sweep --eval_data` left, unless the runs have moved on since."""
    path = folder / "results.json"
    advice = f"run lic-jax evaluate --model={folder} --data=IMAGES --output={path}"
    if not path.is_file():
        raise LicError(f"the sweep in {folder} has not been evaluated: {advice}")
    from lic_jax.training import checkpoints
    from lic_jax.training.workdir import Workdir

    curve, sweep = _result(path), Workdir(folder)
    measured = {
        sweep.for_lmbda(point["lmbda"]).path.name: point.get("step")
        for point in curve.points
        if isinstance(point.get("lmbda"), int | float)
    }
    for run in sweep.sweep_runs():
        if newest := checkpoints.steps(run.checkpoints)[:1]:
            if run.path.name not in measured:
                log.warning(f"{path} has no point for {run.path.name}: {advice}")
            elif newest != [measured[run.path.name]]:
                raise LicError(f"{path} is not of the newest step in {run.path.name}: {advice}")
    return curve


def is_input(name: str) -> bool:
    """Whether `name` is a file or a sweep's folder."""
    return (path := files.locate(name)).is_file() or _is_sweep(path)


def load(name: str, published: str = "kodak") -> list[Curve]:
    """The curves of a file or a sweep's folder, or else the published curve of that name."""
    path = files.locate(name)
    if not is_input(name):
        if curve := find_published(name, published):
            return [curve]
        raise _missing(name, published)
    if not path.is_file():
        return [_sweep(path)]
    if path.suffix.lower() == ".json" or files.starts_with(path, b"{"):
        return [_result(path)]
    return [
        Curve(
            one_line(label or path.stem),
            "imported",
            one_line(path.name),
            columns["bpp"],
            scores(columns),
            path=path,
        )
        for label, columns in csv_curves.read(path).items()
    ]
