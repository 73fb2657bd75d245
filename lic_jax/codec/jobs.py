"""Which file becomes which: what the arguments IN and OUT of a command mean."""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from lic_jax.bitstream import container
from lic_jax.errors import LicError
from lic_jax.pictures import folders, formats

STANDARD = "-"


class FileJob(NamedTuple):
    """One input, and the output that it is to become."""

    source: Path | None  # None is standard input...
    target: Path | None  # ...and standard output.
    problem: str | None = None  # Why it cannot be done.
    # In a folder job, each folder on the way to the input with its counterpart, outermost first.
    folders: tuple[tuple[Path, Path], ...] = ()

    @property
    def name(self) -> str:
        """The input, as messages name it."""
        return str(self.source or "standard input")


class Direction(NamedTuple):
    """What a command takes from a folder, and what it makes of it."""

    noun: str  # For an input, in messages.
    by_name: Callable[[Path], bool]  # Whether a file is an input, by its name...
    by_start: Callable[[bytes], bool]  # ...and by its first bytes.
    suffix: str  # Of the outputs.


def _is_picture(start: bytes) -> bool:
    return formats.identify(start) is not None


def _named_as_lic(path: Path) -> bool:
    return path.suffix.lower() == ".lic"


def _is_lic(start: bytes) -> bool:
    # A version is a control character, unlike what follows in a LICENSE.
    return start.startswith(container.MAGIC) and b"\0" < start[3:4] < b"\t"


COMPRESS = Direction("picture", formats.named_as_picture, _is_picture, ".lic")
DECOMPRESS = Direction(".lic file", _named_as_lic, _is_lic, ".png")


@dataclasses.dataclass(frozen=True)
class JobList:
    """All that one command has to do."""

    jobs: list[FileJob]
    is_folder: bool = False
    left_out: dict[Path, str] = dataclasses.field(default_factory=dict)  # With the reason.


def plan(source: str, target: str, direction: Direction) -> JobList:
    """The jobs for IN and OUT, each of which is a file, a folder or `-`."""
    if not source or not target:
        raise LicError("IN and OUT must not be empty")
    if source != STANDARD and os.path.isdir(source):
        if target == STANDARD or (os.path.exists(target) and not os.path.isdir(target)):
            raise LicError(f"{source} is a folder, so {target} must be one too")
        return _plan_folder(Path(source), Path(target), direction)
    path = None if source == STANDARD else Path(source)
    if target == STANDARD or _is_standard_output(target):
        return JobList([FileJob(path, None)])
    if not (target.endswith(("/", os.sep)) or os.path.isdir(target)):
        return JobList([FileJob(path, Path(target))])
    if path is None:
        raise LicError(f"standard input has no name, so {target} must be a file, not a folder")
    if os.path.exists(Path(target)) and not os.path.isdir(target):
        raise LicError(f"{target} is not a folder")
    return JobList([FileJob(path, Path(target, _renamed(path, direction).name))])


def _is_standard_output(target: str) -> bool:
    """Whether it links there, as /dev/stdout does. The line of results must then stay out."""
    with contextlib.suppress(OSError, ValueError):
        same = os.path.samestat(os.stat(target), os.fstat(sys.stdout.fileno()))
        return same and os.path.islink(target)
    return False


def _renamed(path: Path, direction: Direction) -> Path:
    """The output's name. Only a known suffix is replaced: that of scan.001 stays."""
    return path.with_name((path.stem if direction.by_name(path) else path.name) + direction.suffix)


def _is_input(path: Path, direction: Direction) -> bool:
    if path.exists() and not path.is_file():  # Opening a pipe would wait for ever.
        return False
    # Hidden files are often no such thing: ._a.png of macOS, or what a killed job left.
    hidden = path.name.startswith(".")
    if hidden and path.suffix == ".tmp":
        return False
    if not hidden and direction.by_name(path):
        return True
    try:
        with open(path, "rb") as file:
            return direction.by_start(file.read(formats.START_BYTES))
    except OSError:
        return direction.by_name(path)


def _plan_folder(source: Path, target: Path, direction: Direction) -> JobList:
    listing = folders.walk(source, hidden=True)
    targets = {
        path: target / _renamed(path.relative_to(source), direction)
        for path in listing.files
        if _is_input(path, direction)
    }
    claims = collections.defaultdict(list)
    for path, output in targets.items():  # Letter case is ignored, as many file systems ignore it.
        claims[str(output).casefold()].append(path.name)
    jobs = [
        FileJob(path, target, f"cannot list it: {why}") for path, why in listing.unreadable.items()
    ]
    for path, output in targets.items():
        rivals = claims[str(output).casefold()]
        clash = f"{' and '.join(rivals)} would share the output {output}: rename one"
        parents = reversed(path.relative_to(source).parents)
        pairs = tuple((source / parent, target / parent) for parent in parents)
        jobs.append(FileJob(path, output, clash if len(rivals) > 1 else None, pairs))
    if not jobs:
        problem = f"the folder is empty: no file in it is a {direction.noun}"
        jobs.append(FileJob(source, target, problem))
    outputs = set(map(os.path.abspath, targets.values()))  # They may lie among the inputs.
    left_out = {
        path: f"it is not a {direction.noun}"
        for path in listing.files
        if path not in targets and os.path.abspath(path) not in outputs
    }
    left_out |= dict.fromkeys(listing.repeated, "it links to a folder that is already included")
    return JobList(jobs, True, left_out)
