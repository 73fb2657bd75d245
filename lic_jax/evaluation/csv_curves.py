"""Curves from a table, in the layouts that docs/evaluation.md lists. Any other is refused."""

from __future__ import annotations

import csv
import math
import re
import statistics
from pathlib import Path
from typing import NamedTuple

from lic_jax import files, metrics
from lic_jax.errors import LicError, log, reason
from lic_jax.evaluation.axes import AXES, decibels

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
_OTHER_PLANES = re.compile(r"(?<![a-z])(y|luma\w*|ycbcr\w*|yuv\w*)(?![a-z])", re.IGNORECASE)

Columns = dict[str, list[float]]  # "bpp" and the metrics, with a value for each point.


class _Row(NamedTuple):
    line: int
    is_total: bool
    cells: dict[str, str]  # By the keys of _HEADERS.


def read(path: Path) -> dict[str, Columns]:
    """The columns of each curve, by its name: "" if there is no name column."""
    try:
        named = _by_name(_rows(path), path)
        return {name: _columns(_by_setting(rows)) for name, rows in named.items()}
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
    rows = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t"))
    if len(rows) != len(lines):
        raise ValueError("a quoted cell runs over the end of its line")
    return [[cell.strip() for cell in cells] for cells in rows]


def _rows(path: Path) -> list[_Row]:
    comments, lines = [], {}
    for number, line in enumerate(files.read_text(path).splitlines(), 1):
        if line.lstrip().startswith("#"):
            comments.append(line.strip("# \t"))
        elif _letters(line):  # Not an empty row, nor the rule of a Markdown table.
            lines[number] = line
    if not lines:
        raise ValueError("it has no rows")
    table = dict(zip(lines, _split(list(lines.values())), strict=True))
    if places := _header(table[min(table)]):
        width = len(table.pop(min(table)))
    else:
        places, width = _without_header(table, comments, path), 2
    rows = []
    for number, cells in table.items():
        if any(cells[width:]):
            raise ValueError(f"line {number} has more cells than the header: quote decimal commas")
        padded = cells + [""] * width
        is_total = any(_letters(cell) in _TOTALS for cell in cells)
        rows.append(_Row(number, is_total, {key: padded[at] for key, at in places.items()}))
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
    assumed = "ms_ssim" if all(quality <= 1 for _, quality in pairs) else "psnr"
    metric = named[0] if named else assumed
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
    found = {}
    for key, group in groups.items():
        kept = [row for row in group if not row.is_total]
        # A curve may be called Mean too, but totals do not outnumber the curves.
        is_long = len(group) >= max(metrics.MIN_POINTS, len(groups))
        if not kept and (is_long or _letters(key) not in ("", *_TOTALS)):
            kept = group  # Where a curve has nothing but means, they are its points.
        if kept and not key and len(groups) > 1:
            raise ValueError(f"line {kept[0].line} has no name: fill in every row's")
        if kept:
            found[kept[0].cells.get("name", "")] = kept
    if totals := {row.line for row in rows} - {row.line for own in found.values() for row in own}:
        log.info(f"{path}: left out as totals: line {', '.join(map(str, sorted(totals)))}")
    if not found:
        raise ValueError("it has no rows below its header")
    return found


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
    values = []
    for row in rows:
        if (value := _number(cell := row.cells[column])) is None:
            raise ValueError(f"line {row.line} has {cell!r} for {column}, which is not a number")
        values.append(value)
    if column == "ms_ssim" and len(values) > 1 and max(values) > 1:
        # In dB. As in `evaluate`, the mean comes first.
        return decibels(statistics.fmean(1 - 10 ** (-value / 10) for value in values))
    return statistics.fmean(values)


def _columns(points: list[list[_Row]]) -> Columns:
    filled = [m for m in AXES if any(row.cells.get(m) for rows in points for row in rows)]
    return {column: [_mean(rows, column) for rows in points] for column in ("bpp", *filled)}
