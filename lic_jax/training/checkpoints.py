"""Orbax checkpoints that hold one copy of a state, whatever devices trained it.

Orbax itself only ever sees a temporary folder. It takes brackets in a path for a pattern, reaches
a bucket with clients of its own, and reports a failed read as it does a damaged file.
"""

from __future__ import annotations

import hashlib
import re
import shutil
import threading
from collections.abc import Collection
from pathlib import Path

import jax
import numpy as np
import orbax.checkpoint as ocp

from lic_jax import files
from lic_jax.errors import LicError, log, reason

FORMAT = 1
_LAST = "_METADATA"  # A bucket cannot rename, so this file is the last to come and the first to go.
_UNFINISHED = ".orbax-checkpoint-tmp"
# All that a save makes. What else is found among the checkpoints is the user's.
_FOLDER = re.compile(rf"(?P<step>[1-9][0-9]*)(?P<unfinished>{re.escape(_UNFINISHED)}[-0-9]*)?")
_PART = re.compile(
    r"_METADATA|_CHECKPOINT_METADATA|_sharding|array_metadatas|commit_success\.txt"
    r"|d|manifest\.ocdbt|ocdbt\.process_[0-9]+"
)
_ORBAX = threading.Lock()  # It numbers its operations in a global.

Arrays = dict[str, np.ndarray]  # What a checkpoint holds, by name.


class Damaged(LicError):
    """A checkpoint's files could be read, and are not what was saved."""


def _digest(arrays: Arrays) -> np.ndarray:
    digest = hashlib.sha256()
    for name in sorted(arrays):
        digest.update(name.encode())
        digest.update(np.ascontiguousarray(arrays[name]).data)
    return np.frombuffer(digest.digest(), np.uint8)


def _saves(folder: Path) -> list[tuple[int, Path]]:
    """The step and the folder of each save, finished or not."""
    matches = ((_FOLDER.fullmatch(path.name), path) for path in files.children(folder))
    return [(int(match["step"]), path) for match, path in matches if match]


def _parts(path: Path) -> list[Path]:
    """What a save has made in its folder, in the order in which to remove it."""
    parts = (part for part in files.children(path) if _PART.fullmatch(part.name))
    return sorted(parts, key=lambda part: part.name != _LAST)


def _is_finished(path: Path) -> bool:
    if _UNFINISHED in path.name:
        return False
    names = [part.name for part in _parts(path)]
    return _LAST in names if files.in_bucket(path) else bool(names)


def steps(folder: Path) -> list[int]:
    """The steps with a finished checkpoint, newest first."""
    return sorted((step for step, path in _saves(folder) if _is_finished(path)), reverse=True)


def _remove(path: Path) -> None:
    if not files.in_bucket(path) and files.is_link(path):
        return
    for part in [path] if _UNFINISHED in path.name else _parts(path):
        files.remove(part)
    files.remove_if_empty(path)


def prune(folder: Path, whole: int, kept: Collection[int]) -> None:
    """Removes the saves before the step `whole`, which must have been read, except for `kept`."""
    for step, path in _saves(folder):
        if step < whole and (step not in kept or _UNFINISHED in path.name):
            _remove(path)


def _checkpointer() -> ocp.Checkpointer:
    """Orbax's reader and writer, set to wait for no other host."""
    host = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(primary_host=host, active_processes={host})
    handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone)
    return ocp.Checkpointer(handler, multiprocessing_options=alone)


def _encode(local: Path, arrays: Arrays) -> None:
    try:
        with _ORBAX, _checkpointer() as writer:
            writer.save(local, arrays)
    except Exception as error:  # TensorStore reports a full disk as a ValueError.
        cause = "no space left on device" if "No space left" in str(error) else reason(error)
        raise files.StorageError(f"cannot write in {local.parents[1]} (TMPDIR): {cause}") from None


def _decode(local: Path) -> Arrays:
    unmerged = local / "ocdbt.process_0"
    if unmerged.is_dir() and not (local / "manifest.ocdbt").exists():
        # Under a path with brackets, Orbax has not found this part, which holds everything.
        shutil.copytree(unmerged, local, symlinks=True, dirs_exist_ok=True)
    with _ORBAX, _checkpointer() as reader:
        stored = reader.restore(local)
    return {name: np.asarray(value) for name, value in stored.items()}


def _fetch(path: Path, local: Path) -> None:
    """Copies a bucket's files. Those of a disk are linked, so that a full one can still be read."""
    if files.in_bucket(path):
        files.copy_folder(path, local, durable=False, last=_LAST)
        return
    for file in files.below(path):
        files.retried(files.read_bytes)(file)  # Here a failure cannot pass for damage.
        link = local / file.relative_to(path)
        with files.reporting("write", link):
            link.parent.mkdir(parents=True, exist_ok=True)
            link.symlink_to(file.absolute())


def _publish(local: Path, path: Path) -> None:
    """Puts a staged checkpoint in its place. What is there is of a killed save, or damaged."""
    target = path if files.in_bucket(path) else path.with_name(path.name + _UNFINISHED)
    _remove(target)
    try:
        files.copy_folder(local, target, last=_LAST)
    except files.DiskFull:
        _remove(target)
        raise
    if target != path:
        _remove(path)
        files.rename_folder(target, path)


def save(folder: Path, step: int, arrays: Arrays) -> None:
    """Writes a checkpoint, and returns only once it has been read back from where it is stored."""
    arrays = {**arrays, "format": np.array([FORMAT])}
    path = folder / str(step)
    try:
        with files.staging("checkpoint") as local:
            _encode(local, {**arrays, "digest": _digest(arrays)})
            _publish(local, path)
        try:
            read(folder, step)
        except Damaged:
            _remove(path)
            raise
    except LicError as error:
        raise LicError(f"cannot save step {step}: {error}") from None


def _is_failure(error: BaseException) -> bool:
    """Whether this machine is at fault, and not the files. TensorStore has only ValueErrors."""
    if error.__cause__:
        return _is_failure(error.__cause__)
    if isinstance(error, FileNotFoundError) or "NOT_FOUND" in str(error):
        return False
    if any(sign in str(error) for sign in ("OS error", "os_error_code", "RESOURCE_EXHAUSTED")):
        return True
    return isinstance(error, OSError | MemoryError | ImportError | RuntimeError)


def _read_once(path: Path) -> Arrays:
    with files.staging("checkpoint") as local:
        _fetch(path, local)
        try:
            arrays = _decode(local)
            if not np.array_equal(arrays.pop("digest"), _digest(arrays)):
                raise ValueError("its checksum does not match")
        except Exception as error:  # Damage surfaces as many types, from several libraries.
            if _is_failure(error):
                raise files.Unavailable(f"cannot read {path}: {reason(error)}") from None
            raise Damaged(f"the checkpoint {path} is damaged ({reason(error)})") from None
    return arrays


def read(folder: Path, step: int) -> Arrays:
    """The arrays of one step, checked against their digest."""
    path = folder / str(step)
    try:
        arrays = _read_once(path)
    except (Damaged, files.StorageError):  # Damage is what two reads agree on.
        arrays = _read_once(path)
    files.check_version(f"the checkpoint {path}", int(arrays.pop("format")[0]), FORMAT)
    return arrays


def restore(folder: Path) -> tuple[int, Arrays] | None:
    """The step and the arrays of the newest whole checkpoint, or None if there has been none."""
    found = steps(folder)
    for step in found:
        try:
            return step, read(folder, step)
        except Damaged as error:
            log.warning(f"{error}: trying the one before")
    if found:
        raise LicError(f"every checkpoint in {folder} is damaged")
    return None
