"""Rate-distortion and speed figures."""

from __future__ import annotations

import contextlib
import io
import itertools
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, cast

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from scipy.interpolate import PchipInterpolator

from lic_jax.evaluation import curves
from lic_jax.evaluation.axes import AXES
from lic_jax.evaluation.compare import Comparison, Span
from lic_jax.evaluation.curves import LOSSES, Curve, Seconds
from lic_jax.evaluation.results import ImageSet

Style = dict[str, Any]  # Keywords of Matplotlib's.

SUFFIXES = (".png", ".pdf", ".svg")
_HOUSE_STYLE: Style = {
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
_GREYS = ("0.15", "0.45", "0.62")
_DASHES = ((5, 2), (2, 1.5), (7, 2, 1.5, 2), (10, 3))
_SEGMENTS = 12  # Of a curve's line, between two of its points.
_MOST_NAMES_INSIDE = 8  # A longer legend goes beside the axes.


class View(NamedTuple):
    """What a rate-distortion figure shows. None is chosen from the curves."""

    xlim: Span | None = None  # Bits per pixel.
    ylim: Span | None = None
    inches: tuple[float, float] | None = None  # Width and height.


AUTOMATIC = View()


@contextlib.contextmanager
def canvas(width: float, height: float) -> Iterator[Figure]:
    """A figure in the house style, which must be drawn and saved inside the block."""
    with matplotlib.rc_context(cast(Any, _HOUSE_STYLE)), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield Figure((width, height), layout="constrained")


def save(figure: Figure, suffix: str) -> bytes:
    """The figure as a file of the format `suffix`, the same bytes at any date."""
    buffer = io.BytesIO()
    undated = {".pdf": {"CreationDate": None}, ".svg": {"Date": None}}.get(suffix)
    figure.savefig(buffer, format=suffix[1:], dpi=300, metadata=undated)
    return buffer.getvalue()


def _published_style(index: int) -> Style:
    colour, dashes = _GREYS[index % len(_GREYS)], _DASHES[index % len(_DASHES)]
    return {"color": colour, "dashes": dashes, "lw": 1.1, "zorder": 2}


def _own_style(index: int) -> Style:
    colour, marker = _COLOURS[index % len(_COLOURS)], _MARKERS[index % len(_MARKERS)]
    return {"color": colour, "marker": marker, "ms": 3.5, "lw": 1.3, "zorder": 3}


def _styles(shown: Sequence[Curve]) -> list[Style]:
    """Measured curves are solid, imported ones dotted, and published ones grey and dashed."""
    own, published = itertools.count(), itertools.count()
    styles = []
    for curve in shown:
        if curve.origin == "published":
            styles.append(_published_style(next(published)))
        elif curve.origin == "measured":
            styles.append(_own_style(next(own)))
        else:
            styles.append(_own_style(next(own)) | {"ls": ":", "mfc": "white"})
    return styles


def _labels(names: list[str]) -> list[str]:
    # A leading space, since Matplotlib hides labels that start with an underscore.
    return [" " + textwrap.fill(name, 34, max_lines=2, placeholder="…") for name in names]


def _legend_beside(figure: Figure, handles: list[Artist], names: list[str]) -> None:
    figure.legend(handles, _labels(names), loc="outside right center", handlelength=2.8)


def _legend_inside(figure: Figure, axes: Axes, handles: list[Artist], names: list[str]) -> None:
    """Where the axes are empty, or below them if it would hide a curve."""
    tight: Style = {"handlelength": 2.4, "handletextpad": 0.3, "labelspacing": 0.3}
    legend = axes.legend(handles, _labels(names), frameon=True, edgecolor="none", **tight)
    figure.draw_without_rendering()
    box = legend.get_window_extent()
    drawn = (line.get_path().transformed(axes.transData) for line in axes.lines)
    if any(path.intersects_bbox(box, filled=False) for path in drawn):
        legend.remove()
        figure.legend(
            handles, _labels(names), loc="outside lower center", ncols=2, fontsize=7, **tight
        )


def _draw(axes: Axes, curve: Curve, metric: str, style: Style) -> Line2D:
    """Joins the points as a BD-rate does. Straight lines would sag between far ones."""
    rates, qualities = np.array(sorted(zip(curve.bpp, curve.quality(metric), strict=True))).T
    sign = -1 if AXES[metric].falling else 1
    finite = rates[0] > 0 and np.isfinite([rates, qualities]).all()
    if not (len(rates) > 2 and finite and (sign * np.diff(qualities) > 0).all()):
        return axes.plot(rates, qualities, **style)[0]
    places = np.arange((len(rates) - 1) * _SEGMENTS + 1) / _SEGMENTS
    between = np.interp(places, np.arange(len(rates)), qualities)
    log_rates = PchipInterpolator(sign * qualities, np.log(rates))(sign * between)
    return axes.plot(np.exp(log_rates), between, markevery=_SEGMENTS, **style)[0]


def _name(curve: Curve, metric: str) -> str:
    """On PSNR, models trained for MSE go without saying."""
    if curve.trained_for is None or (curve.trained_for, metric) == ("mse", "psnr"):
        return curve.name
    return f"{curve.name}, trained for {LOSSES[curve.trained_for]}"


def rate_distortion(
    shown: Sequence[Curve],
    metric: str,
    image_set: ImageSet | None,
    suffix: str,
    view: View = AUTOMATIC,
) -> bytes:
    """Quality against rate, as a file of the format `suffix`."""
    inside = len(shown) <= _MOST_NAMES_INSIDE
    usual = (4.8, 3.6) if inside else (7.4, max(4.4, 0.19 * len(shown)))
    with canvas(*(view.inches or usual)) as figure:
        axes = figure.subplots()
        styled = list(zip(shown, _styles(shown), strict=True))
        handles: list[Artist] = [_draw(axes, curve, metric, style) for curve, style in styled]
        names = [_name(curve, metric) for curve in shown]
        _frame(axes, shown, metric, view)
        if image_set == curves.published_images():
            for curve, style in styled:
                name = f"{curve.method} (published points)"
                if name not in names and (stars := _draw_printed(axes, curve, metric, style)):
                    handles.append(stars)
                    names.append(name)
        axes.set_xlabel("Rate (bits per pixel)")
        axes.set_ylabel(AXES[metric].label + (", lower is better" if AXES[metric].falling else ""))
        axes.set_title(image_set.name if image_set else "")
        axes.grid()
        if inside:
            _legend_inside(figure, axes, handles, names)
        else:
            _legend_beside(figure, handles, names)
        return save(figure, suffix)


def _draw_printed(axes: Axes, curve: Curve, metric: str, style: Style) -> Line2D | None:
    """Stars at the points that the paper of the curve's method prints, if any are in view."""
    (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()
    points = [
        (rate, quality)
        for rate, quality in curves.printed_points(str(curve.method), metric)
        if left <= rate <= right and bottom <= quality <= top
    ]
    if not points:
        return None
    rates, qualities = zip(*points, strict=True)
    return axes.plot(rates, qualities, "*", ms=8, mfc="none", mec=style["color"], zorder=4)[0]


def _frame(axes: Axes, shown: Sequence[Curve], metric: str, view: View) -> None:
    """Classical curves run on to rates of no interest, so the learned ones set the view."""
    learned = [curve for curve in shown if curve.method]
    focus = learned or [c for c in shown if c.origin != "published"] or shown
    left, right = view.xlim or (0, 1.1 * max(max(curve.bpp) for curve in focus))
    seen = [
        quality
        for curve in shown
        for rate, quality in zip(curve.bpp, curve.quality(metric), strict=True)
        if left <= rate <= right and quality < 100
    ]
    axes.set_xlim(left, right)
    axes.yaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10]))
    if view.ylim:
        axes.set_ylim(view.ylim)
    elif seen:
        margin = 0.5 if AXES[metric].unit else 0.04 * (max(seen) - min(seen)) or 0.01
        axes.set_ylim(min(seen) - margin, max(seen) + margin)


