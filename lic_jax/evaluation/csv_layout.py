"""Finds the columns and rows of a table, as people and spreadsheets save it."""

from __future__ import annotations

import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

import chardet

from lic_jax.errors import log
from lic_jax.evaluation.axes import AXES

# Headers are compared by their letters and digits alone. A column's earlier patterns win.
_HEADERS = {
    "bpp": (r"((bit)?rate)?(bpp|bitsperpixel)|bitsperpixelbpp", r"(bit)?rate"),
    "psnr": (r"(rgbpsnr(rgb)?|psnrrgb)(db)?", r"psnr(db)?"),
    "ms_ssim": (r"msssim(rgb)?", r"msssim(rgbdb|db|dbrgb)"),
    "lpips": (r"lpips",),
    "ssimulacra2": (r"ssimulacra2",),
    "psnr_yuv": (r"(yuvpsnr|psnryuv)(db)?",),
    "name": (r"name|codec|method|curve",),
    "image": (r"(seq|sequence|image|img|picture|file)(name)?",),
    "setting": (r"la?mbda", r"qp|quality|q|setting"),
}
# What spreadsheets and editors save. Among all encodings, a few letters would not decide.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
_DELIMITERS = ",;\t| "
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?")
_OTHER_PLANES = re.compile(r"(?<![a-z])(y|luma\w*|ycbcr\w*|yuv\w*)(?![a-z])", re.IGNORECASE)


class Row(NamedTuple):
    line: int
    first: str  # Its first cell, whatever the column.
    cells: dict[str, str]  # By the keys of _HEADERS.


def number(cell: str) -> float | None:
    plain = re.sub(r"\s*(db|bpp)$", "", cell.lower().replace("\N{MINUS SIGN}", "-")).strip("'=\"")
    # Neither a rate nor a quality reaches a thousand, so a comma can only be a decimal mark.
    if _NUMBER.fullmatch(plain) and math.isfinite(value := float(plain.replace(",", "."))):
        return value
    return None


def _split(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != "\t")
    return ((reader.line_num, [cell.strip() for cell in cells]) for cells in reader)


def _header(cells: list[str]) -> dict[str, list[int]]:
    """The places that suit each column best, or nothing if this row is no header."""
    letters = [
        re.sub(r"[^a-z0-9]", "", "lambda" if cell == "λ" else cell.lower()) for cell in cells
    ]
    places: dict[str, list[int]] = {}
    for column, patterns in _HEADERS.items():
        for pattern in patterns:
            if found := [i for i, cell in enumerate(letters) if re.fullmatch(pattern, cell)]:
                places.setdefault(column, found)
    return places if "bpp" in places and places.keys() & AXES.keys() else {}


def _below_headers(lines: Iterator[tuple[int, list[str]]], file: str) -> list[Row] | None:
    rows: list[Row] = []
    places: dict[str, list[int]] = {}
    width = 0
    for line, cells in lines:
        comment = bool(cells) and cells[0].startswith("#")
        if not (comment and places) and (header := _header(cells)):
            places, width = header, len(cells)
            if len(header["bpp"]) > 1:
                log.warning(f"{file}: line {line} has several bpp columns: only the first is read")
        elif places and any(cells) and not comment:
            if any(cells[width:]):
                raise ValueError(
                    f"line {line} has more cells than the header: quote decimal commas"
                )
            known = {column: (cells + [""] * width)[at[0]] for column, at in places.items()}
            numeric = (known[column] for column in ("bpp", *AXES) if column in known)
            if sum(map(bool, cells)) > 1 or any(map(_NUMBER.search, numeric)):  # Else a note.
                rows.append(Row(line, cells[0], known))
    return rows if places else None


def _described_columns(comments: list[str], pairs: list[list[float]], file: str) -> list[str]:
    """What two columns with no header hold, by the comments above them."""
    for comment in comments:
        for delimiter in _DELIMITERS:
            places = _header(next(_split(comment, delimiter), (0, []))[1])
            if len(first := [c for i in (0, 1) for c in places if places[c][0] == i]) == 2:
                return first
    # tensorflow/compression's titles name the loss too, so its sentence on the column decides.
    text = "\n".join(comments)
    said = match[1] if (match := re.search(r"(?i)second column(.*)", text)) else text
    letters = re.sub(r"[^a-z0-9]", "", said.lower())
    named = [metric for metric in AXES if metric.replace("_", "") in letters]
    if len(named) > 1 or (named and _OTHER_PLANES.search(said)):
        raise ValueError(
            "its comments do not describe one measure over RGB: add a header such as bpp,psnr"
        )
    metric = named[0] if named else "ms_ssim" if max(q for _, q in pairs) <= 1 else "psnr"
    if metric == "psnr" and any(rate >= quality for rate, quality in pairs):
        raise ValueError("its columns cannot be bpp, then PSNR: add a header that names them")
    if not named:
        log.warning(f"{file} has no header, so it is read as bpp, then {AXES[metric].title}")
    return ["bpp", metric]


def _without_header(text: str, file: str) -> list[Row] | None:
    """The rows of a file that holds only comments and pairs of numbers."""
    comment = re.compile(r"^[ \t]*#+ *(.*)$", re.MULTILINE)
    for delimiter in _DELIMITERS:
        lines = _split(comment.sub("", text), delimiter)
        rows = {line: filled for line, cells in lines if (filled := [*filter(None, cells)])}
        pairs = [[v for v in map(number, cells) if v is not None] for cells in rows.values()]
        if (
            rows
            and all(len(cells) == 2 for cells in rows.values())
            and all(len(pair) == 2 for pair in pairs)
        ):
            columns = _described_columns(comment.findall(text), pairs, file)
            return [Row(i, row[0], dict(zip(columns, row, strict=True))) for i, row in rows.items()]
    return None


def rows(data: bytes, file: str) -> list[Row]:
    """Raises ValueError or csv.Error. `file` is for notices."""
    encoding = chardet.detect(data.rstrip(b"\x1a\0"), include_encodings=_ENCODINGS)["encoding"]
    if encoding is None:
        raise ValueError("it is not text")
    text = data.decode(encoding, "replace")
    text = re.sub("\r\n?", "\n", unicodedata.normalize("NFKC", text)).rstrip("\x1a\0")
    if found := _without_header(text, file):
        return found
    for delimiter in _DELIMITERS:
        if (found := _below_headers(_split(text, delimiter), file)) is not None:
            return found
    raise ValueError("no row names a bpp column and one of psnr, ms-ssim or another metric")
