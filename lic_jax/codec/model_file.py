"""Exported models: a stored file joined with its method's code."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from flax.traverse_util import flatten_dict

from lic_jax import cache, files, methods
from lic_jax.bitstream import model_format
from lic_jax.codec import shipped
from lic_jax.errors import LicError
from lic_jax.methods import outside
from lic_jax.methods.base import Method, Params
from lic_jax.methods.experiment import param_shapes


@dataclasses.dataclass(frozen=True)
class Model:
    name: str  # Where it came from, for messages.
    method: str
    module: Method
    lmbda: float | None
    step: int
    params: Params  # float32 NumPy arrays.
    tables: dict[str, np.ndarray]
    digest: bytes

    @property
    def number(self) -> int:
        """The method, as a .lic file records it."""
        return methods.number(self.method, self.module.portable)

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process cannot import a class from FILE.py, but it can run that file again."""
        code = outside.importable(type(self.module)), self.module.config.to_dict()
        return _rebuilt, (*code, {k: v for k, v in vars(self).items() if k != "module"})


def _rebuilt(method: methods.Named, config: dict[str, Any], fields: dict[str, Any]) -> Model:
    cls = methods.get(method)
    return Model(module=cls(cls.Config.from_dict(config)), **fields)


def check_params(module: Method, params: Params, name: object) -> None:
    """Names the first parameter that is missing, reshaped, unknown or not finite."""
    expected, found = (flatten_dict(tree, sep="/") for tree in (param_shapes(module), params))
    for key, leaf in expected.items():
        if key not in found:
            raise LicError(f"{name} lacks the parameter {key}")
        if found[key].shape != leaf.shape:
            raise LicError(
                f"{name}: the parameter {key} has shape {found[key].shape}, not {leaf.shape}"
            )
        if not np.isfinite(found[key]).all():
            raise LicError(f"{name}: the parameter {key} is not finite")
    for key in found.keys() - expected.keys():
        raise LicError(f"{name} has the unknown parameter {key}")


def write(
    path: files.PathLike,
    method: str,
    module: Method,
    params: Params,
    lmbda: float | None,
    step: int,
    half: bool = False,
    check: Callable[[Model], None] | None = None,
) -> None:
    """Makes the coding tables, verifies that they can code, runs `check`, and only then writes."""
    with np.errstate(over="ignore"):
        tensors: dict[str, Any] = {
            f"params/{name}": np.array(leaf, np.float16 if half else np.float32, order="C")
            for name, leaf in flatten_dict(params, sep="/").items()
        }
    params = model_format.nested(tensors).get("params", {})
    check_params(module, params, "the model")
    tables = module.tables(params)
    tensors |= {f"tables/{name}": table for name, table in tables.items()}
    fields = {"method": method, "config": module.config.to_stored(), "lmbda": lmbda, "step": step}
    data, digest = model_format.pack(fields, tensors)
    if check:
        check(Model(str(path), method, module, lmbda, step, params, tables, digest))
    module.payload(params, tables, "builtin").verify()
    files.write_bytes(path, data)


def read(path: files.PathLike | None, method: methods.Named | None = None) -> Model:
    """With no path, the shipped model. An outside method's model needs that method named."""
    stored = model_format.read(shipped.default() if path is None else path)
    try:
        cls = methods.for_stored(stored.method, method)
        module = cls(cls.Config.from_dict(stored.config))
    except LicError as error:
        raise LicError(f"cannot use the model {stored.name}: {error}") from None
    # The check traces the whole model, so for our own code it is made once for the same contents.
    key = f"checked {stored.digest.hex()} {cache.source_version()}"
    if not (methods.is_ours(cls) and cache.get(key)):
        check_params(module, stored.params, f"the model {stored.name}")
        cache.put(key, b"1")
    stored.check_intact()
    weights = stored.params, stored.tables
    return Model(
        stored.name, stored.method, module, stored.lmbda, stored.step, *weights, stored.digest
    )
