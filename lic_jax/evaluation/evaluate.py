"""Measures every point of a curve on every image, through real files."""

from __future__ import annotations

import hashlib
import importlib.metadata
import json
import math
import os
import platform
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

import lic_jax
from lic_jax import files, metrics, ssim
from lic_jax.data import sources
from lic_jax.errors import LicError, log, reason
from lic_jax.evaluation import curves, samples
from lic_jax.evaluation.axes import AXES, EXTRAS, decibels
from lic_jax.evaluation.points import Curve, Point
from lic_jax.evaluation.scorers import Scorer
from lic_jax.progress import Progress

Row = dict[str, Any]
_SECONDS_BETWEEN_UPLOADS = 30  # An object in a bucket cannot be appended to.
_MEANS = (
    "bpp",
    "bpp-estimated",
    "bpp-tfc",
    "psnr-rgb",
    "ms-ssim-rgb",
    *(AXES[metric].columns[0] for metric in EXTRAS),
    "encoding_time",
    "decoding_time",
)


class Journal:
    """Finished rows, kept beside the output until the result is complete."""

    def __init__(self, output: Path):
        self.path = output.with_name(output.name + ".partial")
        self._rows: dict[str, Row] = {}
        for line in files.read_bytes(self.path).splitlines() if self.path.exists() else ():
            try:
                key, row = json.loads(line)
                self._rows[key] = row
            except (ValueError, TypeError):  # The line that an interruption cut short.
                continue
        if self._rows:
            log.info(f"resuming: {len(self._rows)} measurements are in {self.path}")
        self._rewrite()

    def _rewrite(self) -> None:
        lines = (json.dumps(item) + "\n" for item in self._rows.items())
        files.write_bytes(self.path, "".join(lines).encode())
        self._written = time.monotonic()

    def get(self, key: str) -> Row | None:
        return self._rows.get(key)

    def add(self, key: str, row: Row) -> None:
        self._rows[key] = row
        if not files.in_bucket(self.path):
            with open(self.path, "a") as file:
                file.write(json.dumps([key, row]) + "\n")
        elif time.monotonic() - self._written > _SECONDS_BETWEEN_UPLOADS:
            self._rewrite()

    def close(self, finished: bool) -> None:
        if finished or not self._rows:
            self.path.unlink(missing_ok=True)
        elif files.in_bucket(self.path):
            self._rewrite()


def pixel_digest(pixels: np.ndarray) -> str:
    digest = hashlib.sha256(str(pixels.shape).encode())
    digest.update(np.ascontiguousarray(pixels).data)
    return digest.hexdigest()[:16]


def _measure(
    point: Point, pixels: np.ndarray, scratch: Path, extras: Sequence[Scorer]
) -> tuple[Row, np.ndarray]:
    def clock() -> float:
        compiling = point.compile_seconds()
        return time.perf_counter() - compiling

    height, width = pixels.shape[:2]
    compiled, start = point.compile_seconds(), clock()
    data, estimates = point.encode(pixels)
    row: Row = {"encoding_time": clock() - start}
    scratch.write_bytes(data)
    data, start = scratch.read_bytes(), clock()
    decoded = point.decode(data, height, width)
    row |= {"decoding_time": clock() - start, "bytes": scratch.stat().st_size}
    row |= {
        name: bits / (height * width)
        for name, bits in {"bpp": 8 * row["bytes"], **estimates()}.items()
    }
    row["psnr-rgb"] = metrics.psnr(pixels, decoded)
    if min(height, width) >= ssim.MIN_SIDE:
        row["ms-ssim-rgb"] = metrics.ms_ssim(pixels, decoded)
    for scorer in extras:
        if min(height, width) >= scorer.min_side:
            row[scorer.column] = scorer.score(pixels, decoded)
    for name, value in row.items():
        if not math.isfinite(value):
            exact = {"psnr-rgb": "it", "psnr-yuv": "one of its planes"}.get(name)
            why = f" ({exact} came back unchanged)" if exact else ""
            raise LicError(f"its {name} is not finite{why}")
    return {**row, "compile_time": point.compile_seconds() - compiled}, decoded


