"""Writes a job's output with the permissions and the modification time of its input."""

from __future__ import annotations

import contextlib
import os
import stat
import sys
from pathlib import Path

from lic_jax import files
from lic_jax.codec.jobs import FileJob


def write(job: FileJob, data: bytes, source: os.stat_result | None) -> None:
    """Writes the output. `source` is the status of the input, if that is a regular file."""
    if job.target is None:
        with open(sys.stdout.fileno(), "wb", closefd=False) as output:
            output.write(data)
        return
    with files.reporting("write", job.target):
        if job.target.exists() and not job.target.is_file():  # A pipe or a device.
            job.target.write_bytes(data)
            return
        for source_folder, folder in job.folders:
            _make_folder(folder, source_folder.stat())
        target = Path(os.path.realpath(job.target)) if job.target.is_symlink() else job.target
        if source is None:
            files.write_bytes(target, data)
        else:
            _write_file(target, data, source)


def _write_file(path: Path, data: bytes, source: os.stat_result) -> None:
    mode = source.st_mode & 0o777
    if path.exists():  # Replacing a private file must not open it either.
        mode &= path.stat().st_mode
    files.write_bytes(path, data, mode=_for_any_group(mode), mtime_ns=source.st_mtime_ns)
    _admit_group(path, mode, source.st_gid)


def _make_folder(path: Path, source: os.stat_result) -> None:
    """Makes it as private as its source, which is often all that guards the files in it."""
    if not path.is_dir():
        mode = source.st_mode & 0o777 | stat.S_IRWXU
        path.mkdir(_for_any_group(mode), parents=True, exist_ok=True)
        _admit_group(path, mode, source.st_gid)


def _for_any_group(mode: int) -> int:
    """The mode with no more for the group than for others: a new file may be in another group."""
    return mode & (~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3)


def _admit_group(path: Path, mode: int, group: int) -> None:
    """Gives the whole mode, unless the user may not hand the file to the group that it is for."""
    with contextlib.suppress(OSError):
        status = path.stat()
        if status.st_gid != group and mode != _for_any_group(mode):
            os.chown(path, -1, group)
        path.chmod(mode | status.st_mode & stat.S_ISGID)
