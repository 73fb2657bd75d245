"""Writes and opens exported models, with the checks that each must pass."""

from __future__ import annotations

import contextlib
import json
from typing import TYPE_CHECKING

import numpy as np

from lic_jax import cache, files, methods
from lic_jax.bitstream import model_format
from lic_jax.bitstream.model_format import Params, Precision
from lic_jax.codec import shipped
from lic_jax.errors import LicError
from lic_jax.runtime.model import ExportedModel

if TYPE_CHECKING:
    from lic_jax.methods.base import Method

_CHECKED_SIZE = 127, 189  # Odd, smaller than a tile, and close to the border of its padding.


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


def _test_picture() -> np.ndarray:
    """Waves, edges and grain."""
    rows, columns = np.indices(_CHECKED_SIZE)[..., None]
    waves = 50 * np.sin(rows / (9, 11, 13) + columns / 17)
    edges = 40 * ((rows + columns) % 48 < 20)
    grain = np.random.default_rng(0).normal(0, 4, (*_CHECKED_SIZE, 1))
    return (100 + waves + edges + grain).astype(np.uint8)


def check_coding(model: ExportedModel) -> None:
    """Refuses a model whose real file is not what its module does in training."""
    coder = methods.coder_class(model.method)(model, "builtin")
    if fault := coder.fault(_test_picture()):
        height, width = _CHECKED_SIZE
        raise LicError(f"{model.method} fails its check on a {width}x{height} picture: {fault}")


def _holds_older_form(path: files.PathLike, model: ExportedModel) -> bool:
    """Whether the file is this very model, in an older version of the format."""
    from flax.traverse_util import flatten_dict

    def description(model: model_format.ModelFile) -> str:
        return json.dumps([model.method, model.config, model.lmbda, model.step], sort_keys=True)

    if files.kind(files.locate(path)) != "file":
        return False
    with contextlib.suppress(LicError):
        old = model_format.read(path)
        if old.intact and old.version < model.version and description(old) == description(model):
            before, now = flatten_dict(old.params), flatten_dict(model.params)
            return all(np.array_equal(before.get(key, ()), now[key]) for key in now)
    return False


def write(
    path: files.PathLike,
    method: str,
    module: Method,
    params: Params,
    lmbda: float | None,
    step: int,
    precision: Precision = "float32",
    checked: bool = False,
) -> None:
    """Makes the coding tables, verifies that they can code, and only then writes.

    `checked` adds `check_coding`.
    """
    from flax.traverse_util import flatten_dict

    tensors: dict[str, np.ndarray] = {}
    for name, leaf in flatten_dict(params, sep="/").items():
        tensors |= model_format.narrowed(name, np.asarray(leaf), precision)
    params = model_format.nested(tensors).get("params", {})
    check_params(module, params, "the model")
    tables = module.tables(params)
    tensors |= {f"tables/{name}": table for name, table in tables.items()}
    config = module.config.to_dict()
    fields = {"method": method, "config": config, "lmbda": lmbda, "step": step}
    data, digest = model_format.pack(fields, tensors)
    model = ExportedModel(
        name=str(path),
        version=model_format.FORMAT,
        method=method,
        config=config,
        lmbda=lmbda,
        step=step,
        params=params,
        tables=tables,
        digest=digest,
        intact=True,
        named=type(module),
    )
    if checked:
        check_coding(model)
    methods.coder_class(method)(model, "builtin").warm_up()
    # The .lic files of an older export name its digest, which the new form would not have.
    if not _holds_older_form(path, model):
        files.write_bytes(path, data)


def _check_once(model: ExportedModel) -> None:
    """The check traces the whole model, so for our own code its result is kept."""
    key = f"checked {model.digest.hex()} {cache.source_version()}"
    if not (model.named is None and model.method in methods.NAMES and cache.get(key)):
        check_params(model.module, model.params, f"the model {model.name}")
        cache.put(key, b"1")


def read(path: files.PathLike | None, method: methods.Named | None = None) -> ExportedModel:
    """Opens a file, a shipped model or with None the default. `method` names outside code."""
    stored = model_format.read(shipped.locate(path))
    model = ExportedModel(**vars(stored), named=method)
    if method is not None or not shipped.is_one(stored.digest):
        _check_once(model)
    stored.check_intact()
    return model
