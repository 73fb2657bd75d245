"""A folder of compiled code that saves start-up time. Losing or damaging it only costs time."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import tempfile
import threading
from pathlib import Path

from lic_jax import files
from lic_jax.errors import LicError, log, reason

announces_first_run = False  # A command says why it waits. A library keeps quiet.
_writing = threading.Lock()
_announced: set[Path] = set()


def folder() -> Path:
    """Where the cache is. It need not exist."""
    if chosen := os.environ.get("LIC_JAX_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "lic_jax"


@functools.cache
def source_version() -> str:
    """A digest that changes whenever the code of this package does."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def _path(key: str) -> Path:
    return folder() / hashlib.sha256(key.encode()).hexdigest()[:32]


def _checksum(key: str, value: bytes) -> bytes:
    return hashlib.sha256(key.encode() + value).digest()


def get(key: str) -> bytes | None:
    """The value kept under `key`, or None if it is missing or damaged."""
    try:
        stored = _path(key).read_bytes()
    except OSError:
        return None
    digest, value = stored[:32], stored[32:]
    return value if _checksum(key, value) == digest else None


def put(key: str, value: bytes) -> None:
    """Keeps the value, if the cache can be written."""
    with contextlib.suppress(LicError), _writing:
        files.write_bytes(_path(key), _checksum(key, value) + value, durable=False)


def announce_compiling() -> None:
    """Tells the user, once in a process, that what the cache lacks is about to be compiled."""
    with _writing:
        if folder() in _announced:
            return
        _announced.add(folder())
    try:
        with _writing:
            folder().mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=folder(), buffering=0) as probe:
                probe.write(b"?")  # A full disk still makes an empty file.
    except OSError as error:
        log.warning(
            f"compiling for this machine, and every run will: the cache {folder()} cannot be "
            f"written ({reason(error)}). Set LIC_JAX_CACHE to a writable folder"
        )
    else:
        if announces_first_run:
            log.info(f"compiling on first use; later runs take the code from the cache {folder()}")


def stop_writing() -> None:
    """Waits until no entry is half written, and lets no other begin. For a process that ends."""
    _writing.acquire()
