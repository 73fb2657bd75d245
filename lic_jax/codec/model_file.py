"""Exported models: a stored file joined with its method's code."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from lic_jax import cache, files, methods
from lic_jax.bitstream import model_format
from lic_jax.codec import shipped
from lic_jax.errors import LicError
from lic_jax.methods import outside

if TYPE_CHECKING:
    from lic_jax.methods.base import Method, Params


@dataclasses.dataclass(frozen=True)
class Model:
    name: str  # Where it came from, for messages.
    method: str
    config: dict[str, Any]
    lmbda: float | None
    step: int
    params: Params  # float32 NumPy arrays.
    tables: dict[str, np.ndarray]
    digest: bytes
    named: methods.Named | None = None  # The method's code, if the user gave it.

    @functools.cached_property
    def module(self) -> Method:
        """This imports JAX."""
        try:
            cls = methods.for_stored(self.method, self.named)
            return cls(cls.Config.from_dict(self.config))
        except LicError as error:
            raise LicError(f"cannot use the model {self.name}: {error}") from None

    @property
    def number(self) -> int:
        """The method, as a .lic file records it."""
        return methods.number(self.method, self.method in methods.NAMES or self.module.portable)

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process cannot import a class from FILE.py, but it can run that file again."""
        *fields, _ = (getattr(self, field.name) for field in dataclasses.fields(self))
        ours = self.method in methods.NAMES
        return Model, (*fields, None if ours else outside.importable(type(self.module)))


def check_params(module: Method, params: Params, name: object) -> None:
    """Names the first parameter that is missing, reshaped, unknown or not finite."""
    from flax.traverse_util import flatten_dict

    from lic_jax.methods.experiment import param_shapes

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
    from flax.traverse_util import flatten_dict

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
        config = module.config.to_dict()
        check(Model(str(path), method, config, lmbda, step, params, tables, digest, type(module)))
    module.payload(params, tables, "builtin").verify()
    files.write_bytes(path, data)


def _check_once(model: Model) -> None:
    """The check traces the whole model, so for our own code its result is kept."""
    key = f"checked {model.digest.hex()} {cache.source_version()}"
    if not (model.named is None and model.method in methods.NAMES and cache.get(key)):
        check_params(model.module, model.params, f"the model {model.name}")
        cache.put(key, b"1")


def read(path: files.PathLike | None, method: methods.Named | None = None) -> Model:
    """`path` may name a shipped model, and None is the newest. An outside method must be named."""
    stored = model_format.read(shipped.locate(path))
    contents = stored.config, stored.lmbda, stored.step, stored.params, stored.tables
    model = Model(stored.name, stored.method, *contents, stored.digest, method)
    if method is not None or not shipped.is_one(stored.digest):
        _check_once(model)
    stored.check_intact()
    return model
