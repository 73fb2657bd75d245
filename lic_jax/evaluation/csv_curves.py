"""Curves from a table, in the layouts that docs/evaluation.md lists. Any other is refused."""

from __future__ import annotations

import csv
import math
import re
import statistics
from pathlib import Path
from typing import NamedTuple

import chardet

from lic_jax import files, metrics
from lic_jax.errors import LicError, log, reason
from lic_jax.evaluation.axes import AXES, decibels

# What spreadsheets and editors save. Among all encodings, a few letters would not decide.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
_DELIMITERS = "\t;|, "  # Of several in the first line, the earliest here counts.
# Headers are compared by their letters and digits alone. A column's earlier patterns win.
_HEADERS = {
    "bpp": (r"((bit)?rate)?(bpp|bitsperpixel)|bitsperpixelbpp", r"(bit)?rate"),
    "psnr": (r"(rgbpsnr(rgb)?|psnrrgb)(db)?", r"psnr(db)?"),
    "ms_ssim": (r"msssim(rgb)?", r"msssim(rgbdb|db|dbrgb)"),
    "lpips": (r"lpips",),
    "ssimulacra2": (r"ssimulacra2",),
    "psnr_yuv": (r"(yuvpsnr|psnryuv)(db)?",),
    "name": (r"name", r"codec|method|curve"),
    "image": (r"(seq|sequence|image|img|picture|file)(name)?",),
    "setting": (r"la?mbda|λ", r"qp|quality|q|setting"),
}
_TOTALS = ("total", "sum", "average", "mean")
_MARKDOWN_RULE = re.compile(r"[ :|-]*(-:? *\||\| *:?-)[ :|-]*")
_OTHER_PLANES = re.compile(r"(?<![a-z])(y|luma\w*|ycbcr\w*|yuv\w*)(?![a-z])", re.IGNORECASE)

Columns = dict[str, list[float]]


class _Row(NamedTuple):
    line: int
    first: str  # Its first cell, whatever the column.
    cells: dict[str, str]  # By the keys of _HEADERS.


def read(path: Path) -> dict[str, Columns]:
    """The columns of each curve, by its name: "" if there is no name column."""
    data = files.read_bytes(path)
    try:
        encoding = chardet.detect(data, include_encodings=_ENCODINGS)["encoding"]
        if encoding is None:
            raise ValueError("it is not text in UTF-8, UTF-16 or Windows-1252: save it as CSV")
        named = _by_name(_rows(data.decode(encoding), path), path)
        return {name: _curve(rows) for name, rows in named.items()}
    except (ValueError, csv.Error) as error:
        raise LicError(f"cannot read the curve {path}: {reason(error)}") from None


def _letters(text: str) -> str:
    return re.sub(r"[\W_]", "", text.lower())


def _number(cell: str) -> float | None:
    try:  # Neither a rate nor a quality reaches a thousand, so a comma is a decimal mark.
        value = float(cell.replace(",", "."))
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def _split(lines: list[str]) -> list[list[str]]:
    sniffer = csv.Sniffer()
    sniffer.preferred = list(_DELIMITERS)
    delimiter = sniffer.sniff(lines[0].strip().replace('"', "") + " ", _DELIMITERS).delimiter
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t")
    return [[cell.strip() for cell in cells] for cells in reader]


def _rows(text: str, path: Path) -> list[_Row]:
    lines = dict(enumerate(text.splitlines(), 1))
    comments = [line.strip("# \t") for line in lines.values() if line.lstrip().startswith("#")]
    if any(map(_MARKDOWN_RULE.fullmatch, lines.values())):  # The rest of the page is prose.
        lines = {at: line for at, line in lines.items() if "|" in line}
    lines = {at: line for at, line in lines.items() if _letters(line) and line.lstrip()[0] != "#"}
    if not lines:
        raise ValueError("it has no rows")
    cells = _split(list(lines.values()))
    if len(cells) != len(lines):
        raise ValueError("a quoted cell runs over the end of its line")
    table = dict(zip(lines, cells, strict=True))
    if places := _header(cells[0]):
        width = len(table.pop(min(table)))
    else:
        places, width = _without_header(table, comments, path), 2
    rows = []
    for line, row in table.items():
        if any(row[width:]):
            raise ValueError(f"line {line} has more cells than the header: quote decimal commas")
        padded = row + [""] * width
        first = next(filter(None, row))
        rows.append(_Row(line, first, {column: padded[at] for column, at in places.items()}))
    return rows


def _header(cells: list[str]) -> dict[str, int]:
    """The place of each column, or nothing if this row is no header."""
    places: dict[str, list[int]] = {}
    for column, patterns in _HEADERS.items():
        for pattern in patterns:
            if found := [i for i, c in enumerate(cells) if re.fullmatch(pattern, _letters(c))]:
                places.setdefault(column, found)
    if "bpp" not in places or not places.keys() & AXES.keys():
        return {}
    for column in "bpp", *AXES:
        if len(places.get(column, ())) > 1:
            raise ValueError(
                f"it has several {column} columns: put the curves below each other, "
                "with a column called name"
            )
    return {column: found[0] for column, found in places.items()}


