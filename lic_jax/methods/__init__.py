"""The compression methods. A new one is a module with a `Method` subclass, and a line below."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING

from lic_jax.errors import unknown

if TYPE_CHECKING:
    from lic_jax.methods.base import Method

__all__ = ["NAMES", "get"]

# Module and class. A .lic file stores its method's place in this list, so only append to it.
_REGISTRY = {
    "asymmetric": "Asymmetric",
    "dual_branch": "DualBranch",
    "resgdn": "ResGdn",
    "adaptive": "Adaptive",
    "backproj": "Backproj",
    "mbt2018": "Mbt2018",
    "cheng2020": "Cheng2020",
    "compact": "Compact",
}
NAMES = tuple(_REGISTRY)


def get(name: str) -> type[Method]:
    """The Flax module class of a method."""
    if name not in NAMES:
        raise unknown("method", name, NAMES)
    return getattr(importlib.import_module(f"{__name__}.{name}"), _REGISTRY[name])


def number(name: str) -> int:
    return NAMES.index(name)


def by_number(index: int) -> str:
    return NAMES[index] if index < len(NAMES) else f"unknown ({index})"
