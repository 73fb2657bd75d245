"""Learned image compression in JAX. Importing this package imports no JAX."""

from __future__ import annotations

import importlib
import os
from types import ModuleType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from lic_jax import metrics
    from lic_jax.codec.codec import Codec
    from lic_jax.errors import LicError

__version__ = "0.1.0"
__all__ = ["LicError", "load", "metrics"]


def __getattr__(name: str) -> ModuleType | type[LicError]:
    """Imports on first use, since the program cannot answer Ctrl-C until this module is loaded."""
    if name == "metrics":
        return importlib.import_module("lic_jax.metrics")
    if name == "LicError":
        return importlib.import_module("lic_jax.errors").LicError
    raise AttributeError(f"module 'lic_jax' has no attribute {name!r}")


def load(
    path: str | os.PathLike[str] | None = None,
    *,
    range_coder: str = "auto",
    max_pixels: int | None = None,
    method: str | type | None = None,
) -> Codec:
    """Opens an exported model, ready to compress and decompress.

    Args:
        path: a file written by `lic-jax export` or `lic-jax import`, or the name of a shipped
            model. By default, pyramid-2.
        range_coder: `auto`, `tfc` or `builtin`. All write the same bytes.
        max_pixels: the largest image to accept, in place of the default limit.
        method: the class of an outside method's model, or its name as `--method` takes it.
    """
    from lic_jax.codec import codec, model_file

    return codec.Codec(model_file.read(path, method), range_coder, max_pixels)
