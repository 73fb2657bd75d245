"""Bjøntegaard differences of several curves against one anchor."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Sequence

from lic_jax import metrics
from lic_jax.errors import LicError, log
from lic_jax.evaluation import curves
from lic_jax.evaluation.axes import AXES
from lic_jax.evaluation.curves import Curve
from lic_jax.evaluation.published import IMAGE_SETS
from lic_jax.evaluation.results import ImageSet
from lic_jax.files import JsonObject

INTERPOLATION = "piecewise cubic (PCHIP)"

Span = tuple[float, float]  # From low to high.


@dataclasses.dataclass(frozen=True)
class Entry:
    """A curve's differences from the anchor, or why it has none."""

    curve: Curve
    bd_rate: float | None = None  # In percent.
    bd_quality: float | None = None  # In the metric's unit.
    quality_range: Span | None = None  # The overlaps with the anchor.
    bpp_range: Span | None = None
    error: str | None = None


@dataclasses.dataclass(frozen=True)
class Ranking:
    """BD-rates over one range. Those over each curve's own overlap with the anchor do not rank."""

    quality_range: Span | None  # None if the curves share none.
    bd_rates: dict[str, float]  # By the curve's name.


@dataclasses.dataclass(frozen=True)
class Comparison:
    """Curves held against one anchor, on one metric."""

    anchor: Curve
    metric: str
    entries: list[Entry]
    bd_range: Span | None = None  # The qualities that every BD-rate is over, if they were given.

    @property
    def curves(self) -> list[Curve]:
        """Those of the entries, and the anchor."""
        listed = [entry.curve for entry in self.entries]
        return listed if self.anchor in listed else [*listed, self.anchor]

    @property
    def image_set(self) -> ImageSet | None:
        """The curves' images, if any curve records them. Kodak is known whatever its folder."""
        known = next((curve.image_set for curve in self.curves if curve.image_set), None)
        kodak = curves.published_images()
        return kodak if known and known.digest == kodak.digest else known

    @property
    def caveats(self) -> list[str]:
        """What a reader must know of the curves' sources, in sentences."""
        found = [f"{curve.name}: {curve.caveat}" for curve in self.curves if curve.caveat]
        all_published = all(curve.origin == "published" for curve in self.curves)
        for images in (curve.image_set for curve in self.curves):
            if images and images.digest is None:
                if not all_published:
                    found.append(
                        f"The published curves are of {images.name}; the others are not checked."
                    )
                found.append(images.caveat)
        unchecked = [curve.name for curve in self.curves if not curve.image_set]
        if unchecked and self.image_set and self.image_set.digest:
            found.append(f"The images of {', '.join(unchecked)} are not checked.")
        return [sentence for sentence in dict.fromkeys(found) if sentence]

    def ranking(self, among: Sequence[Curve] | None = None) -> Ranking:
        """The BD-rates over the qualities that the anchor and all the rated curves cover."""
        rated = [entry.curve for entry in self.entries if entry.bd_rate is not None]
        rated = [self.anchor, *(c for c in rated if among is None or c in among)]
        span = self.bd_range or overlap(*(curve.quality(self.metric) for curve in rated))
        if span is None or all(entry.error for entry in self.entries):
            return Ranking(None, {})
        return Ranking(span, {c.name: bd_rate(self.anchor, c, self.metric, span) for c in rated})

    def to_json(self) -> JsonObject:
        """What `compare --json` prints."""
        ranking = self.ranking()
        return {
            entry.curve.name: {
                "bd_rate": entry.bd_rate,
                "bd_psnr": entry.bd_quality,
                "metric": self.metric,
                "anchor": self.anchor.name,
                "interpolation": INTERPOLATION,
                "quality_range": entry.quality_range,
                "bpp_range": entry.bpp_range,
                "common_bd_rate": ranking.bd_rates.get(entry.curve.name),
                "common_range": ranking.quality_range,
                "origin": entry.curve.origin,
                "trained_for": entry.curve.trained_for,
                "tune": entry.curve.tune,
                **({"error": entry.error} if entry.error else {}),
            }
            for entry in self.entries
        }

    def raise_failures(self) -> None:
        """Raises an error that names each curve without a BD-rate, if there is one."""
        failures = [
            f"{entry.curve.name} against {self.anchor.name}: {entry.error}"
            for entry in self.entries
            if entry.error
        ]
        if failures:
            raise LicError("; ".join(failures))


def overlap(*columns: list[float]) -> Span | None:
    """What all the columns cover, if anything."""
    low, high = max(map(min, columns)), min(map(max, columns))
    return (low, high) if low < high else None


def bd_rate(anchor: Curve, curve: Curve, metric: str, within: Span | None = None) -> float:
    """`metrics.bd_rate` of two curves, in percent."""
    pair = anchor.bpp, anchor.quality(metric), curve.bpp, curve.quality(metric)
    return metrics.bd_rate(*pair, within=within, falling=AXES[metric].falling)


