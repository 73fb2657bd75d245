"""Turns the rows of a table into curves."""

from __future__ import annotations

import csv
import math
import statistics
from pathlib import Path

from lic_jax import files, metrics
from lic_jax.errors import LicError, log, reason
from lic_jax.evaluation import csv_layout
from lic_jax.evaluation.axes import AXES, EXTRAS, decibels
from lic_jax.evaluation.csv_layout import Row, number

_TOTALS = ("total", "sum", "average", "mean")

Columns = dict[str, list[float]]


def _plain(name: str) -> str:
    """Names that differ only in case or a final stop are one curve."""
    return name.casefold().rstrip(".:")


def _filled(rows: list[Row], column: str) -> list[str]:
    """A spreadsheet's merged cells are saved as a value, then blanks."""
    filled = [""]
    for row in rows:
        filled.append(row.cells.get(column) or filled[-1])
    return filled[1:]


def _sums_up(row: Row, above: list[Row]) -> bool:
    """Whether its rate is the sum or the mean of two or more of the rates just above."""
    rate, total = number(row.cells["bpp"]) or 0, 0.0
    for count, other in enumerate(reversed(above), 1):
        total += number(other.cells["bpp"]) or 0
        if count > 1 and any(math.isclose(rate, v, rel_tol=0.02) for v in (total, total / count)):
            return True
    return False


def _total_names(rows: list[Row]) -> list[str]:
    """A row named Mean is a total, unless there are enough of them for a curve of that name."""
    names = [_plain(name) for name in _filled(rows, "name")]

    def is_curve(word: str) -> bool:
        at = [index for index, name in enumerate(names) if name == word]
        sums = (names[i - 1] != word and _sums_up(rows[i], rows[:i]) for i in at)
        return len(at) >= metrics.MIN_POINTS and not all(sums)

    return [word for word in _TOTALS if not is_curve(word)]


def _by_name(rows: list[Row]) -> dict[str, list[Row]]:
    """The rows of each curve, without totals."""
    totals = _total_names(rows)
    rows = [row for row in rows if _plain(row.cells.get("name", "")) not in totals]
    found: dict[str, list[Row]] = {}
    spellings: dict[str, str] = {}
    for row, name in zip(rows, _filled(rows, "name"), strict=True):
        found.setdefault(spellings.setdefault(_plain(name), name), []).append(row)

    def is_point(row: Row) -> bool:
        labels = {row.first, row.cells.get("image", "")} - {row.cells.get("name")}
        return not any(_plain(label) in _TOTALS for label in labels)

    # Where a curve has nothing but means, they are its points.
    return {name: [*filter(is_point, own)] or own for name, own in found.items()}


def _values(rows: list[Row], column: str) -> list[float]:
    values = []
    for row in rows:
        if not (cell := row.cells.get(column, "")):
            raise ValueError(f"line {row.line} has no value for {column}")
        if (value := number(cell)) is None:
            raise ValueError(f"line {row.line} has {cell!r} for {column}, which is not a number")
        values.append(value)
    return values


def _columns(rows: list[Row], file: str) -> Columns:
    columns = {"bpp": _values(rows, "bpp")}
    for metric in AXES:
        try:
            if any(row.cells.get(metric) for row in rows):
                columns[metric] = _values(rows, metric)
        except ValueError as error:
            if metric not in EXTRAS or len(columns) == 1:
                raise
            log.warning(f"{file}: {error}, so that column is left out")
    return columns


def _by_setting(rows: list[Row], file: str) -> list[list[int]]:
    """The rows behind each point: one each, or in a per-image table, one for every image."""
    images, settings = _filled(rows, "image"), _filled(rows, "setting")
    single = [[index] for index in range(len(rows))]
    if len(set(images)) == 1 or len(set(settings)) == len(rows):
        return single
    if not any(settings):
        if len(set(images)) < len(rows):
            log.warning(f"{file} names several images, but no lmbda, qp or quality to average by")
        return single
    points: dict[float | str, dict[str, int]] = {}
    for index, (image, setting) in enumerate(zip(images, settings, strict=True)):
        point = points.setdefault(setting if (value := number(setting)) is None else value, {})
        if point.setdefault(image, index) != index:
            raise ValueError(f"line {rows[index].line} is a second row for {image} at {setting}")
    every = set().union(*points.values())
    for key, point in points.items():
        if missing := every - point.keys():
            raise ValueError(f"{min(missing)} has no row at {key}, so the means would not compare")
    return [list(point.values()) for point in points.values()]


def _curve(rows: list[Row], file: str) -> Columns:
    columns, points = _columns(rows, file), _by_setting(rows, file)
    if len(points) == len(rows):
        return columns

    def means(values: list[float]) -> list[float]:
        return [statistics.fmean(values[index] for index in point) for point in points]

    found = {column: means(values) for column, values in columns.items()}
    if max(columns.get("ms_ssim", [0])) > 1:  # In dB. As in `evaluate`, the mean comes first.
        plain = means([1 - 10 ** (-value / 10) for value in columns["ms_ssim"]])
        found["ms_ssim"] = list(map(decibels, plain))
    return found


def read(path: Path) -> dict[str, Columns]:
    """The columns of each curve, by its name: "" if there is no name column."""
    try:
        rows = csv_layout.rows(files.read_bytes(path), str(path))
        found = _by_name(rows)
        if totals := {r.line for r in rows} - {r.line for own in found.values() for r in own}:
            log.info(f"{path}: left out as totals: line {', '.join(map(str, sorted(totals)))}")
        if not found:
            raise ValueError("it has no rows below its header")
        return {name: _curve(own, str(path)) for name, own in found.items()}
    except (ValueError, csv.Error) as error:
        raise LicError(f"cannot read the curve {path}: {reason(error)}") from None
