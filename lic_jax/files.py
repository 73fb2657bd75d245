"""Files on a disk or in a bucket. Nothing is half written, and failures name the file."""

from __future__ import annotations

import contextlib
import errno
import functools
import json
import os
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, cast

from lic_jax.errors import LicError, reason

PathLike = str | os.PathLike[str]


class DiskFull(LicError):
    """The disk, or the user's quota on it, has no room left."""


def in_bucket(path: PathLike) -> bool:
    return os.fspath(path).startswith("gs://")


def locate(path: PathLike) -> Path:
    """Use this in place of `Path(path)`, which turns gs://bucket into a local folder."""
    name = os.fspath(path)
    if in_bucket(name):
        return _bucket(name.split("/")[2]).joinpath(*name.split("/")[3:])
    if scheme := re.match(r"[A-Za-z][A-Za-z0-9+.-]+:/", name):
        raise LicError(
            f"cannot use {name}: {scheme[0]}/ is not supported here. "
            "Workdirs, data, models and results take local and gs:// paths"
        )
    return Path(name)


@functools.cache
def _bucket(name: str) -> Path:
    from etils import epath

    if not name:
        raise LicError("gs:// must be followed by the name of a bucket")
    root = epath.Path(f"gs://{name}")
    with reporting("reach", root):  # Missing credentials or packages show here, before any work.
        root.exists()
    return cast(Path, root)


@contextlib.contextmanager
def reporting(action: str, path: PathLike) -> Iterator[None]:
    """Turns a failure of the storage into "cannot ACTION PATH: why"."""
    expected = Exception if in_bucket(path) else OSError  # A bucket's client has no base error.
    try:
        yield
    except LicError:
        raise
    except expected as error:
        cause = "no such file or directory" if type(error) is FileNotFoundError else reason(error)
        full = isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)
        raise (DiskFull if full else LicError)(f"cannot {action} {path}: {cause}") from None


def read_bytes(path: PathLike) -> bytes:
    with reporting("read", path):
        return locate(path).read_bytes()


def read_json(path: PathLike) -> Any:
    try:
        return json.loads(read_bytes(path))
    except (ValueError, RecursionError) as error:
        raise LicError(f"{path} is not valid JSON: {reason(error)}") from None


def write_bytes(
    path: PathLike,
    data: bytes,
    *,
    durable: bool = True,
    mode: int | None = None,
    mtime_ns: int | None = None,
) -> None:
    """Writes under a temporary name, then renames. Creates folders.

    Without `mode`, a file that is replaced keeps its own. A bucket ignores `mode` and `mtime_ns`.
    """
    target = locate(path)
    with reporting("write", path):
        if in_bucket(target):  # An object appears only when it is whole.
            target.write_bytes(data)
            return
        temporary = target.parent / f".{os.urandom(8).hex()}.tmp"
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            if mode is None:
                with contextlib.suppress(FileNotFoundError):
                    mode = target.stat().st_mode & 0o777
            # Made with its mode, so that a private file is never open to others.
            opener = functools.partial(os.open, mode=0o666 if mode is None else mode)
            with open(temporary, "xb", opener=opener) as file:
                if mode is not None:  # The umask may have taken bits away.
                    with contextlib.suppress(OSError):  # A disk without modes.
                        temporary.chmod(mode)
                file.write(data)
                file.flush()
                if durable:
                    os.fsync(file.fileno())
            if mtime_ns is not None:
                with contextlib.suppress(PermissionError):  # A disk that sets times itself.
                    os.utime(temporary, ns=(mtime_ns, mtime_ns))
            os.replace(temporary, target)
        finally:
            with contextlib.suppress(OSError):
                temporary.unlink()


def write_json(path: PathLike, value: Any) -> None:
    write_bytes(path, (json.dumps(value, indent=1, allow_nan=False) + "\n").encode())


def check_version(what: object, found: object, supported: int) -> None:
    """Refuses a stored format that this release cannot read."""
    if not isinstance(found, int) or found < 1:
        raise LicError(f"{what} has no valid format version")
    if found > supported:
        raise LicError(
            f"{what} has format version {found}, newer than this release's {supported}: "
            "upgrade lic_jax"
        )


def starts_with(path: PathLike, prefix: bytes) -> bool:
    """False also for a file that cannot be read."""
    with contextlib.suppress(OSError), locate(path).open("rb") as file:
        return file.read(len(prefix)) == prefix
    return False


def children(folder: Path) -> list[Path]:
    """The sorted entries of a folder, or none if there is no such folder."""
    with reporting("list", folder):
        # A bucket may list a folder's own placeholder too.
        return sorted(set(folder.iterdir()) - {folder}) if folder.is_dir() else []


def below(folder: Path) -> Iterator[Path]:
    """All files in and below a folder, hidden ones left out."""
    for path in children(folder):
        if not path.name.startswith("."):
            yield from below(path) if path.is_dir() else [path]


def copy(source: Path, target: Path) -> None:
    write_bytes(target, read_bytes(source))


@contextlib.contextmanager
def on_disk(path: PathLike) -> Iterator[Path]:
    """A file or folder for a library that reads only disks: itself, or a temporary copy."""
    source = locate(path)
    if not in_bucket(source):
        yield source
        return
    with tempfile.TemporaryDirectory() as scratch:
        local = Path(scratch, source.name)
        for file in list(below(source)) or [source]:
            copy(file, local.joinpath(*file.parts[len(source.parts) :]))
        yield local
