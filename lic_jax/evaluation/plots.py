"""Rate-distortion and speed figures."""

from __future__ import annotations

import contextlib
import io
import itertools
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from lic_jax.evaluation import curves
from lic_jax.evaluation.axes import AXES
from lic_jax.evaluation.compare import Comparison
from lic_jax.evaluation.curves import LOSSES, Curve

SUFFIXES = (".png", ".pdf", ".svg")
_STYLE: Any = {
    "text.parse_math": False,  # Names are text, whatever signs they hold.
    "text.usetex": False,
    "pdf.fonttype": 42,  # Publishers refuse Type 3 fonts.
    "svg.hashsalt": "lic_jax",
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.color": "0.9",
    "legend.frameon": False,
    "legend.fontsize": 8,
}
# Okabe and Ito's colours, which colour-blind readers can tell apart, then some of Tol's.
_COLOURS = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    "#332288",
    "#882255",
    "#999933",
    "#000000",
    "#44AA99",
)
_MARKERS = "osD^vP<X>*"
_DASHES = ((5, 2), (2, 1.5), (7, 2, 1.5, 2), (10, 3))


@contextlib.contextmanager
def canvas(width: float, height: float) -> Iterator[Figure]:
    """A figure in the house style, which must be drawn and saved inside the block."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield Figure((width, height), layout="constrained")


def save(figure: Figure, suffix: str) -> bytes:
    buffer = io.BytesIO()
    undated = {".pdf": {"CreationDate": None}, ".svg": {"Date": None}}.get(suffix)
    figure.savefig(buffer, format=suffix[1:], dpi=200, metadata=undated)
    return buffer.getvalue()


def _styles(shown: Sequence[Curve]) -> list[dict[str, Any]]:
    """Measured curves are solid with markers. Published ones are grey, dashed and bare."""
    own, published = itertools.count(), itertools.count()
    styles: list[dict[str, Any]] = []
    for curve in shown:
        if curve.origin == "published":
            i = next(published)
            styles.append(
                {
                    "color": ("0.15", "0.45", "0.62")[i % 3],
                    "dashes": _DASHES[i % 4],
                    "lw": 1.1,
                    "zorder": 2,
                }
            )
            continue
        i = next(own)
        style = {
            "color": _COLOURS[i % len(_COLOURS)],
            "marker": _MARKERS[i % len(_MARKERS)],
            "ms": 3.5,
            "lw": 1.3,
            "zorder": 3,
        }
        styles.append(style if curve.origin == "measured" else {**style, "ls": ":", "mfc": "white"})
    return styles


def _legend(figure: Figure, handles: list[Any], names: list[str]) -> None:
    # A leading space, since Matplotlib hides labels that start with an underscore.
    labels = [" " + textwrap.fill(name, 34, max_lines=2, placeholder="…") for name in names]
    figure.legend(handles, labels, loc="outside right center", handlelength=2.8)


def _name(curve: Curve, metric: str) -> str:
    """On PSNR, models trained for MSE go without saying."""
    if curve.trained_for is None or (curve.trained_for, metric) == ("mse", "psnr"):
        return curve.name
    return f"{curve.name}, trained for {LOSSES[curve.trained_for]}"


def rate_distortion(
    shown: Sequence[Curve], metric: str, image_set: dict[str, Any] | None, suffix: str
) -> bytes:
    with canvas(7.4, max(4.4, 0.19 * len(shown))) as figure:
        axes, handles, names = figure.subplots(), [], [_name(curve, metric) for curve in shown]
        styles = _styles(shown)
        for curve, style in zip(shown, styles, strict=True):
            points = sorted(zip(curve.bpp, curve.quality(metric), strict=True))
            handles += axes.plot(*zip(*points, strict=True), **style)
        published = curves.publications()
        for curve, style in zip(shown, styles, strict=True):
            method = str(curve.points[0].get("method")) if curve.points else ""
            paper = (
                published["markers"].get(method) if image_set == published["image_set"] else None
            )
            values = curves.scores(paper).get(metric) if paper else None
            if paper and values and (name := f"{method} (published points)") not in names:
                handles += axes.plot(
                    paper["bpp"], values, "*", ms=8, mfc="none", mec=style["color"], zorder=4
                )
                names.append(name)
        _frame(axes, shown, metric)
        axes.set_xlabel("Rate (bits per pixel)")
        axes.set_ylabel(AXES[metric].label + (", lower is better" if AXES[metric].falling else ""))
        axes.set_title(image_set["name"] if image_set else "")
        axes.grid()
        _legend(figure, handles, names)
        return save(figure, suffix)


def _frame(axes: Any, shown: Sequence[Curve], metric: str) -> None:
    """Classical curves run on to rates of no interest, so the learned ones set the view."""
    learned = [c for c in shown if c.points and "method" in c.points[0]]
    focus = learned or [c for c in shown if c.origin != "published"] or shown
    right = 1.1 * max(max(curve.bpp) for curve in focus)
    seen = [
        q
        for c in shown
        for r, q in zip(c.bpp, c.quality(metric), strict=True)
        if r <= right and q < 100
    ]
    axes.set_xlim(0, right)
    if seen:
        margin = 0.5 if AXES[metric].unit else 0.04 * (max(seen) - min(seen)) or 0.01
        axes.set_ylim(min(seen) - margin, max(seen) + margin)


def speed(comparison: Comparison, suffix: str) -> bytes | None:
    """Time per image against BD-rate over one range, or None if no curve has both."""
    shown, anchor = comparison.curves, comparison.anchor
    ranking = comparison.ranking([curve for curve in shown if len(curve.seconds) == 2])
    timed = [
        (curve, style | {"ms": 6, "ls": ""})
        for curve, style in zip(shown, _styles(shown), strict=True)
        if len(curve.seconds) == 2 and curve.name in ranking.bd_rates
    ]
    if not timed or not ranking.quality_range:
        return None
    with canvas(7.4, max(3.2, 0.19 * len(timed))) as figure:
        panels = figure.subplots(1, 2, sharey=True)
        for axes, key in zip(panels, ("encoding_time", "decoding_time"), strict=True):
            handles = [
                axes.plot(curve.seconds[key], ranking.bd_rates[curve.name], **style)[0]
                for curve, style in timed
            ]
            # An anchor that has no times, such as a published one, still shows as this line.
            handles.append(axes.axhline(0, color="0.45", lw=0.9, dashes=_DASHES[0]))
            axes.set_xscale("log")
            axes.xaxis.set_major_formatter(lambda value, _: f"{value:g}")
            axes.xaxis.set_minor_formatter("")
            low, high = axes.get_xlim()
            axes.set_xlim(low / 3, high * 3)  # Wide enough to hold a labelled power of ten.
            axes.set_xlabel(f"{key.split('_')[0].capitalize()} (seconds per image)")
            axes.grid()
        span = AXES[comparison.metric].span(ranking.quality_range)
        panels[0].set_ylabel(f"BD-rate (%), lower is better\nover {span}")
        _legend(figure, handles, [*(curve.name for curve, _ in timed), f"Anchor: {anchor.name}"])
        return save(figure, suffix)
