"""Rate-distortion curves from results, CompressAI's files, CSV files and publications."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Literal

from lic_jax import files
from lic_jax.errors import LicError, one_line, reason, unknown
from lic_jax.evaluation import csv_curves

FORMAT = 1  # Of the results that `evaluate` writes.
METRICS = {"psnr": "PSNR", "ms_ssim": "MS-SSIM"}


def decibels(ms_ssim: float) -> float:
    return -10 * math.log10(1 - ms_ssim) if ms_ssim < 1 else math.inf


def set_digest(image_digests: Iterable[str]) -> str:
    """Identifies a set of images by their pixels, whatever their names and order."""
    return hashlib.sha256(" ".join(sorted(image_digests)).encode()).hexdigest()[:16]


@dataclasses.dataclass(frozen=True)
class Curve:
    name: str
    origin: Literal["measured", "published", "imported"]  # Measured means by `evaluate`.
    source: str
    bpp: list[float]
    scores: dict[str, list[float]]  # In dB, by metric.
    image_set: dict[str, Any] | None = None  # Its name and digest, where they are known.
    seconds: dict[str, float] = dataclasses.field(default_factory=dict)  # Per image.
    points: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    path: Path | None = None

    def quality(self, metric: str) -> list[float]:
        if metric not in self.scores:
            raise LicError(f"{self.name} has no {METRICS[metric]} values")
        return self.scores[metric]


def scores(columns: dict[str, Any]) -> dict[str, list[float]]:
    found = {}
    for metric, keys in (
        ("psnr", ("psnr-rgb", "psnr")),
        ("ms_ssim", ("ms-ssim-rgb", "ms-ssim", "ms_ssim")),
    ):
        if values := next((columns[key] for key in keys if key in columns), None):
            found[metric] = [float(value) for value in values]
    if "ms_ssim" in found and max(found["ms_ssim"]) <= 1:
        found["ms_ssim"] = [decibels(value) for value in found["ms_ssim"]]
    if any(len(values) != len(columns["bpp"]) for values in found.values()):
        raise ValueError("its lists differ in length")
    return found


@functools.cache
def publications() -> dict[str, Any]:
    return files.read_json(Path(__file__).with_name("kodak.json"))


def _published(name: str) -> Curve:
    known = publications()
    for key, entry in known["curves"].items():
        if key.lower() == name.lower():
            return Curve(
                f"{key} (published)",
                "published",
                entry["source"],
                entry["bpp"],
                scores(entry),
                known["image_set"],
            )
    if name in known["markers"]:
        raise LicError(
            f"the {name} paper prints too few points for a curve: they are only plot markers"
        )
    if "." in name or os.sep in name:
        raise LicError(f"cannot read {name}: no such file")
    raise unknown("file or published curve", name, known["curves"])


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
            [dict(point) for point in result["points"]] if ours else [],
            path,
        )
    except (KeyError, TypeError, ValueError) as error:
        raise LicError(f"{path} is not a valid result file: {reason(error)}") from None


def load(name: str) -> list[Curve]:
    """A file's curves, or else the published Kodak curve of that name."""
    path = files.locate(name)
    if not path.is_file():
        return [_published(name)]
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
