"""Reads flagfiles as people save and type them. absl takes only `--name=value` in plain text."""

from __future__ import annotations

import dataclasses
import json
import os
import posixpath
import re
from collections.abc import Sequence

from absl import flags

from lic_jax import files
from lic_jax.errors import LicError, log, reason, unknown

_FLAG = re.compile(r"--?(\w+)(?:(?:\s*=|\s)\s*(.*))?")
_QUOTED = re.compile(r"""(\w+=)?(?:"([^"]*)"|'([^']*)'|“([^”]*)”)""")
_DASHES = "\N{EN DASH}\N{EM DASH}\N{MINUS SIGN}"


@dataclasses.dataclass
class Flagfile:
    arguments: list[str]  # With those of the files that it includes.
    includes: list[str]  # Only those that it names itself.
    comments: list[str]


def expand(argv: Sequence[str], values: flags.FlagValues) -> list[str]:
    """The arguments, with each flagfile's flags in its place."""
    expanded, rest = [], iter(argv)
    for argument in rest:
        name, has_value, path = argument.partition("=")
        if argument == "--":
            expanded += [argument, *rest]
        elif name not in ("--flagfile", "-flagfile"):
            expanded.append(argument)
        elif has_value or (path := next(rest, "")):
            expanded += read(path, values).arguments if path else []
        else:
            raise LicError("--flagfile needs a file's name")
    return expanded


def real(path: str) -> str:
    """One name for all ways to write a file's."""
    if files.in_bucket(path):
        return "gs://" + posixpath.normpath(path.removeprefix("gs://"))
    return os.path.realpath(os.path.expanduser(path))


def _included(name: str, by: str) -> str:
    """absl looks only in the working folder, from where a file could not name its neighbours."""
    here = os.path.expanduser(name)
    if os.path.isabs(here) or files.in_bucket(name):
        return here
    beside = real(os.path.join(os.path.dirname(real(by)), name))
    order = (beside, here) if name.startswith("../") else (here, beside)
    found = [path for path in order if files.locate(path).is_file()] or [order[0]]
    if real(found[0]) != real(found[-1]):
        log.warning(f"{by} includes {real(found[0])}, and not {real(found[-1])}")
    return found[0]


def _lines(path: str) -> list[str]:
    data = files.read_bytes(path)
    try:
        text = data.decode(json.detect_encoding(data))  # Goes by the byte-order mark, if any.
    except UnicodeError:
        raise LicError(f"{path} is not UTF-8 text: save it as that") from None
    return [line.strip() for line in re.split("\r\n?|\n", text)]


def read(path: str, values: flags.FlagValues, open_files: tuple[str, ...] = ()) -> Flagfile:
    path = os.path.expanduser(path)
    if real(path) in open_files:
        raise LicError(f"{path} includes itself")
    text, marks = _lines(path), ("#", "//")
    found = Flagfile([], [], [line.lstrip("#/ \t") for line in text if line.startswith(marks)])
    arguments = found.arguments
    lines = ((n, line) for n, line in enumerate(text, 1) if line and not line.startswith(marks))
    for number, line in lines:
        try:
            if not (match := _FLAG.fullmatch(line := _unquoted(line))):
                arguments.append(_positional(line, values))
                continue
            name, value = match.groups()
            if value is None and (
                name == "flagfile" or (name in values and not values[name].boolean)
            ):
                value = next(lines, (0, None))[1]  # absl allows a value on a line of its own.
                if value is None or value.startswith("--"):
                    raise LicError(f"--{name} needs a value")
            value = value and _value(value)
            if name != "flagfile":
                arguments.append(_checked(name, value, values))
            elif value:
                found.includes.append(other := _included(value, path))
                arguments += read(other, values, (*open_files, real(path))).arguments
        except LicError as error:
            raise LicError(f"{path}, line {number}: {error}") from None
    return found


def _unquoted(text: str) -> str:
    match = _QUOTED.fullmatch(text)
    return "".join(filter(None, match.groups())) if match else text


def _value(text: str) -> str:
    if (bare := _unquoted(text)) != text:
        return bare
    if re.search(r"\s--\w|\s\\$", text):
        raise LicError(f"write one flag on each line, with no backslash after it, not {text!r}")
    if text[0] in "\"'" and text.count(text[0]) % 2:
        raise LicError(f"the quote in {text} is not closed")
    if re.match(r"""(["']).*\1\s+#""", text):
        raise LicError("a comment needs a line of its own")
    return text


def _positional(line: str, values: flags.FlagValues) -> str:
    if match := re.match(r"--?([\w-]+)", line):
        raise unknown("flag", f"--{match[1]}", (f"--{name}" for name in values))
    match = re.match(rf"[{_DASHES}]*(\w+)\s*[=:\s]", line)
    if line[0] in _DASHES or (match and match[1] in values):
        raise LicError(f"a flag is written --name=value, with two hyphens, not {line!r}")
    return line


def _checked(name: str, value: str | None, values: flags.FlagValues) -> str:
    negated = name.startswith("no") and name[2:] in values and value is None
    if name in values and value is not None:
        try:
            values[name].parser.parse(value)
        except (ValueError, TypeError) as error:
            cause = "a comment needs a line of its own" if "#" in value else reason(error)
            raise LicError(f"--{name} cannot be {value!r}: {cause}") from None
    elif name not in values and not negated and name != "undefok":
        raise unknown("flag", f"--{name}", (f"--{known}" for known in values))
    return f"--{name}" if value is None else f"--{name}={value}"
