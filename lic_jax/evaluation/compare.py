"""Bjøntegaard differences of several curves against one anchor."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

from lic_jax import metrics
from lic_jax.errors import LicError, log
from lic_jax.evaluation import curves
from lic_jax.evaluation.curves import Curve

INTERPOLATION = "piecewise cubic (PCHIP)"


@dataclasses.dataclass(frozen=True)
class Entry:
    curve: Curve
    bd_rate: float | None = None
    bd_quality: float | None = None
    quality_range: tuple[float, float] | None = None  # The overlaps with the anchor.
    bpp_range: tuple[float, float] | None = None
    error: str | None = None


@dataclasses.dataclass(frozen=True)
class Comparison:
    anchor: Curve
    metric: str
    entries: list[Entry]

    @property
    def curves(self) -> list[Curve]:
        listed = [entry.curve for entry in self.entries]
        return listed if self.anchor in listed else [*listed, self.anchor]

    @property
    def image_set(self) -> dict[str, Any] | None:
        known = [curve.image_set for curve in self.curves if curve.image_set]
        kodak = curves.publications()["image_set"]
        return kodak if known and known[0]["digest"] == kodak["digest"] else next(iter(known), None)

    def to_dict(self) -> dict[str, Any]:
        return {
            entry.curve.name: {
                "bd_rate": entry.bd_rate,
                "bd_psnr": entry.bd_quality,
                "metric": self.metric,
                "anchor": self.anchor.name,
                "interpolation": INTERPOLATION,
                "quality_range": entry.quality_range,
                "bpp_range": entry.bpp_range,
                "origin": entry.curve.origin,
                **({"error": entry.error} if entry.error else {}),
            }
            for entry in self.entries
        }

    def raise_failures(self) -> None:
        if failures := [
            f"{e.curve.name} against {self.anchor.name}: {e.error}" for e in self.entries if e.error
        ]:
            raise LicError("; ".join(failures))


def _overlap(a: list[float], b: list[float]) -> tuple[float, float] | None:
    low, high = max(min(a), min(b)), min(max(a), max(b))
    return (low, high) if low < high else None


def _entry(anchor: Curve, curve: Curve, metric: str) -> Entry:
    pair = anchor.bpp, anchor.quality(metric), curve.bpp, curve.quality(metric)
    try:
        rate = metrics.bd_rate(*pair)
    except LicError as error:
        return Entry(curve, error=str(error))
    rates = _overlap(anchor.bpp, curve.bpp)
    if rates is None:
        log.warning(f"{curve.name} shares no rate with {anchor.name}, so it has only a BD-rate")
    return Entry(
        curve, rate, metrics.bd_psnr(*pair) if rates else None, _overlap(pair[1], pair[3]), rates
    )


def _distinct(loaded: list[Curve]) -> list[Curve]:
    names = [curve.name for curve in loaded]
    return [
        dataclasses.replace(curve, name=f"{curve.name} ({curve.path})")
        if names.count(curve.name) > 1
        else curve
        for curve in loaded
    ]


def compare(names: Sequence[str], anchor: str | None = None, metric: str = "psnr") -> Comparison:
    """`names` and `anchor` are files or published curves; the anchor may also be a curve's name."""
    loaded: list[Curve] = []
    for name in names:
        loaded += [curve for curve in curves.load(name) if curve not in loaded]
    try:
        base = curves.load(anchor)[0] if anchor else loaded[0]
    except LicError:
        if not (named := [curve for curve in loaded if curve.name == anchor]):
            raise
        base = named[0]
    everything = loaded if base in loaded else [*loaded, base]
    renamed = _distinct(everything)
    known = [(curve.name, curve.image_set) for curve in renamed if curve.image_set]
    for name, images in known[1:]:
        if images["digest"] != known[0][1]["digest"]:
            raise LicError(
                f"{known[0][0]} and {name} are from different image sets "
                f"({known[0][1]['name']} and {images['name']}), so they cannot be compared"
            )
    base = renamed[everything.index(base)]
    return Comparison(
        base, metric, [_entry(base, curve, metric) for curve in renamed[: len(loaded)]]
    )