def _check_covered(curve: Curve, metric: str, bd_range: Span) -> None:
    """Nothing is extrapolated."""
    axis, covered = AXES[metric], (min(curve.quality(metric)), max(curve.quality(metric)))
    if bd_range[0] < covered[0] or bd_range[1] > covered[1]:
        raise LicError(
            f"{curve.name} covers {axis.span(covered)}, "
            f"not all of --bd_range, {axis.span(bd_range)}"
        )


def _entry(anchor: Curve, curve: Curve, metric: str, bd_range: Span | None) -> Entry:
    pair = anchor.bpp, anchor.quality(metric), curve.bpp, curve.quality(metric)
    try:
        if bd_range:
            _check_covered(curve, metric, bd_range)
        rate = bd_rate(anchor, curve, metric, bd_range)
    except LicError as error:
        return Entry(curve, error=str(error))
    rates = overlap(anchor.bpp, curve.bpp)
    if rates is None:
        log.warning(f"{curve.name} shares no rate with {anchor.name}, so it has only a BD-rate")
    gain = metrics.bd_psnr(*pair, falling=AXES[metric].falling) if rates else None
    qualities = bd_range or overlap(anchor.quality(metric), curve.quality(metric))
    return Entry(curve, rate, gain, qualities, rates)


def _with_distinct_names(loaded: list[Curve]) -> list[Curve]:
    names = [curve.name for curve in loaded]
    return [
        dataclasses.replace(curve, name=f"{curve.name} ({curve.path})")
        if names.count(curve.name) > 1
        else curve
        for curve in loaded
    ]


def _anchor(name: str, loaded: list[Curve], published: str) -> Curve:
    """A file comes first, then the name of an input's curve, then that of a published one."""
    if curves.is_input(name):
        return curves.load(name)[0]
    inputs = [curve for curve in loaded if curve.origin != "published"]
    alike = [curve for curve in inputs if curve.name.casefold() == name.casefold()]
    named = [curve for curve in alike if curve.name == name] or alike
    if not named:
        return curves.load(name, published)[0]
    chosen = f"the anchor is the curve {named[0].name} of {named[0].path}"
    if len(named) > 1:
        log.warning(f"{chosen}, the first of {len(named)} with that name")
    elif other := curves.find_published(name, published):
        log.info(f"{chosen}; --anchor='{other.name}' takes the published one")
    return named[0]


def _check_images(shown: list[Curve]) -> None:
    """Only Kodak's pixels are known here, so other published sets can only be told from Kodak."""
    known = [(curve, curve.image_set) for curve in shown if curve.image_set]
    kodak = curves.published_images().digest
    for (a, one), (b, other) in itertools.combinations(known, 2):
        digests = {one.digest, other.digest}
        if len(digests) > 1 and (None not in digests or kodak in digests):
            hint = ": --published names the set" if "published" in (a.origin, b.origin) else ""
            raise LicError(
                f"{a.name} and {b.name} are from different image sets "
                f"({one.name} and {other.name}), so they cannot be compared{hint}"
            )


def _check_set_is_named(shown: list[Curve]) -> None:
    """Without --published the published curves are Kodak's, which a table need not be of."""
    published = [curve for curve in shown if curve.origin == "published"]
    unknown = [curve for curve in shown if not curve.image_set]
    if published and unknown:
        raise LicError(
            f"{unknown[0].path} does not record its image set, so it cannot be held against "
            f"{published[0].name}: name the set with --published, one of {', '.join(IMAGE_SETS)}"
        )


def _check_backbones(shown: list[Curve]) -> None:
    known = [curve for curve in shown if curve.backbone]
    for curve in known[1:]:
        if curve.backbone != known[0].backbone:
            raise LicError(
                f"{known[0].name} and {curve.name} have LPIPS from different backbones, "
                "so they cannot be compared"
            )


def compare(
    names: Sequence[str],
    anchor: str | None = None,
    metric: str = "psnr",
    published: str | None = None,
    bd_range: Span | None = None,
) -> Comparison:
    """Loads the curves, checks that they compare, and holds each against the anchor.

    `names` and `anchor` are files, sweeps' folders, or curves published for that image set.
    The anchor may also be the name of a curve among them. `bd_range` is in the metric's unit.
    """
    loaded: list[Curve] = []
    for name in names:
        loaded += [c for c in curves.load(name, published or "kodak") if c not in loaded]
    base = _anchor(anchor, loaded, published or "kodak") if anchor else loaded[0]
    everything = loaded if base in loaded else [*loaded, base]
    if published and all(curve.origin != "published" for curve in everything):
        choices = ", ".join(curves.published_curves(published))
        log.warning(f"no curve published for {published} is named: it has {choices}")
    renamed = _with_distinct_names(everything)
    if published is None:
        _check_set_is_named(renamed)
    _check_images(renamed)
    if metric == "lpips":
        _check_backbones(renamed)
    base = renamed[everything.index(base)]
    if bd_range:
        _check_covered(base, metric, bd_range)
    entries = [_entry(base, curve, metric, bd_range) for curve in renamed[: len(loaded)]]
    return Comparison(base, metric, entries, bd_range)
