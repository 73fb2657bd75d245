"""The end of a study: its table, and the report that opens with it."""

from __future__ import annotations

import dataclasses
import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from lic_jax import files, metrics
from lic_jax.errors import LicError, log, one_line
from lic_jax.evaluation import compare, curves, report, tables
from lic_jax.evaluation.axes import AXES
from lic_jax.methods.coded import EntropyCoded
from lic_jax.training import outputs
from lic_jax.workflows.study_plan import Variant

_PUBLISHED = "Paper's figures"


@dataclasses.dataclass
class _Row:
    """One point of one variant. None is an empty cell."""

    flagfile: str
    lmbda: float | None
    quality: float | None
    steps: int
    bpp: float
    psnr: float | None
    ms_ssim: float | None
    loss: float | None
    loss_change: float | None = None  # In percent, as is the BD-rate.
    bd_rate: float | None = None
    bd_range: str | None = None  # The qualities over which the BD-rate is taken.
    published: str | None = None


class _Column(NamedTuple):
    heading: str
    field: str  # Of `_Row`.
    format: str

    def cell(self, row: _Row) -> str:
        value = getattr(row, self.field)
        return "" if value is None else format(value, self.format)


_COLUMNS = (
    _Column("Flagfile", "flagfile", "s"),
    _Column("lmbda", "lmbda", ".12g"),
    _Column("Quality", "quality", "g"),
    _Column("Steps", "steps", "d"),
    _Column("bpp", "bpp", ".4f"),
    _Column("PSNR", "psnr", ".3f"),
    _Column("MS-SSIM", "ms_ssim", ".5f"),
    _Column("Loss", "loss", ".4f"),
    _Column("Loss change (%)", "loss_change", "+.2f"),
    _Column("BD-rate (%)", "bd_rate", "+.2f"),
    _Column("Over", "bd_range", "s"),
    _Column(_PUBLISHED, "published", "s"),
)


def _distortion(variant: Variant) -> str | None:
    """The D of its bpp + λ D, if that is a standard one."""
    model = variant.experiments[0].model()
    standard = isinstance(model, EntropyCoded) and not model.has_own_loss
    distortion = model.config.distortion if standard else None
    return distortion if distortion in ("mse", "ms_ssim") else None


def _loss(point: files.JsonObject, distortion: str | None) -> float | None:
    """A point's bpp + λ D, from its images' real files."""
    images = point["images"]
    if distortion is None or point["quality"] is not None:  # A quality has a λ of its own.
        return None
    if distortion == "mse":
        errors = [255**2 / 10 ** (image["psnr-rgb"] / 10) for image in images]
    else:
        errors = [1 - image["ms-ssim-rgb"] for image in images if "ms-ssim-rgb" in image]
    if len(errors) < len(images):
        return None
    rate = statistics.fmean(image["bpp"] for image in images)
    return rate + point["lmbda"] * statistics.fmean(errors)


def _rows(variant: Variant, result: files.JsonObject) -> list[_Row]:
    """The rows of a variant's own measurements, by λ and quality."""
    means, distortion = result["results"], _distortion(variant)
    rows = [
        _Row(
            flagfile=variant.name,
            lmbda=point["lmbda"],
            quality=point["quality"],
            steps=point["step"],
            bpp=means["bpp"][index],
            psnr=means["psnr-rgb"][index] if "psnr-rgb" in means else None,
            ms_ssim=means["ms-ssim-rgb"][index] if "ms-ssim-rgb" in means else None,
            loss=_loss(point, distortion),
        )
        for index, point in enumerate(result["points"])
    ]
    return sorted(rows, key=lambda row: (row.lmbda or 0, row.quality or 0))


def _add_bd_rate(rows: list[_Row], anchor: curves.Curve, curve: curves.Curve, metric: str) -> None:
    """Fills in the BD-rate and its range, if the curves have enough points."""
    if min(len(anchor.bpp), len(curve.bpp)) < metrics.MIN_POINTS:
        return
    bd_rate = compare.bd_rate(anchor, curve, metric)
    shared = compare.overlap(anchor.quality(metric), curve.quality(metric))
    for row in rows:
        row.bd_rate = bd_rate
        row.bd_range = AXES[metric].span(shared) if shared else None


def table(results: Sequence[tuple[Variant, Path]], metric: str) -> tables.Table:
    """A row for each point of each variant's result. Differences are to the first variant."""
    first, first_path = results[0]
    (anchor,) = curves.load(str(first_path))
    first_result = files.read_json(first_path)
    first_losses = {row.lmbda: row.loss for row in _rows(first, first_result)}
    rows, problems = [], []
    for variant, path in results:
        own = _rows(variant, files.read_json(path))
        try:
            _add_bd_rate(own, anchor, curves.load(str(path))[0], metric)
        except LicError as error:
            problems.append(f"{variant.name} has no BD-rate: {error}.")
        for row in own:
            reference = first_losses.get(row.lmbda)
            if row.loss and reference and _distortion(variant) == _distortion(first):
                row.loss_change = 100 * (row.loss / reference - 1)
        if variant.published:
            own[0].published = f"published: {variant.published}"
        rows += own

    columns = [column for column in _COLUMNS if any(map(column.cell, rows))]
    images = first_result["image_set"]
    notes = {
        "bpp": f"Measured from real files, over {images['images']} images of {images['name']}.",
        "loss": "The loss is bpp + lmbda x distortion.",
        "loss_change": f"Its change is against {first.name} at the same lmbda.",
        "bd_rate": f"BD-rate is on {curves.METRICS[metric]}, against {first.name}.",
        "published": "Published figures are quoted from the flagfiles, and not measured here.",
    }
    explained = [notes[column.field] for column in columns if column.field in notes]
    return tables.Table(
        [column.heading for column in columns],
        [[column.cell(row) for column in columns] for row in rows],
        " ".join(explained + problems),
    )


def _for_terminal(table: tables.Table) -> str:
    """The table as text, with the long quotations below the rows."""
    if table.header[-1] != _PUBLISHED:
        return tables.render(table, ".txt").rstrip()
    narrow = tables.Table(table.header[:-1], [row[:-1] for row in table.rows], table.note)
    quoted = (one_line(f"{row[0]}, {row[-1]}") for row in table.rows if row[-1])
    return tables.render(narrow, ".txt") + "\n".join(quoted)


def check_outputs(root: Path) -> None:
    """Refuses a folder in which `write` would overwrite what it has not written."""
    starts = {
        "table.md": rb"\| Flagfile \|",
        "table.csv": rb"Flagfile,",
        "report.html": rb"<!doctype html>.*<h2>Study</h2>",
    }
    for name, start in starts.items():
        outputs.check(root / name, start)


def write(results: Sequence[tuple[Variant, Path]], failures: Sequence[str], root: Path) -> str:
    """Writes table.md, table.csv and report.html. Returns the table as text."""
    for_ms_ssim = all(
        _distortion(variant) == "ms_ssim" and "ms_ssim" in curves.load(str(path))[0].scores
        for variant, path in results
    )
    metric = "ms_ssim" if for_ms_ssim else "psnr"
    made = table(results, metric)
    if failures:
        made = dataclasses.replace(made, note=f"{made.note} Left out: {'; '.join(failures)}.")
    for suffix in ".md", ".csv":
        files.write_bytes(root / f"table{suffix}", tables.render(made, suffix).encode())
    comparison = compare.compare([str(path) for _, path in results], metric=metric)
    files.write_bytes(root / "report.html", report.render(comparison, made).encode())
    log.info(f"wrote table.md, table.csv and report.html in {root}")
    return _for_terminal(made)
