"""What `evaluate` measures, and its layout as JSON, which extends CompressAI's."""

from __future__ import annotations

import dataclasses
import hashlib
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from lic_jax.evaluation.axes import AXES, EXTRAS, decibels
from lic_jax.files import JsonObject

FORMAT = 1

_AVERAGED = (
    "bpp",
    "bpp-estimated",
    "bpp-tfc",
    "psnr-rgb",
    "ms-ssim-rgb",
    *(AXES[metric].column for metric in EXTRAS),
    "encoding_time",
    "decoding_time",
)


def pixel_digest(pixels: np.ndarray) -> str:
    """Identifies an image by its pixels."""
    digest = hashlib.sha256(str(pixels.shape).encode())
    digest.update(np.ascontiguousarray(pixels).data)
    return digest.hexdigest()[:16]


def set_digest(image_digests: Iterable[str]) -> str:
    """Identifies a set of images by their pixels, whatever their names and order."""
    return hashlib.sha256(" ".join(sorted(image_digests)).encode()).hexdigest()[:16]


class ImageSet(NamedTuple):
    """The images that a curve was measured on."""

    name: str
    digest: str | None  # None for a published set whose pixels are not known here.
    caveat: str = ""


class Measurement(NamedTuple):
    """One image, coded at one operating point."""

    image: str
    digest: str
    width: int
    height: int
    values: dict[str, float]  # By column, such as "bpp". A small image lacks some metrics.

    def to_json(self) -> JsonObject:
        """Its row in a result file."""
        size = {"width": self.width, "height": self.height}
        return {"image": self.image, "pixels": self.digest, **size, **self.values}

    @classmethod
    def from_json(cls, row: JsonObject) -> Measurement:
        """The inverse of `to_json`."""
        values = dict(row)
        image, digest = str(values.pop("image")), str(values.pop("pixels"))
        width, height = values.pop("width"), values.pop("height")
        return cls(image, digest, width, height, values)


class MeasuredPoint(NamedTuple):
    """An operating point, with its measurement of every image."""

    label: str
    facts: JsonObject  # All that determines its files: a "codec" or a "method", and the settings.
    images: list[Measurement]

    def mean(self, column: str) -> float | None:
        """The mean over the images that have that column, if any has."""
        values = [image.values[column] for image in self.images if column in image.values]
        return math.fsum(values) / len(values) if values else None

    def summary(self) -> dict[str, float]:
        """Its value in each column of a result that it has one for."""
        means = {name: mean for name in _AVERAGED if (mean := self.mean(name)) is not None}
        if 0 < means.get("ms-ssim-rgb", 1) < 1:
            means["ms-ssim-db"] = decibels(means["ms-ssim-rgb"])
        means["compile_time"] = math.fsum(image.values["compile_time"] for image in self.images)
        return means

    def to_json(self) -> JsonObject:
        """Its entry in a result file."""
        return {"label": self.label, **self.facts, "images": [i.to_json() for i in self.images]}

    @classmethod
    def from_json(cls, entry: JsonObject) -> MeasuredPoint:
        """The inverse of `to_json`."""
        facts = dict(entry)
        label, rows = facts.pop("label"), facts.pop("images")
        return cls(label, facts, [Measurement.from_json(row) for row in rows])


@dataclasses.dataclass(frozen=True)
class Result:
    """All that one run of `evaluate` has measured."""

    name: str
    description: str
    image_set_name: str
    points: list[MeasuredPoint]  # By rising rate.
    scorers: dict[str, JsonObject]  # For each extra metric, all that determines its scores.
    environment: JsonObject  # The versions and the hardware.

    @property
    def images(self) -> list[Measurement]:
        """Every image once, as the first point has measured it."""
        return self.points[0].images

    def columns(self) -> dict[str, list[float]]:
        """A value for each point. CompressAI's tools expect numbers, so no column has gaps."""
        summaries = [point.summary() for point in self.points]
        complete = [name for name in summaries[0] if all(name in s for s in summaries)]
        return {name: [summary[name] for summary in summaries] for name in complete}

    def image_counts(self) -> dict[str, int]:
        """How many images are in the mean of each metric that may leave small ones out."""
        return {
            metric: sum(AXES[metric].column in image.values for image in self.images)
            for metric in ("ms_ssim", *self.scorers)
        }

    def to_json(self) -> JsonObject:
        """The content of a result file."""
        image_set = {
            "name": self.image_set_name,
            "digest": set_digest(image.digest for image in self.images),
            "images": len(self.images),
            **{f"images_in_{metric}": count for metric, count in self.image_counts().items()},
        }
        return {
            "format": FORMAT,
            "name": self.name,
            "description": self.description,
            "results": self.columns(),
            "image_set": image_set,
            **({"metrics": self.scorers} if self.scorers else {}),
            **self.environment,
            "points": [point.to_json() for point in self.points],
        }
