"""Orbax checkpoints that hold one copy of a state, whatever devices trained it."""

from __future__ import annotations

import contextlib
import hashlib
import shutil
import tempfile
from collections.abc import Collection
from pathlib import Path
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp

from lic_jax import files
from lic_jax.errors import LicError, log, reason

FORMAT = 1
_LAST = "_METADATA"  # A bucket cannot rename, so this file is the last to come and the first to go.

Arrays = dict[str, np.ndarray]


def _digest(arrays: Arrays) -> np.ndarray:
    digest = hashlib.sha256()
    for name in sorted(arrays):
        digest.update(name.encode())
        digest.update(np.ascontiguousarray(arrays[name]).data)
    return np.frombuffer(digest.digest(), np.uint8)


def steps(folder: Path) -> list[int]:
    """The steps with a finished checkpoint, newest first. Orbax renames a save when it is whole."""
    found = [path for path in files.children(folder) if path.name.isdecimal()]
    if files.in_bucket(folder):
        with files.reporting("list", folder):
            found = [path for path in found if (path / _LAST).exists()]
    return sorted((int(path.name) for path in found), reverse=True)


def prune(folder: Path, kept: Collection[int]) -> None:
    """Removes unfinished saves, and the checkpoints of all other steps."""
    for path in files.children(folder):
        if path.name in map(str, kept) or not path.name[0].isdecimal():
            continue
        if not files.in_bucket(folder):
            shutil.rmtree(path, ignore_errors=True)
            continue
        with files.reporting("remove", path):
            for file in sorted(files.below(path), key=lambda file: file.name != _LAST):
                file.unlink()


def _checkpointer() -> ocp.Checkpointer:
    """One that waits for no other host."""
    host = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(primary_host=host, active_processes={host})
    handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone)
    return ocp.Checkpointer(handler, multiprocessing_options=alone)


def _write(path: Path, arrays: Arrays) -> None:
    if not files.in_bucket(path):
        with _checkpointer() as writer:
            writer.save(path.absolute(), arrays)
        return
    # Orbax would reach a bucket through clients of its own, each with its own credentials.
    with tempfile.TemporaryDirectory() as scratch:
        _write(local := Path(scratch, path.name), arrays)
        for file in sorted(files.below(local), key=lambda file: file.name == _LAST):
            files.copy(file, path.joinpath(*file.relative_to(local).parts))


def save(folder: Path, step: int, arrays: Arrays) -> None:
    arrays = {**arrays, "format": np.array([FORMAT])}
    try:
        _write(folder / str(step), {**arrays, "digest": _digest(arrays)})
    except Exception as error:  # TensorStore reports a full disk as a ValueError.
        with contextlib.suppress(LicError):
            prune(folder, steps(folder))
        cause = "no space left on device" if "No space left" in str(error) else reason(error)
        raise LicError(f"cannot save step {step} in {folder}: {cause}") from None


class _Damaged(LicError):
    pass


def read(folder: Path, step: int) -> Arrays:
    path = folder / str(step)
    with files.on_disk(path) as local:  # A failed download is no damage, and must not pass for it.
        try:
            with _checkpointer() as reader:
                stored: dict[str, Any] = reader.restore(local.absolute())
            arrays = {name: np.asarray(value) for name, value in stored.items()}
            if not np.array_equal(arrays.pop("digest"), _digest(arrays)):
                raise ValueError("its checksum does not match")
        except Exception as error:  # Damage surfaces as many types, from several libraries.
            raise _Damaged(f"the checkpoint {path} is damaged ({reason(error)})") from None
    files.check_version(f"the checkpoint {path}", int(arrays.pop("format")[0]), FORMAT)
    return arrays


def restore(folder: Path) -> tuple[int, Arrays] | None:
    """The newest whole checkpoint, or None if there has been none."""
    found = steps(folder)
    for step in found:
        try:
            return step, read(folder, step)
        except _Damaged as error:
            log.warning(f"{error}: trying the one before")
    if found:
        raise LicError(f"every checkpoint in {folder} is damaged")
    return None
