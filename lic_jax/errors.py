"""The errors that input can cause, and the log that carries notices to the user."""

from __future__ import annotations

import difflib
import errno
import importlib
import logging
import re
from collections.abc import Iterable
from types import ModuleType

log = logging.getLogger("lic_jax")

OUT_OF_MEMORY = "out of memory: free some, or raise this process's limit"
# The words of libraries that raise no MemoryError: XLA, decoders, the loader, threads, libwebp.
_NO_MEMORY = re.compile(
    "RESOURCE_EXHAUSTED|bad_alloc|out of memory|insufficient memory|cannot allocate memory"
    "|failed to map segment|can't start new thread|^encoding error [12]$",
    re.IGNORECASE,
)


class LicError(Exception):
    """Base of every error that input can cause. Its message is one line."""

    def __init__(self, message: str):
        super().__init__(one_line(message))


def one_line(text: object) -> str:
    """Foreign text, such as a name, with nothing that breaks a line or steers a terminal."""
    return "".join(c if c.isprintable() else " " for c in str(text)).strip()


def reason(error: BaseException) -> str:
    """The cause of a library's exception, short enough to end a message."""
    if isinstance(error, OSError) and error.strerror:
        return error.strerror.lower()
    return (str(error).strip().splitlines() or [type(error).__name__])[0][:200]


def is_out_of_memory(error: BaseException | None) -> bool:
    """Whether a lack of memory is behind the error, also if another cause has been given since."""
    while error is not None:
        if isinstance(error, MemoryError):
            return True
        # An OSError and a LicError quote the names of files, so their words do not count.
        if isinstance(error, OSError) and error.errno is not None:
            return error.errno == errno.ENOMEM
        if not isinstance(error, LicError) and _NO_MEMORY.search(str(error)):
            return True
        error = error.__context__
    return False


def unknown(kind: str, name: object, known: Iterable[str]) -> LicError:
    """An error that lists the known names near `name`, or all of them if none is near."""
    names = list(known)
    near = difflib.get_close_matches(str(name), names, n=4, cutoff=0.6)
    hint = f"did you mean {', '.join(near)}?" if near else f"choose from {', '.join(names)}"
    return LicError(f"unknown {kind} {name!r}: {hint}")


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Imports an optional dependency, or says which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise LicError(
            f"{purpose} needs the package {module} ({reason(error)}): "
            f"run pip install '.[{extra}]' in the lic_jax checkout"
        ) from None
