"""Reads curves from tables, as people and spreadsheets save them."""

from __future__ import annotations

import codecs
import csv
import io
import math
import re
import unicodedata
from pathlib import Path

from lic_jax import files
from lic_jax.errors import LicError, reason

# Headers are compared by their letters and digits alone.
_HEADERS = {
    "bpp": r"(bit)?rate(bpp|bitsperpixel)?|bpp|bitsperpixel(bpp)?",
    "psnr": r"(rgb)?psnr(rgb)?(db)?",
    "ms-ssim": r"msssim(rgb)?(db)?",
    "name": r"name|codec|method|curve",
}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?")

Columns = dict[str, list[float]]


def _text(data: bytes) -> str:
    if data[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        return data.decode("utf-16", "replace")
    if b"\0" in data[:2]:
        return data.decode("utf-16-le" if data[0] else "utf-16-be", "replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


def _header(cells: list[str]) -> dict[str, int]:
    places: dict[str, int] = {}
    for index, cell in enumerate(cells):
        letters = re.sub(r"[^a-z0-9]", "", cell.lower())
        for column, pattern in _HEADERS.items():
            if re.fullmatch(pattern, letters):
                places.setdefault(column, index)
    return places if "bpp" in places and places.keys() & {"psnr", "ms-ssim"} else {}


def _table(text: str) -> tuple[dict[str, int], list[tuple[int, list[str]]]]:
    """The places of the known columns, and the numbered rows from the header on."""
    for delimiter in ",;\t| ":
        reader = csv.reader(
            io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=delimiter != "\t"
        )
        rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
        for start, (_, cells) in enumerate(rows):
            if places := _header(cells):
                return places, rows[start:]
    raise ValueError("no row names a bpp column and a psnr or ms-ssim column")


def _number(cell: str, line: int, column: str) -> float:
    plain = re.sub(r"\s*(db|bpp)$", "", cell.lower().replace("\N{MINUS SIGN}", "-")).strip("'=\"")
    # Neither a rate nor a quality reaches a thousand, so a comma can only be a decimal mark.
    if not _NUMBER.fullmatch(plain) or not math.isfinite(value := float(plain.replace(",", "."))):
        raise ValueError(f"line {line} has {cell!r} for {column}, which is not a number")
    return value


def _plain(name: str) -> str:
    """Names that differ only in case or a final stop are one curve."""
    return name.casefold().rstrip(".:")


def read(path: Path) -> dict[str, Columns]:
    """The columns of each curve, by its name: "" if there is no name column."""
    found: dict[str, Columns] = {}
    text = unicodedata.normalize("NFKC", _text(files.read_bytes(path))).rstrip("\x1a\0")
    try:
        places, ((_, header), *rows) = _table(text)
        name_at, name = places.pop("name", None), ""
        for line, cells in rows:
            if not any(cells) or cells[0].startswith("#") or _header(cells):
                continue
            if any(cells[len(header) :]):
                raise ValueError(
                    f"line {line} has more cells than the header: quote decimal commas"
                )
            cells = cells + [""] * len(header)
            if (
                not any(_NUMBER.search(cells[index]) for index in places.values())
                and sum(map(bool, cells)) == 1
            ):
                continue  # A note or a heading.
            if _plain(cells[name_at or 0]) in ("total", "sum", "average", "mean"):
                continue
            name = "" if name_at is None else cells[name_at] or name
            name = next((known for known in found if _plain(known) == _plain(name)), name)
            for column, index in places.items():
                if cells[index] or column == "bpp" or len(places) == 2:
                    found.setdefault(name, {}).setdefault(column, []).append(
                        _number(cells[index], line, column)
                    )
        for columns in found.values():
            for column, values in columns.items():
                if len(values) != len(columns["bpp"]):
                    raise ValueError(f"some rows have no value for {column}")
        if not found:
            raise ValueError("it has no rows below its header")
    except (ValueError, csv.Error) as error:
        raise LicError(f"cannot read the curve {path}: {reason(error)}") from None
    return found
