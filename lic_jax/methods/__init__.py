"""The compression methods, by name. Importing this imports none of them, and no JAX."""

from __future__ import annotations

import pkgutil
import zlib
from typing import TYPE_CHECKING, Any

from lic_jax.errors import LicError, unknown
from lic_jax.methods import outside

if TYPE_CHECKING:
    from lic_jax.methods.base import Method

    Named = str | type[Method]  # As a user names a method: see `get`.

__all__ = ["NAMES", "get"]

# Where each class is. A .lic file stores its method's place in this list, so only append to it.
_REGISTRY = {
    "asymmetric": "lic_jax.methods.asymmetric:Asymmetric",
    "dual_branch": "lic_jax.methods.dual_branch:DualBranch",
    "resgdn": "lic_jax.methods.resgdn:ResGdn",
    "adaptive": "lic_jax.methods.adaptive:Adaptive",
    "backproj": "lic_jax.methods.backproj:Backproj",
    "mbt2018": "lic_jax.methods.mbt2018:Mbt2018",
    "cheng2020": "lic_jax.methods.cheng2020:Cheng2020",
    "compact": "lic_jax.methods.compact:Compact",
    "hyperprior": "lic_jax.methods.hyperprior:Hyperprior",
    "elic": "lic_jax.methods.elic:Elic",
    "pyramid": "lic_jax.pyramid.method:Pyramid",
}
NAMES = tuple(_REGISTRY)
# Where each method's `PictureCoder` is. A coder need not import its method, nor JAX.
_USUAL_CODER = "lic_jax.autoencoder.coder:AutoencoderCoder"
_OWN_CODERS = {"pyramid": "lic_jax.pyramid.coder:PyramidCoder"}
# The numbers of outside methods, by whether their files decode on any machine.
_PORTABLE, _MACHINE_BOUND = range(128, 191), range(192, 255)
MACHINE_BOUND = (
    "its entropy model runs in float, so its files are safe only on the machine that wrote them"
)
HOW_TO_NAME = "--method=FILE.py:Class or --method=package.module:Class (in Python, method=Class)"


def get(name: Named) -> type[Method]:
    """The class of a method that the user names.

    That is one of NAMES, FILE.py:Class, package.module:Class, the name of an entry point in the
    group `lic_jax.methods`, or a class. Never pass what a file says: see `for_stored`.
    """
    if name in NAMES:
        return pkgutil.resolve_name(_REGISTRY[name])
    found: object = name
    if isinstance(name, str):
        if ":" not in name and not name.endswith(".py") and name not in outside.announced():
            raise unknown("method", name, [*NAMES, *outside.announced(), "FILE.py:Class"])
        found = outside.load(name)
    autoencoder = pkgutil.resolve_name(f"{__name__}.autoencoder:Autoencoder")
    if not (isinstance(found, type) and (is_ours(found) or issubclass(found, autoencoder))):
        raise LicError(f"{name} is not a subclass of lic_jax.methods.api.EntropyCoded")
    if found.__name__ in NAMES:
        raise LicError(f"the class {name} has the name of one of our methods: rename it")
    return found


def coder_class(name: str) -> Any:
    """The subclass of `runtime.coder.PictureCoder` for the method that a file names.

    That package imports this one, so the type cannot be named here.
    """
    return pkgutil.resolve_name(_OWN_CODERS.get(name, _USUAL_CODER))


def is_ours(cls: type) -> bool:
    """Whether the class is in the registry. A subclass of one of those is not."""
    return f"{cls.__module__}:{cls.__name__}" in _REGISTRY.values()


def name_of(cls: type) -> str:
    """What workdirs and models record."""
    names = {place: name for name, place in _REGISTRY.items()}
    return names.get(f"{cls.__module__}:{cls.__name__}", cls.__name__)


def for_stored(name: str, named: Named | None = None) -> type[Method]:
    """The class for a name from a file, which only chooses among code that is there anyway."""
    if named is not None:
        if name_of(cls := get(named)) != name:
            raise LicError(f"its method is {name!s:.60}, but {name_of(cls)} was named")
        return cls
    if name in NAMES:
        return get(name)
    for cls in outside.installed():
        if cls.__name__ == name:
            return get(cls)
    raise LicError(f"unknown method {name!s:.60}: name its code with {HOW_TO_NAME}")


def number(name: str, portable: bool = True) -> int:
    """What a .lic file records. Outside methods may share one; the fingerprint tells them apart."""
    if name in NAMES:
        return NAMES.index(name)
    numbers = _PORTABLE if portable else _MACHINE_BOUND
    return numbers[zlib.crc32(name.encode()) % len(numbers)]


def is_outside(index: int) -> bool:
    """Whether a file's method number is that of a user's own method."""
    return index in _PORTABLE or index in _MACHINE_BOUND


def is_portable(index: int) -> bool:
    """Whether a file with this method number decodes on any machine."""
    return index not in _MACHINE_BOUND


def by_number(index: int) -> str:
    """The name of a file's method, for messages."""
    if index < len(NAMES):
        return NAMES[index]
    return f"{'outside' if is_outside(index) else 'unknown'} ({index})"
