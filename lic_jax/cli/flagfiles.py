"""Reads flagfiles. absl's own reader takes no quotes, no `--name value` and no UTF-16."""

from __future__ import annotations

import dataclasses
import os
import posixpath
import re
from collections.abc import Sequence

from absl.flags import FlagValues

from lic_jax import files
from lic_jax.errors import LicError, log, reason, unknown

_FLAG = re.compile(r"--(?P<name>[\w-]+)(?:(?:\s*=|\s)\s*(?P<value>.*))?")
_QUOTED = re.compile(r"""(\w+=)?(?:"([^"]*)"|'([^']*)'|“([^”]*)”)""")  # Also --set KEY="VALUE".


@dataclasses.dataclass
class Flagfile:
    """The content of a flagfile."""

    arguments: list[str]  # With those of the files that it includes.
    includes: list[str]  # Only those that it names itself.
    comments: list[str]


def expand(argv: Sequence[str], known: FlagValues) -> list[str]:
    """The arguments, with each flagfile's flags in its place."""
    expanded, rest = [], iter(argv)
    for argument in rest:
        name, _, path = argument.partition("=")
        if argument == "--":
            expanded += [argument, *rest]
        elif name == "--flagfile":
            expanded += read(path or next(rest, ""), known).arguments
        elif name == "-flagfile":  # absl would read it in its own way.
            raise unknown("flag", name, ["--flagfile"])
        else:
            expanded.append(argument)
    return expanded


def real(path: str) -> str:
    """One name for all ways to write a file's."""
    if files.in_bucket(path):
        return "gs://" + posixpath.normpath(path.removeprefix("gs://"))
    return os.path.realpath(os.path.expanduser(path))


def read(path: str, known: FlagValues, including: tuple[str, ...] = ()) -> Flagfile:
    """Reads a file of the `known` flags. `including` are the files that have led to it."""
    if not path:
        raise LicError("--flagfile needs a file's name")
    if real(path) in including:
        raise LicError(f"{path} includes itself")
    found = Flagfile([], [], [])
    lines = files.read_text(os.path.expanduser(path)).splitlines()
    for number, line in enumerate(map(str.strip, lines), 1):
        try:
            if line.startswith("#"):
                found.comments.append(line.lstrip("# \t"))
            elif line:
                name, value = _split(line)
                if name == "flagfile":
                    other = _find_included(value, path) if value else ""
                    found.includes.append(other)
                    found.arguments += read(other, known, (*including, real(path))).arguments
                else:
                    found.arguments.append(_argument(name, value, known))
        except LicError as error:
            raise LicError(f"{path}, line {number}: {error}") from None
    return found


def _find_included(name: str, including: str) -> str:
    """absl looks only in the working folder, from where a file could not name its neighbours."""
    here = os.path.expanduser(name)
    if os.path.isabs(here) or files.in_bucket(name):
        return here
    beside = real(os.path.join(os.path.dirname(real(including)), name))
    order = (beside, here) if name.startswith("../") else (here, beside)
    found = [path for path in order if files.locate(path).is_file()] or [order[0]]
    if real(found[0]) != real(found[-1]):
        log.warning(f"{including} includes {real(found[0])}, and not {real(found[-1])}")
    return found[0]


def _split(line: str) -> tuple[str, str | None]:
    """A line's flag, and its value without quotes."""
    if not (flag := _FLAG.fullmatch(line)):
        raise LicError(f"{line!r} is not a flag: write --name=value, with two hyphens")
    name, value = flag.groups()
    if value and (quoted := _QUOTED.fullmatch(value)):
        return name, "".join(filter(None, quoted.groups()))
    if value and re.search(r"""^["']|\s--\w|\s\\$""", value):
        raise LicError(
            "write one flag on each line, with its quotes closed and no backslash or comment "
            f"after it, not {line!r}"
        )
    return name, value


def _argument(name: str, value: str | None, known: FlagValues) -> str:
    """The flag as absl takes it. It is checked here, where an error can name its line."""
    if name not in known:
        raise unknown("flag", f"--{name}", (f"--{other}" for other in known))
    if value is None:
        if not known[name].boolean:
            raise LicError(f"--{name} needs a value")
        return f"--{name}"
    try:
        known[name].parser.parse(value)
    except (ValueError, TypeError) as error:
        cause = "a comment needs a line of its own" if "#" in value else reason(error)
        raise LicError(f"--{name} cannot be {value!r}: {cause}") from None
    return f"--{name}={value}"