def _point_rows(
    point: Point,
    source: sources.ImageSource,
    journal: Journal,
    keep: samples.Store,
    progress: Progress,
    extras: Sequence[Scorer],
    say: bool,
) -> list[Row]:
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        for index in range(len(source)):
            name, picture = source.name(index), source.read(index)
            pixels = np.ascontiguousarray(picture.rgb)
            dropped = ["alpha is left out"] if picture.alpha is not None else []
            for notice in (*picture.notices, *dropped) if say else ():
                log.warning(f"{name}: {notice}")
            digest = pixel_digest(pixels)
            key = json.dumps(
                [point.facts, name, digest, *(s.facts for s in extras)], sort_keys=True
            )
            if (row := journal.get(key)) is None:
                try:
                    scores, decoded = _measure(point, pixels, Path(scratch, "file"), extras)
                except LicError as error:
                    raise LicError(f"{name} at {point.label}: {error}") from None
                row = {
                    "image": name,
                    "pixels": digest,
                    "width": pixels.shape[1],
                    "height": len(pixels),
                    **scores,
                }
                if index in samples.chosen(len(source)):
                    keep.put(digest, point.facts, pixels, decoded)
                journal.add(key, row)
            rows.append(row)
            progress.advance()
    return rows


def _summary(point: Point, rows: list[Row]) -> Row:
    columns = {name: [row[name] for row in rows if name in row] for name in _MEANS}
    means = {
        name: math.fsum(values) / len(values) if values else None
        for name, values in columns.items()
    }
    ms_ssim = means["ms-ssim-rgb"] or 1
    means["ms-ssim-db"] = decibels(ms_ssim) if ms_ssim < 1 else None
    means["compile_time"] = math.fsum(row["compile_time"] for row in rows)
    return {"label": point.label, **point.facts, "means": means, "images": rows}


def environment() -> dict[str, Any]:
    versions = {
        name: importlib.metadata.version(name) for name in ("jax", "flax", "numpy", "pillow")
    }
    cpu = platform.processor() or platform.machine()
    if os.path.exists("/proc/cpuinfo"):
        models = (
            line
            for line in Path("/proc/cpuinfo").read_text().splitlines()
            if line.startswith("model name")
        )
        cpu = next(models, f":{cpu}").split(":", 1)[1].strip()
    device = sys.modules["jax"].local_devices()[0].device_kind if "jax" in sys.modules else "cpu"
    return {
        "versions": {
            "lic_jax": lic_jax.__version__,
            "python": platform.python_version(),
            **versions,
        },
        "hardware": {"cpu": cpu, "cores": os.cpu_count(), "device": device},
    }


def run(
    curve: Curve,
    data: str,
    output: files.PathLike,
    name: str | None = None,
    max_pixels: int | None = None,
    extras: Sequence[Scorer] = (),
) -> Row:
    """Writes the result to `output`, and returns it."""
    with curve.resources:
        output = files.locate(output)
        if output.is_dir():
            raise LicError(f"cannot write {output}: it is a folder")
        source = sources.open_source(data, training=False, max_pixels=max_pixels)
        journal, keep = Journal(output), samples.Store(output)
        try:
            with Progress("evaluating", len(source) * len(curve.points)) as progress:
                points = [
                    _summary(
                        point,
                        _point_rows(point, source, journal, keep, progress, extras, say=not index),
                    )
                    for index, point in enumerate(curve.points)
                ]
        except OSError as error:
            raise LicError(f"cannot write while evaluating: {reason(error)}") from None
        finally:
            journal.close(finished=False)
    points.sort(key=lambda point: point["means"]["bpp"])
    rows, means = points[0]["images"], [point.pop("means") for point in points]
    columns = {key: [mean[key] for mean in means] for key in means[0]}
    result = {
        "format": curves.FORMAT,
        "name": name or curve.name,
        "description": curve.description,
        # CompressAI's tools expect numbers, so a column that is missing anywhere is left out.
        "results": {key: values for key, values in columns.items() if None not in values},
        "image_set": {
            "name": data if data.startswith("tfds:") else files.locate(data).resolve().name,
            "digest": curves.set_digest(row["pixels"] for row in rows),
            "images": len(rows),
            "images_in_ms_ssim": sum("ms-ssim-rgb" in row for row in rows),
            **{f"images_in_{s.metric}": sum(s.column in row for row in rows) for s in extras},
        },
        **({"metrics": {scorer.metric: scorer.facts for scorer in extras}} if extras else {}),
        **environment(),
        "points": points,
    }
    files.write_json(output, result)
    journal.close(finished=True)
    return result
