"""Tables of results as text, Markdown, CSV and LaTeX. Names stay text in each."""

from __future__ import annotations

import csv
import dataclasses
import io
import re
from typing import Any

from lic_jax.errors import LicError, one_line
from lic_jax.evaluation.axes import AXES, EXTRAS
from lic_jax.evaluation.compare import INTERPOLATION, Comparison, Ranking, bd_rate, overlap
from lic_jax.evaluation.curves import LOSSES, Curve

_LATEX = {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}",
    "*": "{*}", "λ": r"$\lambda$", **{c: "\\" + c for c in "&%$#_{}"},
}  # fmt: skip
_COLUMNS_IN_HALF_A_PAGE = 5


@dataclasses.dataclass(frozen=True)
class Table:
    header: list[str]
    rows: list[list[str]]
    note: str
    text_columns: int = 1  # The columns after these hold numbers.


def _number(value: float | None, spec: str) -> str:
    return "" if value is None else format(value, spec)


def _tells_losses(comparison: Comparison) -> bool:
    """On PSNR, models trained for MSE go without saying."""
    losses = {curve.trained_for for curve in comparison.curves}
    return "ms_ssim" in losses or ("mse" in losses and comparison.metric != "psnr")


def _note(comparison: Comparison, ranking: Ranking) -> str:
    axis, anchor = AXES[comparison.metric], comparison.anchor
    loss = anchor.trained_for if _tells_losses(comparison) else None
    given = comparison.bd_range
    over = axis.span(given) if given else "the range shared with the anchor"
    sentences = [
        f"Anchor: {anchor.name}{f', trained for {LOSSES[loss]}' if loss else ''}.",
        f"Metric: {axis.title}{f' in {axis.unit}' if axis.unit else ''}"
        f"{', of which less is better' if axis.falling else ''}.",
        f"Images: {comparison.image_set['name']}." if comparison.image_set else "",
        f"Interpolation: {INTERPOLATION}, over {over}.",
    ]
    if comparison.bd_range:
        sentences.append("A negative BD-rate means fewer bits.")
    elif ranking.quality_range:
        span = axis.span(ranking.quality_range)
        sentences.append(f"Rank by the common BD-rate, which is over {span} for all.")
    elif any(entry.bd_rate is not None for entry in comparison.entries):
        sentences.append("No range is common to all, so these do not rank: compare fewer at once.")
    return " ".join(filter(None, [*sentences, *comparison.caveats]))


def _over_one_range(comparison: Comparison) -> Table:
    """Narrow enough for one column of a paper."""
    axis, losses = AXES[comparison.metric], _tells_losses(comparison)
    header = ["Curve", *(["Trained for"] if losses else []), "BD-rate (%)"]
    header += [axis.heading("From"), axis.heading("To")]
    rows = [
        [e.curve.name]
        + ([LOSSES.get(e.curve.trained_for or "", "")] if losses else [])
        + [_number(e.bd_rate, "+.2f")]
        + [_number(end, f".{axis.digits}f") for end in e.quality_range or (None, None)]
        for e in comparison.entries
    ]
    return Table(header, rows, _note(comparison, comparison.ranking()), text_columns=1 + losses)


def of_comparison(comparison: Comparison) -> Table:
    """Each curve's BD-rate against the anchor, with its range."""
    if comparison.bd_range:
        return _over_one_range(comparison)
    axis, ranking = AXES[comparison.metric], comparison.ranking()
    losses = _tells_losses(comparison)
    header = [
        "Curve",
        "Origin",
        *(["Trained for"] if losses else []),
        "BD-rate (%)",
        f"BD-{axis.label}",
        axis.heading("From"),
        axis.heading("To"),
        "From (bpp)",
        "To (bpp)",
        "Common BD-rate (%)",
    ]
    rows = [
        [e.curve.name, e.curve.origin]
        + ([LOSSES.get(e.curve.trained_for or "", "")] if losses else [])
        + [_number(e.bd_rate, "+.3f"), _number(e.bd_quality, f"+.{axis.digits + 1}f")]
        + [_number(end, f".{axis.digits}f") for end in e.quality_range or (None, None)]
        + [_number(end, ".3f") for end in e.bpp_range or (None, None)]
        + [_number(ranking.bd_rates.get(e.curve.name), "+.3f")]
        for e in comparison.entries
    ]
    return Table(header, rows, _note(comparison, ranking), text_columns=2 + losses)


