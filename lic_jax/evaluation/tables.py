"""Tables of results as text, Markdown, CSV and LaTeX. Names stay text in each."""

from __future__ import annotations

import csv
import dataclasses
import io
import re
from typing import Any

from lic_jax.errors import one_line
from lic_jax.evaluation.compare import INTERPOLATION, Comparison
from lic_jax.evaluation.curves import METRICS

_LATEX = {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}",
    "*": "{*}", "λ": r"$\lambda$", **{c: "\\" + c for c in "&%$#_{}"},
}  # fmt: skip


@dataclasses.dataclass(frozen=True)
class Table:
    header: list[str]
    rows: list[list[str]]
    note: str
    text_columns: int = 1  # The columns after these hold numbers.


def _number(value: float | None, spec: str) -> str:
    return "" if value is None else format(value, spec)


def of_comparison(comparison: Comparison) -> Table:
    metric = METRICS[comparison.metric]
    header = [
        "Curve",
        "Origin",
        "BD-rate (%)",
        f"BD-{metric} (dB)",
        "From (dB)",
        "To (dB)",
        "From (bpp)",
        "To (bpp)",
    ]
    rows = [
        [e.curve.name, e.curve.origin, _number(e.bd_rate, "+.3f"), _number(e.bd_quality, "+.3f")]
        + [_number(end, ".2f") for end in e.quality_range or (None, None)]
        + [_number(end, ".3f") for end in e.bpp_range or (None, None)]
        for e in comparison.entries
    ]
    images = f" Images: {comparison.image_set['name']}." if comparison.image_set else ""
    note = (
        f"Anchor: {comparison.anchor.name}. Metric: {metric} in dB.{images} "
        f"Interpolation: {INTERPOLATION}, over the range shared with the anchor."
    )
    return Table(header, rows, note, text_columns=2)


def of_points(result: dict[str, Any]) -> Table:
    columns = {
        "bpp": ("bpp", ".4f"), "bpp-estimated": ("Estimated", ".4f"), "bpp-tfc": ("TFC", ".4f"),
        "psnr-rgb": ("PSNR", ".3f"), "ms-ssim-rgb": ("MS-SSIM", ".5f"),
        "ms-ssim-db": ("in dB", ".2f"),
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
    note = (
        f"Means over {counts['images']} images; MS-SSIM over {counts['images_in_ms_ssim']}. "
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
    return [
        r"\begin{table}", r"\centering", r"\caption{" + escape(table.note) + "}",
        r"\begin{tabular}{" + "l" * n + "r" * (count - n) + "}",
        r"\hline", line(table.header, count), r"\hline",
        *(line(row, n) for row in table.rows), r"\hline", r"\end{tabular}", r"\end{table}",
    ]  # fmt: skip


FORMATS = {".txt": _text, ".md": _markdown, ".csv": _csv, ".tex": _latex}


def render(table: Table, suffix: str) -> str:
    return "\n".join(FORMATS[suffix](table)) + "\n"
