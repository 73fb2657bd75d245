"""The end of a study: its table, and the report that opens with it."""

from __future__ import annotations

import dataclasses
import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lic_jax import files, metrics
from lic_jax.errors import LicError, log, one_line
from lic_jax.evaluation import compare, curves, report, tables
from lic_jax.evaluation.axes import AXES
from lic_jax.methods.coded import EntropyCoded
from lic_jax.training import outputs
from lic_jax.workflows.study_plan import Variant

_PUBLISHED = "Paper's figures"
_FORMATS = {
    "lmbda": ".12g", "Quality": "g", "Steps": "d", "bpp": ".4f", "PSNR": ".3f", "MS-SSIM": ".5f",
    "Loss": ".4f", "Loss change (%)": "+.2f", "BD-rate (%)": "+.2f", "Over": "s", _PUBLISHED: "s",
}  # fmt: skip

Row = dict[str, Any]


def _distortion(variant: Variant) -> str | None:
    """The D of its bpp + λ D, if that is a standard one."""
    model = variant.experiments[0].model()
    standard = isinstance(model, EntropyCoded) and not model.has_own_loss
    distortion = model.config.distortion if standard else None
    return distortion if distortion in ("mse", "ms_ssim") else None


def _loss(point: dict[str, Any], distortion: str | None) -> float | None:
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


def _points(variant: Variant, result: dict[str, Any]) -> list[Row]:
    names = {"bpp": "bpp", "psnr-rgb": "PSNR", "ms-ssim-rgb": "MS-SSIM"}
    columns = {names[key]: values for key, values in result["results"].items() if key in names}
    rows = [
        {
            "Flagfile": variant.name,
            "lmbda": point["lmbda"],
            "Quality": point["quality"],
            "Steps": point["step"],
            "Loss": _loss(point, _distortion(variant)),
            **{name: values[index] for name, values in columns.items()},
        }
        for index, point in enumerate(result["points"])
    ]
    return sorted(rows, key=lambda row: (row["lmbda"] or 0, row["Quality"] or 0))


def _bd_rate(anchor: curves.Curve, curve: curves.Curve, metric: str) -> Row:
    """The cells of the BD-rate and of its range, if the curves have enough points."""
    if min(len(anchor.bpp), len(curve.bpp)) < metrics.MIN_POINTS:
        return {}
    bd_rate = compare.bd_rate(anchor, curve, metric)
    shared = compare.overlap(anchor.quality(metric), curve.quality(metric))
    return {"BD-rate (%)": bd_rate, "Over": shared and AXES[metric].span(shared)}


def table(results: Sequence[tuple[Variant, Path]], metric: str) -> tables.Table:
    """A row for each point. Differences are to the first variant."""
    first, (anchor,) = results[0][0], curves.load(str(results[0][1]))
    base = files.read_json(results[0][1])
    losses = {row["lmbda"]: row["Loss"] for row in _points(first, base)}
    rows, problems = [], []
    for variant, path in results:
        own = _points(variant, files.read_json(path))
        try:
            bd_rate = _bd_rate(anchor, curves.load(str(path))[0], metric)
        except LicError as error:
            bd_rate = {}
            problems.append(f"{variant.name} has no BD-rate: {error}.")
        for row in own:
            row |= bd_rate
            reference = losses.get(row["lmbda"])
            if row["Loss"] and reference and _distortion(variant) == _distortion(first):
                row["Loss change (%)"] = 100 * (row["Loss"] / reference - 1)
        if variant.published:
            own[0][_PUBLISHED] = f"published: {variant.published}"
        rows += own

    shown = [name for name in _FORMATS if any(row.get(name) is not None for row in rows)]
    images = base["image_set"]
    notes = {
        "bpp": f"Measured from real files, over {images['images']} images of {images['name']}.",
        "Loss": "The loss is bpp + lmbda x distortion.",
        "Loss change (%)": f"Its change is against {first.name} at the same lmbda.",
        "BD-rate (%)": f"BD-rate is on {curves.METRICS[metric]}, against {first.name}.",
        _PUBLISHED: "Published figures are quoted from the flagfiles, and not measured here.",
    }
    cells = [
        [
            row["Flagfile"],
            *("" if row.get(n) is None else format(row[n], _FORMATS[n]) for n in shown),
        ]
        for row in rows
    ]
    note = " ".join([*(notes[name] for name in shown if name in notes), *problems])
    return tables.Table(["Flagfile", *shown], cells, note)


def _for_terminal(table: tables.Table) -> str:
    """The long quotations go below the rows."""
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