def _without_header(table: dict[int, list[str]], comments: list[str], path: Path) -> dict[str, int]:
    """What two columns of numbers hold, by the file's comments."""
    pairs = []
    for line, cells in table.items():
        pairs.append([value for value in map(_number, cells) if value is not None])
        if not len(pairs[-1]) == sum(map(bool, cells)) == 2:
            raise ValueError(
                f"line {line} is not two numbers, and the first line does not name a bpp column "
                "and a metric such as psnr. Start a title or a note with #"
            )
    for cells in (re.split(r"[\s,;|]+", comment) for comment in comments):
        if len(cells) == 2 and (places := _header(cells)):  # As NumPy writes a header.
            return places
    # tensorflow/compression's titles name the loss too, so its sentence on the column decides.
    text = "\n".join(comments)
    said = match[1] if (match := re.search(r"(?i)second column(.*)", text)) else text
    named = [metric for metric in AXES if _letters(metric) in _letters(said)]
    if len(named) > 1 or (match and not named) or (named and _OTHER_PLANES.search(said)):
        raise ValueError(
            "its comments do not describe one measure over RGB: add a header such as bpp,psnr"
        )
    metric = named[0] if named else "ms_ssim" if max(q for _, q in pairs) <= 1 else "psnr"
    if metric == "psnr" and any(rate >= quality for rate, quality in pairs):
        raise ValueError("its columns cannot be bpp, then PSNR: add a header that names them")
    if not named:
        log.warning(f"{path} has no header, so it is read as bpp, then {AXES[metric].title}")
    return {"bpp": 0, metric: 1}


def _by_name(rows: list[_Row], path: Path) -> dict[str, list[_Row]]:
    """The rows of each curve, without totals. Names that differ only in case are one."""
    groups: dict[str, list[_Row]] = {}
    for row in rows:
        groups.setdefault(row.cells.get("name", "").casefold(), []).append(row)

    def is_total(row: _Row) -> bool:
        labels = {row.first, row.cells.get("image", "")} - {row.cells.get("name")}
        return any(_letters(label) in _TOTALS for label in labels)

    found = {}
    for key, own in groups.items():
        # A curve may be called Mean too, but totals do not outnumber the curves.
        if _letters(key) in _TOTALS and len(own) < max(metrics.MIN_POINTS, len(groups)):
            continue
        points = [row for row in own if not is_total(row)]
        if not key and len(groups) > 1:
            if points:
                raise ValueError(f"line {points[0].line} has no name: fill in every row's")
            continue
        # Where a curve has nothing but means, they are its points.
        found[own[0].cells.get("name", "")] = points or own
    if totals := {row.line for row in rows} - {row.line for own in found.values() for row in own}:
        log.info(f"{path}: left out as totals: line {', '.join(map(str, sorted(totals)))}")
    if not found:
        raise ValueError("it has no rows below its header")
    return found


def _values(rows: list[_Row], column: str) -> list[float]:
    values = []
    for row in rows:
        if (value := _number(cell := row.cells[column])) is None:
            raise ValueError(f"line {row.line} has {cell!r} for {column}, which is not a number")
        values.append(value)
    return values


def _by_setting(rows: list[_Row]) -> list[list[_Row]]:
    """The rows behind each point: one each, or in a per-image table, one for every image."""
    images = {row.cells.get("image") for row in rows}
    settings = {row.cells.get("setting") for row in rows}
    one_file_each = settings == {None} and len(images) == len(rows)
    if len(images) == 1 or len(settings) == len(rows) or one_file_each:
        return [[row] for row in rows]
    points: dict[float | str, dict[str, _Row]] = {}
    for row in rows:
        image, setting = row.cells["image"], row.cells.get("setting")
        if not (image and setting):
            raise ValueError(f"line {row.line} needs an image, and a lmbda, qp or quality")
        point = points.setdefault(setting if (value := _number(setting)) is None else value, {})
        if point.setdefault(image, row) is not row:
            raise ValueError(f"line {row.line} is a second row for {image} at {setting}")
    for key, point in points.items():
        if missing := sorted(map(str, images - point.keys())):
            raise ValueError(f"{missing[0]} has no row at {key}, so the means would not compare")
    return [list(point.values()) for point in points.values()]


def _mean(rows: list[_Row], column: str) -> float:
    values = _values(rows, column)
    if column == "ms_ssim" and len(values) > 1 and max(values) > 1:
        # In dB. As in `evaluate`, the mean comes first.
        return decibels(statistics.fmean(1 - 10 ** (-value / 10) for value in values))
    return statistics.fmean(values)


def _curve(rows: list[_Row]) -> Columns:
    points = _by_setting(rows)
    scored = [metric for metric in AXES if any(row.cells.get(metric) for row in rows)]
    return {column: [_mean(point, column) for point in points] for column in ("bpp", *scored)}
