"""Reading and writing files so that nothing is half written and failures name the file."""

from __future__ import annotations

import contextlib
import json
import os
from pathlib import Path
from typing import Any

from lic_jax.errors import LicError, reason

PathLike = str | os.PathLike[str]


def read_bytes(path: PathLike) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise LicError(f"cannot read {path}: {reason(error)}") from None


def read_json(path: PathLike) -> Any:
    try:
        return json.loads(read_bytes(path))
    except (ValueError, RecursionError) as error:
        raise LicError(f"{path} is not valid JSON: {reason(error)}") from None


def write_bytes(path: PathLike, data: bytes, *, durable: bool = True) -> None:
    """Writes under a temporary name, then renames. Creates missing folders."""
    target = Path(path)
    temporary = target.parent / f".{os.urandom(8).hex()}.tmp"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with open(temporary, "wb") as file:
            file.write(data)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        os.replace(temporary, target)
    except OSError as error:
        raise LicError(f"cannot write {path}: {reason(error)}") from None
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
    with contextlib.suppress(OSError), open(path, "rb") as file:
        return file.read(len(prefix)) == prefix
    return False
