"""Orbax checkpoints that hold one copy of a state, whatever devices trained it."""

from __future__ import annotations

import hashlib
import shutil
from pathlib import Path
from typing import Any

import numpy as np
import orbax.checkpoint as ocp

from lic_jax import files
from lic_jax.errors import LicError, log, reason
from lic_jax.training import placement

FORMAT = 1
KEEP = 2  # The one before the newest is the fallback if that is damaged.

Arrays = dict[str, np.ndarray]


def _digest(arrays: Arrays) -> np.ndarray:
    digest = hashlib.sha256()
    for name in sorted(arrays):
        digest.update(name.encode())
        digest.update(np.ascontiguousarray(arrays[name]).data)
    return np.frombuffer(digest.digest(), np.uint8)


def steps(folder: Path) -> list[int]:
    """The steps with a finished checkpoint, newest first. Orbax renames a save when it is whole."""
    names = [path.name for path in folder.iterdir()] if folder.is_dir() else []
    return sorted((int(name) for name in names if name.isdecimal()), reverse=True)


def prune(folder: Path, newest: int) -> None:
    """Removes unfinished saves, and all checkpoints but the KEEP newest up to step `newest`."""
    kept = [str(step) for step in steps(folder) if step <= newest][:KEEP]
    for path in list(folder.iterdir()) if folder.is_dir() else []:
        if path.name not in kept and path.name[0].isdecimal():
            shutil.rmtree(path, ignore_errors=True)


def save(folder: Path, step: int, arrays: Arrays) -> None:
    """Every host calls this with the same arrays."""
    arrays = {**arrays, "format": np.array([FORMAT])}
    try:
        with ocp.Checkpointer(ocp.PyTreeCheckpointHandler()) as writer:
            writer.save((folder / str(step)).absolute(), {**arrays, "digest": _digest(arrays)})
    except Exception as error:  # TensorStore reports a full disk as a ValueError.
        if placement.is_primary():
            prune(folder, step - 1)
        cause = "no space left on device" if "No space left" in str(error) else reason(error)
        raise LicError(f"cannot save step {step} in {folder}: {cause}") from None
    placement.on_primary(lambda: prune(folder, step))


def _read(path: Path) -> Arrays:
    with ocp.Checkpointer(ocp.PyTreeCheckpointHandler()) as reader:
        stored: dict[str, Any] = reader.restore(path.absolute())
    arrays = {name: np.asarray(value) for name, value in stored.items()}
    if not np.array_equal(arrays.pop("digest"), _digest(arrays)):
        raise ValueError("its checksum does not match")
    return arrays


def restore(folder: Path) -> tuple[int, Arrays] | None:
    """The newest whole checkpoint, or None if there has been none."""
    found = steps(folder)
    for step in found:
        path = folder / str(step)
        try:
            arrays = _read(path)
        except Exception as error:  # Damage surfaces as many types, from several libraries.
            log.warning(
                f"the checkpoint {path} is damaged ({reason(error)}): trying the one before"
            )
            continue
        files.check_version(f"the checkpoint {path}", int(arrays.pop("format")[0]), FORMAT)
        return step, arrays
    if found:
        raise LicError(f"every checkpoint in {folder} is damaged")
    return None
