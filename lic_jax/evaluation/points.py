"""The operating points of a curve: exported models, or a classical codec at several qualities."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import json
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from lic_jax import files
from lic_jax.codec import rate_control, shipped
from lic_jax.codec.rate_control import Request
from lic_jax.data import sources
from lic_jax.evaluation import classical
from lic_jax.pictures import images

if TYPE_CHECKING:
    from lic_jax.codec.codec import Codec
    from lic_jax.evaluation.tfc_client import Oracle
    from lic_jax.methods import Named

LADDER = (1, 5, 10, 20, 30, 40, 50, 60, 70, 80, 90, 95, 100)
# At 100, JPEG and AVIF are all but lossless, far from where codecs are compared.
_CLASSICAL_LADDER = (5, 10, 15, 20, 30, 40, 50, 60, 70, 80, 90, 95)

Estimates = Callable[[], dict[str, float]]  # In bits, by the name of their result column.


class Point(Protocol):
    label: str
    facts: dict[str, Any]  # All that determines its files.

    def compile_seconds(self) -> float:
        """Time spent so far on work that happens only once."""

    def encode(self, pixels: np.ndarray) -> tuple[bytes, Estimates]: ...

    def decode(self, data: bytes, height: int, width: int) -> np.ndarray: ...


@dataclasses.dataclass
class Curve:
    name: str
    description: str
    points: list[Point]
    resources: contextlib.ExitStack = dataclasses.field(default_factory=contextlib.ExitStack)


class ClassicalPoint:
    def __init__(self, name: str, quality: float):
        self._codec = classical.get(name)
        self._settings = self._codec.settings(Request(quality).quality or 0)
        self.label = f"quality {quality:g}"
        self.facts = {
            "codec": name,
            "quality": quality,
            "settings": self._settings,
            "library": self._codec.version(),
        }

    def compile_seconds(self) -> float:
        return 0.0

    def encode(self, pixels: np.ndarray) -> tuple[bytes, Estimates]:
        return self._codec.encode(pixels, **self._settings), dict

    def decode(self, data: bytes, height: int, width: int) -> np.ndarray:
        return self._codec.decode(data, height, width)


def classical_curve(name: str, qualities: Sequence[float] | None) -> Curve:
    codec = classical.get(name)
    points: list[Point] = [
        ClassicalPoint(name, q) for q in dict.fromkeys(qualities or _CLASSICAL_LADDER)
    ]
    return Curve(codec.title, f"{codec.title} through {codec.version()}", points)


class LearnedPoint:
    def __init__(self, load: Callable[[], Codec], request: Request, oracle: Oracle | None):
        from lic_jax.methods.coded import EntropyCoded

        self._load, self._request, self._oracle = load, request, oracle
        self._setup_seconds: float | None = None
        model, quality = load().exported, request.quality
        load().check(self._request)
        name = Path(model.name).name
        self.label = name if quality is None else f"{name}, quality {quality:g}"
        self.facts = {
            "method": model.method,
            "fingerprint": model.fingerprint.hex(),
            "lmbda": model.lmbda,
            "step": model.step,
            "quality": quality,
            "effort": request.effort,
            "range_coder": load().range_coder,
            "tfc_estimate": oracle is not None,
        }
        # A method that brings its own distortion does not follow the config's.
        if getattr(type(model.module), "distortion", None) is EntropyCoded.distortion:
            self.facts["distortion"] = model.module.config.to_dict()["distortion"]

    def compile_seconds(self) -> float:
        return (self._setup_seconds or 0.0) + self._load().coder.compile_seconds

    def encode(self, pixels: np.ndarray) -> tuple[bytes, Estimates]:
        codec = self._load()
        if self._setup_seconds is None:
            start = time.perf_counter()
            codec.coder.warm_up()
            self._setup_seconds = time.perf_counter() - start
        encoded = codec.encode(images.Picture(pixels), self._request)

        def estimates() -> dict[str, float]:
            bits = {}
            if (estimated := encoded.coded.estimated_bits()) is not None:
                bits["bpp-estimated"] = estimated
            if self._oracle and (likelihoods := encoded.coded.likelihoods()):
                bits["bpp-tfc"] = self._oracle.total_bits(*likelihoods)
            return bits

        return encoded.data, estimates

    def decode(self, data: bytes, height: int, width: int) -> np.ndarray:
        return self._load().decode(data).pixels


def _lmbda_folders(folder: Path) -> list[Path]:
    return [path for path in files.children(folder) if path.name.startswith("lmbda_")]


def _model_paths(
    specs: Sequence[str], resources: contextlib.ExitStack, method: Named | None
) -> list[Path]:
    paths = []
    for path in (files.locate(shipped.locate(spec)) for spec in specs):
        if not path.is_dir():
            paths.append(path)
        elif any((run / "run.json").exists() for run in (path, *_lmbda_folders(path))):
            from lic_jax.training import export

            # Exported afresh: models left in the folder may be from an earlier step.
            folder = Path(resources.enter_context(tempfile.TemporaryDirectory()))
            single = (path / "run.json").exists()
            paths += export.export(
                path,
                folder / f"{path.resolve().name}.safetensors" if single else folder,
                method=method,
            )
        else:
            paths += sources.find(path, (".safetensors",))
    return paths


def learned_curve(
    specs: Sequence[str] | None,
    qualities: Sequence[float] | None = None,
    engine: str = "auto",
    max_pixels: int | None = None,
    tfc_python: str | None = None,
    effort: int = 0,
    method: Named | None = None,
) -> Curve:
    from lic_jax.codec import model_file
    from lic_jax.codec.codec import Codec
    from lic_jax.evaluation.tfc_client import Oracle

    @functools.lru_cache(maxsize=1)  # Points run in turn, so one model in memory is enough.
    def load(path: Path | None) -> Codec:
        return Codec(model_file.read(path, method), engine, max_pixels)

    with contextlib.ExitStack() as resources:
        oracle = (
            resources.enter_context(contextlib.closing(Oracle(tfc_python))) if tfc_python else None
        )
        points: dict[str, Point] = {}
        paths: Sequence[Path | None] = _model_paths(specs, resources, method) if specs else [None]
        for path in paths:
            ladder: Sequence[float | None] = qualities or (
                LADDER if load(path).variable_rate else [None]
            )
            seen = set()
            for quality in ladder:
                # A default ladder can be finer than the model's settings.
                setting = rate_control.at_quality(load(path).coder.settings, quality)
                point = LearnedPoint(
                    functools.partial(load, path), Request(quality, effort=effort), oracle
                )
                if qualities or setting not in seen:
                    points.setdefault(json.dumps(point.facts), point)
                seen.add(setting)
        name = " + ".join(dict.fromkeys(point.facts["method"] for point in points.values()))
        return Curve(
            name, f"lic_jax {name}, from real files", list(points.values()), resources.pop_all()
        )
