"""The errors that input can cause, and the log that carries notices to the user."""

from __future__ import annotations

import difflib
import importlib
import logging
from collections.abc import Iterable
from types import ModuleType

log = logging.getLogger("lic_jax")


class LicError(Exception):
    """Base of every error that input can cause. Its message is one line."""

    def __init__(self, message: str):
        super().__init__(one_line(message))


def one_line(text: object) -> str:
    """Keeps file names and other foreign text from breaking a line or steering a terminal."""
    return "".join(c if c.isprintable() else " " for c in str(text)).strip()


def reason(error: BaseException) -> str:
    """The cause of a library's exception, short enough to end a message."""
    if isinstance(error, OSError) and error.strerror:
        return error.strerror.lower()
    return (str(error).strip().splitlines() or [type(error).__name__])[0][:200]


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
