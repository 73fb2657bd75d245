"""Rate-distortion curves from results, CompressAI's files, CSV files and publications."""

from __future__ import annotations

import dataclasses
import os
import statistics
from pathlib import Path
from typing import Literal, NamedTuple

from lic_jax import files
from lic_jax.errors import LicError, log, one_line, reason, unknown
from lic_jax.evaluation import csv_curves, results
from lic_jax.evaluation.axes import AXES, EXTRAS, decibels
from lic_jax.evaluation.published import IMAGE_SETS, publications
from lic_jax.evaluation.results import ImageSet, MeasuredPoint
from lic_jax.files import JsonObject

METRICS = {name: axis.title for name, axis in AXES.items()}
LOSSES = {"mse": "MSE", "ms_ssim": "MS-SSIM", "lpips": "LPIPS", "wasserstein": "Wasserstein"}
_STALE_SSIMULACRA = "Its SSIMULACRA 2 is off its authors' program by points: evaluate it again."


class Seconds(NamedTuple):
    """The mean time for an image."""

    encoding: float
    decoding: float


@dataclasses.dataclass(frozen=True)
class Curve:
    """A codec's rates and qualities, with what is known of where they come from."""

    name: str
    origin: Literal["measured", "published", "imported"]  # Measured means by `evaluate`.
    source: str
    bpp: list[float]
    scores: dict[str, list[float]]  # By metric. MS-SSIM is in dB.
    image_set: ImageSet | None = None
    seconds: Seconds | None = None
    points: list[MeasuredPoint] = dataclasses.field(default_factory=list)  # If it is measured.
    path: Path | None = None
    trained_for: str | None = None  # A key of LOSSES, where it is known.
    backbone: str | None = None  # The digest of the network behind its LPIPS.
    caveat: str = ""

    @property
    def method(self) -> str | None:
        """The method of its first model, if it is a learned codec that `evaluate` measured."""
        return self.points[0].facts.get("method") if self.points else None

    @property
    def tune(self) -> str | None:
        """What its encoder was tuned for, if `evaluate` had a choice."""
        return self.points[0].facts.get("tune") if self.points else None

    def quality(self, metric: str) -> list[float]:
        """Its scores on that metric, or an error that says how to get them."""
        if metric not in self.scores:
            can_add = self.origin == "measured" and metric in EXTRAS
            advice = f": evaluate it with --metrics={metric}" if can_add else ""
            raise LicError(f"{self.name} has no {METRICS[metric]} values{advice}")
        return self.scores[metric]


def scores(columns: JsonObject) -> dict[str, list[float]]:
    """The metrics among a file's lists, under our names and with MS-SSIM in dB."""
    found = {}
    for metric, axis in AXES.items():
        if values := next((columns[key] for key in axis.columns if key in columns), None):
            found[metric] = [float(value) for value in values]
    if "ms_ssim" in found and max(found["ms_ssim"]) <= 1:
        found["ms_ssim"] = [decibels(value) for value in found["ms_ssim"]]
    if any(len(values) != len(columns["bpp"]) for values in found.values()):
        raise ValueError("its lists differ in length")
    return found


def published_images(image_set: str = "kodak") -> ImageSet:
    """What is known of the images behind published curves."""
    return ImageSet(**publications(image_set)["image_set"])


def published_curves(image_set: str = "kodak") -> dict[str, Curve]:
    """The curves published for those images, by name."""
    known = publications(image_set)
    return {
        name: Curve(
            name=f"{name} (published)",
            origin="published",
            source=entry["source"],
            bpp=entry["bpp"],
            scores=scores(entry),
            image_set=published_images(image_set),
            trained_for=entry.get("trained_for"),
            caveat=entry.get("caveat", ""),
        )
        for name, entry in (known["curves"] | known.get("curves_for_ms_ssim", {})).items()
    }


def printed_points(method: str, metric: str) -> list[tuple[float, float]]:
    """The (bpp, quality) that a method's paper prints for Kodak, which are too few for a curve."""
    paper = publications()["markers"].get(method)
    values = scores(paper).get(metric) if paper else None
    return list(zip(paper["bpp"], values, strict=True)) if values else []


