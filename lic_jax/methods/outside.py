"""Imports the code of methods that are not ours."""

from __future__ import annotations

import functools
import hashlib
import importlib
import sys
import traceback
import types
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from lic_jax import files
from lic_jax.errors import LicError, log, reason

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

GROUP = "lic_jax.methods"
_PREFIX = "lic_jax_method_"  # Of the modules that are made from FILE.py.


def announced() -> dict[str, EntryPoint]:
    """The entry points of installed packages, by name."""
    import importlib.metadata  # It is slow to import, and our own methods need none of it.

    return {point.name: point for point in importlib.metadata.entry_points(group=GROUP)}


def installed() -> Iterator[type]:
    """All that installed packages announce, whatever is being looked for."""
    found = []
    for name in announced():
        try:
            found.append(load(name))
        except LicError as error:
            log.warning(str(error))
    return (cls for cls in found if isinstance(cls, type))


@functools.cache
def _run_file(path: Path, source: bytes) -> types.ModuleType:
    """Keyed by the text and without .pyc files, whose whole seconds can miss an edit."""
    name = f"{_PREFIX}{hashlib.sha256(bytes(path) + source).hexdigest()[:16]}"
    module = sys.modules[name] = types.ModuleType(name)
    module.__file__ = str(path)
    if str(path.parent) not in sys.path:  # It may import its neighbours, as a script does.
        sys.path.append(str(path.parent))
    exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    return module


def load(spec: str) -> object:
    """What FILE.py:Class, package.module:Class or the name of an entry point stands for."""
    where, colon, name = spec.rpartition(":")
    if spec.endswith(".py") or (colon and not (where and name)):
        raise LicError(f"a method of your own is named as FILE.py:Class, got {spec}")
    path = Path(where).expanduser()
    source = files.read_bytes(path) if where.endswith(".py") else None
    try:
        if not colon:
            return announced()[spec].load()
        module = (
            importlib.import_module(where) if source is None else _run_file(path.resolve(), source)
        )
    except Exception as error:  # It is the user's code, and may raise anything.
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path.resolve())]
        line = f" (line {lines[-1]})" if lines else ""
        cause = f"{type(error).__name__}: {reason(error)}{line}"
        raise LicError(f"cannot import the method {spec}: {cause}") from None
    if not hasattr(module, name):
        own = [
            k for k, v in vars(module).items() if getattr(v, "__module__", "") == module.__name__
        ]
        raise LicError(f"{where} has no {name}: it defines {', '.join(own) or 'no class'}")
    return getattr(module, name)


def importable(cls: type) -> type | str:
    """The class, or its FILE.py:Class if no import would find it."""
    if not cls.__module__.startswith(_PREFIX):
        return cls
    return f"{sys.modules[cls.__module__].__file__}:{cls.__name__}"
