"""One HTML page that needs no other file and runs no script."""

from __future__ import annotations

import base64
import io
from collections.abc import Iterator
from html import escape

from PIL import Image

from lic_jax.evaluation import crops, plots, tables
from lic_jax.evaluation.compare import Comparison
from lic_jax.evaluation.curves import METRICS

_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>Rate-distortion report</title>
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff;
       max-width: 66rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h2 { margin-top: 2.2rem; }
.plot { width: 100%; max-width: 56rem; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal; }
th, td { padding: .3rem .8rem; border-bottom: 1px solid #ddd; text-align: right; }
.text { text-align: left; }
.strip { display: flex; flex-wrap: wrap; gap: 12px; }
figure { margin: 0; width: 192px; }
figure img { image-rendering: pixelated; display: block; }
figcaption, .note { color: #555; font-size: 13px; }
</style>
<h1>Rate-distortion report</h1>
"""


def _image(data: bytes, kind: str, description: str, style: str = "") -> str:
    source = f"data:image/{kind};base64,{base64.b64encode(data).decode()}"
    return f'<img class="{style}" alt="{escape(description)}" src="{source}">'


def _note(text: str) -> str:
    return f'<p class="note">{escape(text)}</p>'


def _table(table: tables.Table) -> str:
    def row(cells: list[str], tag: str) -> str:
        kinds = ["text" if i < table.text_columns else "number" for i in range(len(cells))]
        pairs = zip(kinds, cells, strict=True)
        inner = (f'<{tag} class="{kind}">{escape(cell or "-")}</{tag}>' for kind, cell in pairs)
        return f"<tr>{''.join(inner)}</tr>"

    body = row(table.header, "th") + "".join(row(cells, "td") for cells in table.rows)
    return f'<div class="scroll"><table>{body}</table></div>{_note(table.note)}'


def _figure(crop: crops.Crop) -> str:
    buffer = io.BytesIO()
    Image.fromarray(crop.pixels).save(buffer, "PNG")
    scores = "" if crop.bpp is None else f"<br>{crop.bpp:.3f} bpp, {crop.psnr:.2f} dB"
    caption = f"<figcaption><b>{escape(crop.name)}</b>{scores}</figcaption>"
    return f"<figure>{_image(buffer.getvalue(), 'png', crop.name)}{caption}</figure>"


def _differences(comparison: Comparison) -> Iterator[str]:
    yield "<h2>Bjøntegaard differences</h2>"
    yield _table(tables.of_comparison(comparison))
    for entry in comparison.entries:
        if entry.error:
            yield _note(f"{entry.curve.name}: {entry.error}")
    if len(comparison.curves) > 2:
        yield "<h2>Against each other</h2>"
        yield from map(_table, tables.head_to_head(comparison))


def _curves(comparison: Comparison, view: plots.View) -> Iterator[str]:
    for metric, title in METRICS.items():
        shown = [curve for curve in comparison.curves if metric in curve.scores]
        if metric == "lpips" and len({curve.backbone for curve in shown} - {None}) > 1:
            yield _note("LPIPS is not drawn: the curves have it from different backbones.")
        elif shown:
            limits = view if metric == comparison.metric else view._replace(ylim=None)
            plot = plots.rate_distortion(shown, metric, comparison.image_set, ".svg", limits)
            yield f"<h2>{title}</h2>"
            yield _image(plot, "svg+xml", f"{title} against rate", "plot")


def _speed(comparison: Comparison) -> Iterator[str]:
    if plot := plots.speed(comparison, ".svg"):
        yield "<h2>Speed</h2>"
        yield _image(plot, "svg+xml", "BD-rate against time per image", "plot")
        yield _note(
            "Warm times, averaged over each curve's points, on the machine that measured it."
        )
    elif sum(bool(curve.seconds) for curve in comparison.curves) > 1:
        yield _note("Speed is not drawn: the timed curves have no BD-rate over one range.")


def _crops(comparison: Comparison) -> Iterator[str]:
    yield "<h2>Crops at equal rate</h2>"
    strips = crops.strips(comparison.curves)
    for name, strip in strips.items():
        yield f"<h3>{escape(name)}</h3>"
        yield f'<div class="strip">{"".join(map(_figure, strip))}</div>'
    yield _note(
        "Classical codecs are tuned to the rate; a learned curve shows its nearest point. "
        "Figures are of the whole image."
        if strips
        else "None: crops come from the .samples folder that evaluate writes beside a result."
    )


def _sources(comparison: Comparison) -> Iterator[str]:
    yield "<h2>Sources</h2><ul>"
    for curve in comparison.curves:
        yield f"<li><b>{escape(curve.name)}</b>, {curve.origin}: {escape(curve.source)}</li>"
    yield "</ul></html>\n"


def render(
    comparison: Comparison, study: tables.Table | None = None, view: plots.View = plots.AUTOMATIC
) -> str:
    """The page, which may open with a study's table. `view` is for the comparison's metric."""
    parts = [_HEAD, "<h2>Study</h2>", _table(study)] if study else [_HEAD]
    parts += _differences(comparison)
    parts += _curves(comparison, view)
    parts += _speed(comparison)
    parts += _crops(comparison)
    parts += _sources(comparison)
    return "\n".join(parts)
