"""Tables of results as text, Markdown, CSV and LaTeX. Names stay text in each."""

from __future__ import annotations

import csv
import dataclasses
import io
import re

from lic_jax.errors import LicError, one_line
from lic_jax.evaluation.axes import AXES, EXTRAS
from lic_jax.evaluation.compare import (
    INTERPOLATION,
    Comparison,
    Entry,
    Ranking,
    Span,
    bd_rate,
    overlap,
)
from lic_jax.evaluation.curves import LOSSES, Curve
from lic_jax.evaluation.results import Result

_LATEX = {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}",
    "*": "{*}", "λ": r"$\lambda$", **{c: "\\" + c for c in "&%$#_{}"},
}  # fmt: skip
_COLUMNS_IN_HALF_A_PAGE = 5
# The heading and the format of each column of a result that is printed.
_POINT_COLUMNS = {
    "bpp": ("bpp", ".4f"),
    "bpp-estimated": ("Estimated", ".4f"),
    "bpp-tfc": ("TFC", ".4f"),
    "psnr-rgb": ("PSNR", ".3f"),
    "ms-ssim-rgb": ("MS-SSIM", ".5f"),
    "ms-ssim-db": ("in dB", ".2f"),
    **{AXES[m].column: (AXES[m].title, f".{AXES[m].digits + 1}f") for m in EXTRAS},
    "encoding_time": ("Encode (s)", ".3f"),
    "decoding_time": ("Decode (s)", ".3f"),
}


@dataclasses.dataclass(frozen=True)
class Table:
    """Cells of text, and a note that goes with them in every format."""

    header: list[str]
    rows: list[list[str]]
    note: str
    text_columns: int = 1  # The columns after these hold numbers.


def _number(value: float | None, spec: str) -> str:
    return "" if value is None else format(value, spec)


def _ends(span: Span | None, digits: int) -> list[str]:
    return [f"{end:.{digits}f}" for end in span] if span else ["", ""]


def _tells_losses(comparison: Comparison) -> bool:
    """Whether to say what models were trained for. On PSNR, MSE goes without saying."""
    losses = {curve.trained_for for curve in comparison.curves}
    return "ms_ssim" in losses or ("mse" in losses and comparison.metric != "psnr")


def _note(comparison: Comparison, ranking: Ranking) -> str:
    axis, anchor = AXES[comparison.metric], comparison.anchor
    loss = anchor.trained_for if _tells_losses(comparison) else None
    given = comparison.bd_range
    over = axis.span(given) if given else "the range shared with the anchor"
    sentences = [
        f"Anchor: {anchor.name}{f', trained for {LOSSES[loss]}' if loss else ''}.",
        f"Its tuning: {anchor.tune}." if anchor.tune else "",
        f"Metric: {axis.title}{f' in {axis.unit}' if axis.unit else ''}"
        f"{', of which less is better' if axis.falling else ''}.",
        f"Images: {comparison.image_set.name}." if comparison.image_set else "",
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


def of_comparison(comparison: Comparison) -> Table:
    """Each curve's BD-rate against the anchor, with its range.

    If all are over one given range, the table is narrow enough for a column of a paper.
    """
    axis, ranking = AXES[comparison.metric], comparison.ranking()
    narrow, tells_losses = bool(comparison.bd_range), _tells_losses(comparison)

    def words(entry: Entry) -> dict[str, str]:
        cells = {"Curve": entry.curve.name}
        if not narrow:
            cells["Origin"] = entry.curve.origin
        if tells_losses:
            cells["Trained for"] = LOSSES.get(entry.curve.trained_for or "", "")
        if any(curve.tune for curve in comparison.curves):
            cells["Tuning"] = str(entry.curve.tune or "")
        return cells

    def numbers(entry: Entry) -> dict[str, str]:
        cells = {"BD-rate (%)": _number(entry.bd_rate, "+.2f" if narrow else "+.3f")}
        if not narrow:
            cells[f"BD-{axis.label}"] = _number(entry.bd_quality, f"+.{axis.digits + 1}f")
        low, high = _ends(entry.quality_range, axis.digits)
        cells |= {axis.heading("From"): low, axis.heading("To"): high}
        if not narrow:
            cells["From (bpp)"], cells["To (bpp)"] = _ends(entry.bpp_range, 3)
            cells["Common BD-rate (%)"] = _number(ranking.bd_rates.get(entry.curve.name), "+.3f")
        return cells

    rows = [words(entry) | numbers(entry) for entry in comparison.entries]
    return Table(
        header=list(rows[0]),
        rows=[list(row.values()) for row in rows],
        note=_note(comparison, ranking),
        text_columns=len(words(comparison.entries[0])),
    )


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


def of_points(result: Result) -> Table:
    """The means at each point of a result."""
    columns = result.columns()
    header, rows = [result.name], [[point.label] for point in result.points]
    for column, (heading, spec) in _POINT_COLUMNS.items():
        if column in columns:
            header.append(heading)
            for row, value in zip(rows, columns[column], strict=True):
                row.append(format(value, spec))
    counts = (f"{AXES[metric].title} over {n}" for metric, n in result.image_counts().items())
    note = (
        f"Means over {len(result.images)} images; {', '.join(counts)}. "
        f"Times leave out {sum(columns['compile_time']):.1f} s of compiling."
    )
    return Table(header, rows, note)


def _text(table: Table) -> list[str]:
    rows = [[one_line(cell) or "-" for cell in row] for row in (table.header, *table.rows)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]

    def align(index: int, cell: str) -> str:
        return (cell.ljust if index < table.text_columns else cell.rjust)(widths[index])

    lines = ["  ".join(align(index, cell) for index, cell in enumerate(row)) for row in rows]
    return [*lines, one_line(table.note)]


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

    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow([*table.header, "Method"])
    for row in table.rows:
        words, numbers = row[: table.text_columns], row[table.text_columns :]
        writer.writerow([*(inert(one_line(w)) for w in words), *numbers, one_line(table.note)])
    return out.getvalue().splitlines()


def _latex(table: Table) -> list[str]:
    def escape(text: str) -> str:
        return "".join(_LATEX.get(c, c) for c in one_line(text))

    def line(row: list[str], text_columns: int) -> str:
        words = map(escape, row[:text_columns])
        numbers = (f"${cell}$" if cell else "--" for cell in row[text_columns:])
        return " & ".join([*words, *numbers]) + r" \\"

    count = len(table.header)
    wide = count > _COLUMNS_IN_HALF_A_PAGE
    environment, size = ("table*", r"\scriptsize") if wide else ("table", r"\small")
    alignment = ("l" * table.text_columns).ljust(count, "r")
    return [
        rf"\begin{{{environment}}}",
        r"\centering",
        size,
        rf"\caption{{{escape(table.note)}}}",
        rf"\begin{{tabular}}{{{alignment}}}",
        r"\hline",
        line(table.header, count),
        r"\hline",
        *(line(row, table.text_columns) for row in table.rows),
        r"\hline",
        r"\end{tabular}",
        rf"\end{{{environment}}}",
    ]


FORMATS = {".txt": _text, ".md": _markdown, ".csv": _csv, ".tex": _latex}


def render(table: Table, suffix: str) -> str:
    """The table in one of FORMATS."""
    return "\n".join(FORMATS[suffix](table)) + "\n"
