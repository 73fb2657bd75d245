"""The operating points of a codec: exported models, or a classical codec at several qualities."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import json
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from lic_jax import files
from lic_jax.codec import rate_control, shipped
from lic_jax.codec.rate_control import Request
from lic_jax.data import sources
from lic_jax.evaluation import classical
from lic_jax.evaluation.tfc_client import Oracle
from lic_jax.files import JsonObject
from lic_jax.pictures import images

if TYPE_CHECKING:
    from lic_jax.codec.codec import Codec
    from lic_jax.methods import Named

_LEARNED_LADDER = (1, 5, 10, 20, 30, 40, 50, 60, 70, 80, 90, 95, 100)
# At 100, JPEG and AVIF are all but lossless, far from where codecs are compared.
_CLASSICAL_LADDER = (5, 10, 15, 20, 30, 40, 50, 60, 70, 80, 90, 95)

# Gives a file's estimated bits, by result column. It is called outside the timed part.
Estimates = Callable[[], dict[str, float]]


class Point(Protocol):
    """A codec at one setting."""

    label: str
    facts: JsonObject  # All that determines its files.

    def compile_seconds(self) -> float:
        """Time spent so far on work that happens only once."""

    def encode(self, pixels: np.ndarray) -> tuple[bytes, Estimates]:
        """The file for uint8 [H, W, 3]."""

    def decode(self, data: bytes, height: int, width: int) -> np.ndarray:
        """The uint8 [H, W, 3] in a file."""


@dataclasses.dataclass
class CodecUnderTest:
    """The operating points that `evaluate` measures, and what must stay open meanwhile."""

    name: str
    description: str
    points: list[Point]
    resources: contextlib.ExitStack = dataclasses.field(default_factory=contextlib.ExitStack)


class _ClassicalPoint:
    """A classical codec at one quality."""

    def __init__(self, name: str, quality: float, tune: str):
        self._codec = classical.get(name, tune)
        self._settings = self._codec.settings(Request(quality).quality or 0)
        self.label = f"quality {quality:g}"
        self.facts = {
            "codec": name,
            "quality": quality,
            "settings": self._settings,
            "library": self._codec.version(),
        }
        if classical.has_two_tunings(name):
            self.facts["tune"] = tune
            self.label += f", tune {tune}"

    def compile_seconds(self) -> float:
        return 0.0

    def encode(self, pixels: np.ndarray) -> tuple[bytes, Estimates]:
        return self._codec.encode(pixels, **self._settings), dict

    def decode(self, data: bytes, height: int, width: int) -> np.ndarray:
        return self._codec.decode(data, height, width)


def classical_codec(
    name: str, qualities: Sequence[float] | None, tune: str = "psnr"
) -> CodecUnderTest:
    """The codec that `--codec` names, at those qualities or over its whole range."""
    codec, ladder = classical.get(name, tune), dict.fromkeys(qualities or _CLASSICAL_LADDER)
    points: list[Point] = [_ClassicalPoint(name, quality, tune) for quality in ladder]
    return CodecUnderTest(codec.title, f"{codec.title} through {codec.version()}", points)


class CodingOptions(NamedTuple):
    """How learned models are run. Each field is the flag of `evaluate` with that name."""

    effort: int = 0
    tune: str = "psnr"
    range_coder: str = "auto"
    max_pixels: int | None = None
    tfc_python: str | None = None


_DEFAULT_OPTIONS = CodingOptions()


class _LearnedPoint:
    """An exported model at one quality. `load` opens it, so that only one need be in memory."""

    def __init__(self, load: Callable[[], Codec], request: Request, oracle: Oracle | None):
        from lic_jax.methods.coded import EntropyCoded

        self._load, self._request, self._oracle = load, request, oracle
        self._setup_seconds: float | None = None
        codec, quality = load(), request.quality
        codec.check(request)
        model = codec.exported
        name = Path(model.name).name
        self.label = name if quality is None else f"{name}, quality {quality:g}"
        self.facts = {
            "method": model.method,
            "fingerprint": model.fingerprint.hex(),
            "lmbda": model.lmbda,
            "step": model.step,
            "quality": quality,
            "effort": request.effort,
            "range_coder": codec.range_coder,
            "tfc_estimate": oracle is not None,
        }
        if len(codec.coder.tunings) > 1:
            self.facts["tune"] = request.tune
            self.label += f", tune {request.tune}"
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


def _is_run(folder: Path) -> bool:
    return (folder / "run.json").exists()


def _is_sweep(folder: Path) -> bool:
    return any(path.name.startswith("lmbda_") and _is_run(path) for path in files.children(folder))


def _model_files(model: str, resources: contextlib.ExitStack, method: Named | None) -> list[Path]:
    """The files that an item of `--model` stands for."""
    path = files.locate(shipped.locate(model))
    if not path.is_dir():
        return [path]
    if not (_is_run(path) or _is_sweep(path)):
        return list(sources.find(path, (".safetensors",)))
    from lic_jax.training import export

    # Exported afresh: models left in the folder may be from an earlier step.
    folder = Path(resources.enter_context(tempfile.TemporaryDirectory()))
    output = folder / f"{path.resolve().name}.safetensors" if _is_run(path) else folder
    return export.export(path, output, method=method)


def _default_qualities(codec: Codec) -> Sequence[float | None]:
    """The ladder, without the steps that are finer than the model's settings."""
    if not codec.variable_rate:
        return [None]
    by_setting: dict[int, float] = {}
    for quality in _LEARNED_LADDER:
        by_setting.setdefault(rate_control.at_quality(codec.coder.settings, quality), quality)
    return list(by_setting.values())


def learned_codec(
    models: Sequence[str] | None,
    qualities: Sequence[float] | None = None,
    options: CodingOptions = _DEFAULT_OPTIONS,
    method: Named | None = None,
) -> CodecUnderTest:
    """Models as `--model` names them, or else the default one, each at all the qualities."""
    from lic_jax.codec import model_file
    from lic_jax.codec.codec import Codec

    @functools.lru_cache(maxsize=1)  # Points run in turn, so one model in memory is enough.
    def load(path: Path | None) -> Codec:
        return Codec(model_file.read(path, method), options.range_coder, options.max_pixels)

    with contextlib.ExitStack() as resources:
        oracle = None
        if options.tfc_python:
            oracle = resources.enter_context(contextlib.closing(Oracle(options.tfc_python)))
        paths: list[Path | None] = [] if models else [None]
        for model in models or ():
            paths += _model_files(model, resources, method)
        points: dict[str, Point] = {}  # By their facts: what is named twice is measured once.
        for path in paths:
            for quality in qualities or _default_qualities(load(path)):
                request = Request(quality, effort=options.effort, tune=options.tune)
                point = _LearnedPoint(functools.partial(load, path), request, oracle)
                points.setdefault(json.dumps(point.facts), point)
        name = " + ".join(dict.fromkeys(point.facts["method"] for point in points.values()))
        name += ", tune=look" if options.tune == "look" else ""
        description = f"lic_jax {name}, from real files"
        return CodecUnderTest(name, description, list(points.values()), resources.pop_all())