def find_published(name: str, image_set: str = "kodak") -> Curve | None:
    """The published curve of that name, in any case, with or without " (published)"."""
    for key, curve in published_curves(image_set).items():
        if name.lower() in (key.lower(), curve.name.lower()):
            return curve
    return None


def _missing(name: str, image_set: str) -> LicError:
    """Says why `name` is no curve."""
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


def _as_imported(stored: JsonObject, path: Path) -> Curve:
    """The curve in the part of a result file that is CompressAI's."""
    meta = stored.get("meta")
    loss = str(meta.get("opt_metric")) if isinstance(meta, dict) else ""
    return Curve(
        name=one_line(stored.get("name") or path.stem),
        origin="imported",
        source=one_line(stored.get("description") or path.name),
        bpp=[float(value) for value in stored["results"]["bpp"]],
        scores=scores(stored["results"]),
        path=path,
        trained_for="ms_ssim" if loss.startswith("ms-ssim") else "mse" if loss == "mse" else None,
    )


def _as_measured(stored: JsonObject, path: Path) -> Curve:
    """The curve of a result file, with all that `evaluate` adds."""
    files.check_version(path, stored["format"], results.FORMAT)
    points = [MeasuredPoint.from_json(point) for point in stored["points"]]
    losses = {str(point.facts.get("distortion")) for point in points}
    times = [stored["results"].get(column) for column in ("encoding_time", "decoding_time")]
    images, scorers = stored["image_set"], dict(stored.get("metrics", {}))
    stale = "ssimulacra2" in scorers and "blur" not in scorers["ssimulacra2"]
    return dataclasses.replace(
        _as_imported(stored, path),
        origin="measured",
        image_set=ImageSet(one_line(images["name"]), one_line(images["digest"])),
        seconds=Seconds(*map(statistics.fmean, times)) if all(times) else None,
        points=points,
        trained_for=losses.pop() if len(losses) == 1 and losses <= LOSSES.keys() else None,
        backbone=one_line(scorers["lpips"]["backbone"]) if "lpips" in scorers else None,
        caveat=_STALE_SSIMULACRA if stale else "",
    )


def _read_result(path: Path) -> Curve:
    stored = files.read_json(path)
    columns = stored.get("results") if isinstance(stored, dict) else None
    if not isinstance(columns, dict) or "bpp" not in columns:
        raise LicError(f"{path} is not a result file: it has no results with a list bpp")
    try:
        return _as_measured(stored, path) if "format" in stored else _as_imported(stored, path)
    except (KeyError, TypeError, ValueError) as error:
        raise LicError(f"{path} is not a valid result file: {reason(error)}") from None


def _is_sweep(folder: Path) -> bool:
    names = [path.name for path in files.children(folder)]
    return "results.json" in names or any(name.startswith("lmbda_") for name in names)


def _read_sweep(folder: Path) -> Curve:
    """The result that `sweep --eval_data` left, unless the runs have moved on since."""
    path = folder / "results.json"
    advice = f"run lic-jax evaluate --model={folder} --data=IMAGES --output={path}"
    if not path.is_file():
        raise LicError(f"the sweep in {folder} has not been evaluated: {advice}")
    from lic_jax.training import checkpoints
    from lic_jax.training.workdir import Workdir

    curve, sweep = _read_result(path), Workdir(folder)
    measured = {
        sweep.for_lmbda(point.facts["lmbda"]).path.name: point.facts.get("step")
        for point in curve.points
        if isinstance(point.facts.get("lmbda"), int | float)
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
        return [_read_sweep(path)]
    if path.suffix.lower() == ".json" or files.starts_with(path, b"{"):
        return [_read_result(path)]
    return [
        Curve(
            name=one_line(label or path.stem),
            origin="imported",
            source=one_line(path.name),
            bpp=columns["bpp"],
            scores=scores(columns),
            path=path,
        )
        for label, columns in csv_curves.read(path).items()
    ]
