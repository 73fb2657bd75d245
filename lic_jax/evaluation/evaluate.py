"""Measures every operating point of a codec on every image, through real files."""

from __future__ import annotations

import dataclasses
import importlib.metadata
import json
import math
import os
import platform
import re
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import lic_jax
from lic_jax import files, metrics, ssim
from lic_jax.data import sources
from lic_jax.errors import LicError, log, reason
from lic_jax.evaluation import crops
from lic_jax.evaluation.points import CodecUnderTest, Point
from lic_jax.evaluation.results import MeasuredPoint, Measurement, Result, pixel_digest
from lic_jax.evaluation.scorers import Scorer
from lic_jax.files import JsonObject
from lic_jax.progress import Progress

_SECONDS_BETWEEN_UPLOADS = 30  # An object in a bucket cannot be appended to.
_WHY_INFINITE = {
    "psnr-rgb": " (it came back unchanged)",
    "psnr-yuv": " (one of its planes came back unchanged)",
}


class Journal:
    """Finished measurements, kept beside the output until the result is complete."""

    def __init__(self, output: Path):
        self.path = output.with_name(output.name + ".partial")
        self._done: dict[str, Measurement] = {}
        for line in (files.read_if_present(self.path) or b"").splitlines():
            try:
                key, row = json.loads(line)
                self._done[key] = Measurement.from_json(row)
            except (ValueError, TypeError, KeyError):  # The line that an interruption cut short.
                continue
        if self._done:
            log.info(f"resuming: {len(self._done)} measurements are in {self.path}")
        self._rewrite()

    def _line(self, key: str) -> str:
        return json.dumps([key, self._done[key].to_json()]) + "\n"

    def _rewrite(self) -> None:
        files.write_bytes(self.path, "".join(map(self._line, self._done)).encode())
        self._written_at = time.monotonic()

    def get(self, key: str) -> Measurement | None:
        """The measurement that this run or an interrupted one has added under `key`."""
        return self._done.get(key)

    def add(self, key: str, measurement: Measurement) -> None:
        """Keeps a measurement. The key holds all that determines it."""
        self._done[key] = measurement
        if not files.in_bucket(self.path):
            with open(self.path, "a") as file:
                file.write(self._line(key))
        elif time.monotonic() - self._written_at > _SECONDS_BETWEEN_UPLOADS:
            self._rewrite()

    def close(self, finished: bool) -> None:
        """Removes the file, unless there is something to resume."""
        if finished or not self._done:
            self.path.unlink(missing_ok=True)
        elif files.in_bucket(self.path):
            self._rewrite()


def _scores(
    original: np.ndarray, decoded: np.ndarray, extras: Sequence[Scorer]
) -> dict[str, float]:
    """Every metric that the image is large enough for, by its column."""
    side = min(original.shape[:2])
    scores = {"psnr-rgb": metrics.psnr(original, decoded)}
    if side >= ssim.MIN_SIDE:
        scores["ms-ssim-rgb"] = metrics.ms_ssim(original, decoded)
    for scorer in extras:
        if side >= scorer.min_side:
            scores[scorer.column] = scorer.score(original, decoded)
    return scores


def _measure(
    point: Point, pixels: np.ndarray, scratch: Path, extras: Sequence[Scorer]
) -> tuple[dict[str, float], np.ndarray]:
    """Sends uint8 [H, W, 3] through the file `scratch`. Returns the values, and the decoding."""

    def clock() -> float:
        """Stands still while the codec compiles."""
        compiling = point.compile_seconds()
        return time.perf_counter() - compiling

    height, width = pixels.shape[:2]
    compiled_before = point.compile_seconds()

    start = clock()
    data, estimates = point.encode(pixels)
    values = {"encoding_time": clock() - start}
    scratch.write_bytes(data)

    data = scratch.read_bytes()
    start = clock()
    decoded = point.decode(data, height, width)
    values["decoding_time"] = clock() - start

    values["bytes"] = len(data)
    for column, bits in {"bpp": 8 * len(data), **estimates()}.items():
        values[column] = bits / (height * width)
    values |= _scores(pixels, decoded, extras)
    for column, value in values.items():
        if not math.isfinite(value):
            raise LicError(f"its {column} is not finite{_WHY_INFINITE.get(column, '')}")
    values["compile_time"] = point.compile_seconds() - compiled_before
    return values, decoded


