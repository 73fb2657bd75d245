"""Writes a comparison in the form that a file's name asks for."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

from lic_jax import files
from lic_jax.errors import LicError
from lic_jax.evaluation import plots, report, tables
from lic_jax.evaluation.compare import Comparison

SUFFIXES = (".html", *plots.SUFFIXES, *tables.FORMATS)


def check(paths: Iterable[files.PathLike], suffixes: tuple[str, ...] = SUFFIXES) -> None:
    """Refuses names that ask for no known form, before any work."""
    for path in paths:
        if files.locate(path).suffix.lower() not in suffixes:
            raise LicError(f"cannot write {path}: its name must end in {', '.join(suffixes)}")


def write(comparison: Comparison, path: files.PathLike, view: plots.View = plots.AUTOMATIC) -> None:
    """Writes a figure, a report or a table, but never over one of the compared files."""
    suffix = Path(path).suffix.lower()
    inputs = [curve.path.resolve() for curve in comparison.curves if curve.path]
    if files.locate(path).resolve() in inputs:
        raise LicError(f"cannot write {path}: it is one of the inputs")
    if suffix in plots.SUFFIXES:
        data = plots.rate_distortion(
            comparison.curves, comparison.metric, comparison.image_set, suffix, view
        )
    elif suffix == ".html":
        data = report.render(comparison, view=view).encode()
    else:
        data = tables.render(tables.of_comparison(comparison), suffix).encode()
    files.write_bytes(path, data)