def speed(comparison: Comparison, suffix: str) -> bytes | None:
    """Time per image against BD-rate over one range, or None if no curve has both."""
    shown, anchor = comparison.curves, comparison.anchor
    ranking = comparison.ranking([curve for curve in shown if curve.seconds])
    timed = [
        (curve, style | {"ms": 6, "ls": ""})
        for curve, style in zip(shown, _styles(shown), strict=True)
        if curve.seconds and curve.name in ranking.bd_rates
    ]
    if not timed or not ranking.quality_range:
        return None
    with canvas(7.4, max(3.2, 0.19 * len(timed))) as figure:
        panels = figure.subplots(1, 2, sharey=True)
        for axes, stage in zip(panels, Seconds._fields, strict=True):
            handles: list[Artist] = [
                axes.plot(getattr(curve.seconds, stage), ranking.bd_rates[curve.name], **style)[0]
                for curve, style in timed
            ]
            # An anchor that has no times, such as a published one, still shows as this line.
            handles.append(axes.axhline(0, color="0.45", lw=0.9, dashes=_DASHES[0]))
            axes.set_xscale("log")
            axes.xaxis.set_major_formatter(lambda value, _: f"{value:g}")
            axes.xaxis.set_minor_formatter("")
            low, high = axes.get_xlim()
            axes.set_xlim(low / 3, high * 3)  # Wide enough to hold a labelled power of ten.
            axes.set_xlabel(f"{stage.capitalize()} (seconds per image)")
            axes.grid()
        span = AXES[comparison.metric].span(ranking.quality_range)
        panels[0].set_ylabel(f"BD-rate (%), lower is better\nover {span}")
        names = [*(curve.name for curve, _ in timed), f"Anchor: {anchor.name}"]
        _legend_beside(figure, handles, names)
        return save(figure, suffix)