@dataclasses.dataclass(frozen=True)
class _Evaluation:
    """What the measurements of one run share."""

    source: sources.ImageSource
    extras: Sequence[Scorer]
    journal: Journal
    samples: crops.SampleFolder
    scratch: Path

    def measure(self, points: Sequence[Point]) -> list[MeasuredPoint]:
        measured = []
        with Progress("evaluating", len(self.source) * len(points)) as progress:
            for point in points:
                images = []
                for index in range(len(self.source)):
                    pixels = self._read(index, warn=point is points[0])
                    images.append(self._measure_image(point, index, pixels))
                    progress.advance()
                measured.append(MeasuredPoint(point.label, point.facts, images))
        return measured

    def _read(self, index: int, warn: bool) -> np.ndarray:
        picture = self.source.read(index)
        if warn:
            dropped = ["alpha is left out"] if picture.alpha is not None else []
            for notice in (*picture.notices, *dropped):
                log.warning(f"{self.source.name(index)}: {notice}")
        return np.ascontiguousarray(picture.rgb)

    def _measure_image(self, point: Point, index: int, pixels: np.ndarray) -> Measurement:
        name, digest = self.source.name(index), pixel_digest(pixels)
        scorers = [scorer.facts for scorer in self.extras]
        key = json.dumps([point.facts, name, digest, *scorers], sort_keys=True)
        if resumed := self.journal.get(key):
            return resumed
        try:
            values, decoded = _measure(point, pixels, self.scratch, self.extras)
        except LicError as error:
            raise LicError(f"{name} at {point.label}: {error}") from None
        if index in crops.sampled(len(self.source)):
            self.samples.put(digest, point.facts, pixels, decoded)
        height, width = pixels.shape[:2]
        measurement = Measurement(name, digest, width, height, values)
        self.journal.add(key, measurement)
        return measurement


def _processor() -> str:
    """On Linux, `platform` knows only the architecture."""
    described = (files.read_if_present("/proc/cpuinfo") or b"").decode()
    model = re.search(r"^model name\s*:(.*)", described, re.MULTILINE)
    return model[1].strip() if model else platform.processor() or platform.machine()


def environment() -> JsonObject:
    """The versions and the hardware that times were measured with."""
    versions = {"lic_jax": lic_jax.__version__, "python": platform.python_version()}
    for library in "jax", "flax", "numpy", "pillow":
        versions[library] = importlib.metadata.version(library)
    device = sys.modules["jax"].local_devices()[0].device_kind if "jax" in sys.modules else "cpu"
    hardware = {"cpu": _processor(), "cores": os.cpu_count(), "device": device}
    return {"versions": versions, "hardware": hardware}


def run(
    codec: CodecUnderTest,
    data: str,
    output: files.PathLike,
    name: str | None = None,
    max_pixels: int | None = None,
    extras: Sequence[Scorer] = (),
) -> Result:
    """Measures the codec on the images `data`, writes the result to `output`, and returns it."""
    with codec.resources:
        output = files.locate(output)
        if output.is_dir():
            raise LicError(f"cannot write {output}: it is a folder")
        source = sources.open_source(data, training=False, max_pixels=max_pixels)
        journal, samples = Journal(output), crops.SampleFolder(output)
        try:
            with tempfile.TemporaryDirectory() as folder:
                evaluation = _Evaluation(source, extras, journal, samples, Path(folder, "file"))
                points = evaluation.measure(codec.points)
        except OSError as error:
            raise LicError(f"cannot write while evaluating: {reason(error)}") from None
        finally:
            journal.close(finished=False)
    result = Result(
        name=name or codec.name,
        description=codec.description,
        image_set_name=data if data.startswith("tfds:") else files.locate(data).resolve().name,
        points=sorted(points, key=lambda point: point.summary()["bpp"]),
        scorers={scorer.metric: scorer.facts for scorer in extras},
        environment=environment(),
    )
    files.write_json(output, result.to_json())
    journal.close(finished=True)
    return result
