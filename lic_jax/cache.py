"""A folder of compiled code that saves start-up time. Losing or damaging it only costs time."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
from pathlib import Path

from lic_jax import files
from lic_jax.errors import LicError


def folder() -> Path:
    if chosen := os.environ.get("LIC_JAX_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "lic_jax"


@functools.cache
def source_version(part: str = "") -> str:
    """Changes whenever the code of this package, or of that folder of it, does."""
    digest = hashlib.sha256()
    for path in sorted((Path(__file__).parent / part).rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def _path(key: str) -> Path:
    return folder() / hashlib.sha256(key.encode()).hexdigest()[:32]


def _checksum(key: str, value: bytes) -> bytes:
    return hashlib.sha256(key.encode() + value).digest()


def get(key: str) -> bytes | None:
    """None also for a damaged entry, which `put` then replaces."""
    try:
        stored = _path(key).read_bytes()
    except OSError:
        return None
    digest, value = stored[:32], stored[32:]
    return value if _checksum(key, value) == digest else None


def put(key: str, value: bytes) -> None:
    with contextlib.suppress(LicError):
        files.write_bytes(_path(key), _checksum(key, value) + value, durable=False)
