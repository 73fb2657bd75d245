"""Tells the files that a command has written before from others of the same name."""

from __future__ import annotations

import re
from pathlib import Path

from lic_jax import files
from lic_jax.errors import LicError

# How each kind of file starts.
MODEL = rb'.{8}\{"__metadata__":\{("sha256":"\w+",)?"lic_jax":'
RESULT = rb'\{\s*"format": \d+,\s*"name":'
PNG = rb"\x89PNG"
_JOURNAL = rb'\["'
_START = 8192  # The bytes that are read of a file.


class Clash(LicError):
    """Something that a command did not write is where it would write."""

    def __init__(self, path: Path):
        super().__init__(f"{path} was not written by this command: move it, or write elsewhere")


def check(path: Path, start: bytes | None, after: Path | None = None) -> None:
    """Refuses what is at `path`, unless it is an empty file or one that matches `start`.

    `after` is a file or folder that the command makes first. Without it, `path` is another's.
    """
    kind = files.kind(path)
    if kind is None:
        if files.kind(path.parent) == "file":
            raise Clash(path.parent)
        return
    if kind == "folder" or not path.is_file():  # Reading a pipe would wait for ever.
        raise Clash(path)
    if not (data := files.read_start(path, _START)):
        return
    if not (start and re.match(start, data, re.DOTALL)) or (after and not files.kind(after)):
        raise Clash(path)


def check_result(path: Path, after: Path) -> None:
    """`check` for an evaluation's result, and the journal that is kept beside it."""
    check(path, RESULT, after)
    check(path.with_name(path.name + ".partial"), _JOURNAL, after)