def head_to_head(comparison: Comparison) -> tuple[Table, Table]:
    """The BD-rate of each curve against each other one, and the range that it is over."""
    metric, shown = comparison.metric, comparison.curves
    axis = AXES[metric]

    def cells(anchor: Curve, curve: Curve) -> tuple[str, str]:
        span = comparison.bd_range or overlap(anchor.quality(metric), curve.quality(metric))
        if curve is anchor or span is None:
            return "", ""
        try:
            return f"{bd_rate(anchor, curve, metric, span):+.1f}", axis.span(span)
        except LicError:  # The main table names the fault.
            return "", ""

    rates, ranges = [], []
    for number, curve in enumerate(shown, 1):
        row = [cells(anchor, curve) for anchor in shown]
        rates.append([f"{number}. {curve.name}", *(rate for rate, _ in row)])
        ranges.append([f"{number}. {curve.name}", *(span for _, span in row)])
    header = ["Curve", *(str(i + 1) for i in range(len(shown)))]
    return (
        Table(header, rates, "BD-rate (%) of the row against the column."),
        Table(header, ranges, "The range that each of those BD-rates is over."),
    )


def of_points(result: dict[str, Any]) -> Table:
    columns = {
        "bpp": ("bpp", ".4f"), "bpp-estimated": ("Estimated", ".4f"), "bpp-tfc": ("TFC", ".4f"),
        "psnr-rgb": ("PSNR", ".3f"), "ms-ssim-rgb": ("MS-SSIM", ".5f"),
        "ms-ssim-db": ("in dB", ".2f"),
        **{AXES[m].columns[0]: (AXES[m].title, f".{AXES[m].digits + 1}f") for m in EXTRAS},
        "encoding_time": ("Encode (s)", ".3f"), "decoding_time": ("Decode (s)", ".3f"),
    }  # fmt: skip
    present = {key: column for key, column in columns.items() if key in result["results"]}
    rows = [
        [
            point["label"],
            *(format(result["results"][key][i], spec) for key, (_, spec) in present.items()),
        ]
        for i, point in enumerate(result["points"])
    ]
    counts, compiling = result["image_set"], sum(result["results"]["compile_time"])
    partial = ", ".join(
        f"{axis.title} over {counts[key]}"
        for metric, axis in AXES.items()
        if (key := f"images_in_{metric}") in counts
    )
    note = (
        f"Means over {counts['images']} images; {partial}. "
        f"Times leave out {compiling:.1f} s of compiling."
    )
    return Table([result["name"], *(title for title, _ in present.values())], rows, note)


def _text(table: Table) -> list[str]:
    rows = [[one_line(cell) or "-" for cell in row] for row in (table.header, *table.rows)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    aligned = [
        "  ".join(
            c.ljust(widths[i]) if i < table.text_columns else c.rjust(widths[i])
            for i, c in enumerate(row)
        )
        for row in rows
    ]
    return [*aligned, one_line(table.note)]


def _markdown(table: Table) -> list[str]:
    def escape(text: str) -> str:
        text = text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
        return re.sub(r"([\\`*_\[\]|~$!#@]|:(?=\S))", r"\\\1", one_line(text))

    rule = [":--" if i < table.text_columns else "--:" for i in range(len(table.header))]
    header, *rows = ([*map(escape, row)] for row in (table.header, *table.rows))
    return [
        *("| " + " | ".join(row) + " |" for row in (header, rule, *rows)),
        "",
        escape(table.note),
    ]


def _csv(table: Table) -> list[str]:
    def inert(text: str) -> str:
        """A spreadsheet would run a cell that starts like a formula."""
        return "'" + text if text.startswith(("=", "+", "-", "@")) else text

    out, n = io.StringIO(), table.text_columns
    rows = [
        [*(inert(one_line(c)) for c in row[:n]), *row[n:], one_line(table.note)]
        for row in table.rows
    ]
    csv.writer(out, lineterminator="\n").writerows([[*table.header, "Method"], *rows])
    return out.getvalue().splitlines()


def _latex(table: Table) -> list[str]:
    def escape(text: str) -> str:
        return "".join(_LATEX.get(c, c) for c in one_line(text))

    def line(row: list[str], n: int) -> str:
        return (
            " & ".join([*map(escape, row[:n]), *(f"${c}$" if c else "--" for c in row[n:])])
            + r" \\"
        )

    n, count = table.text_columns, len(table.header)
    wide = count > _COLUMNS_IN_HALF_A_PAGE
    kind, size = ("table*", r"\scriptsize") if wide else ("table", r"\small")
    return [
        rf"\begin{{{kind}}}", r"\centering", size, r"\caption{" + escape(table.note) + "}",
        r"\begin{tabular}{" + "l" * n + "r" * (count - n) + "}",
        r"\hline", line(table.header, count), r"\hline",
        *(line(row, n) for row in table.rows), r"\hline", r"\end{tabular}", rf"\end{{{kind}}}",
    ]  # fmt: skip


FORMATS = {".txt": _text, ".md": _markdown, ".csv": _csv, ".tex": _latex}


def render(table: Table, suffix: str) -> str:
    return "\n".join(FORMATS[suffix](table)) + "\n"
