"""Exported models: one safetensors file with the config, the weights and the coding tables."""

from __future__ import annotations

import dataclasses
import hashlib
import json
import math
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy
from flax.traverse_util import flatten_dict, unflatten_dict

from lic_jax import cache, files, methods
from lic_jax.codec import shipped
from lic_jax.errors import LicError, reason
from lic_jax.methods.base import Method, Params
from lic_jax.methods.experiment import param_shapes

FORMAT = 1
_DESCRIPTION, _DIGEST = "lic_jax", "sha256"
_DTYPES = {"params": ("F32", "F16"), "tables": ("I32", "I64")}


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
    def parameter_count(self) -> int:
        return sum(leaf.size for leaf in flatten_dict(self.params).values())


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


def digest(description: str, tensors: dict[str, np.ndarray]) -> bytes:
    total = hashlib.sha256(description.encode())
    for name, tensor in sorted(tensors.items()):
        total.update(f"\n{name} {tensor.dtype.name} {list(tensor.shape)}\n".encode())
        total.update(np.ascontiguousarray(tensor).data)
    return total.digest()


def write(
    path: files.PathLike,
    method: str,
    module: Method,
    params: Params,
    lmbda: float | None,
    step: int,
    half: bool = False,
) -> None:
    """Makes the coding tables and verifies that the exact path can run, then writes the file."""
    with np.errstate(over="ignore"):
        stored = {
            name: np.array(leaf, np.float16 if half else np.float32, order="C")
            for name, leaf in flatten_dict(params, sep="/").items()
        }
    params = unflatten_dict(
        {k: v.astype(np.float32, copy=False) for k, v in stored.items()}, sep="/"
    )
    check_params(module, params, "the model")
    tables = module.tables(params)
    module.payload(params, tables, "builtin").verify()
    tensors = {f"params/{k}": v for k, v in stored.items()} | {
        f"tables/{k}": v for k, v in tables.items()
    }
    fields = {
        "format": FORMAT,
        "method": method,
        "config": module.config.to_dict(),
        "lmbda": lmbda,
        "step": step,
    }
    description = json.dumps(fields, sort_keys=True)
    metadata = {_DESCRIPTION: description, _DIGEST: digest(description, tensors).hex()}
    files.write_bytes(path, safetensors.numpy.save(tensors, metadata))


def _contents(path: files.PathLike) -> tuple[dict[str, str], dict[str, np.ndarray]]:
    try:
        if not files.in_bucket(path):
            files.locate(path).open("rb").close()  # Python names the cause better.
        with files.on_disk(path) as local, safetensors.safe_open(str(local), "numpy") as file:
            metadata, names = file.metadata() or {}, file.keys()
            if _DESCRIPTION not in metadata:
                raise LicError(f"{path} is not a lic_jax model: it has no config")
            for name in names:
                if file.get_slice(name).get_dtype() not in _DTYPES.get(name.split("/")[0], ()):
                    raise LicError(f"{path}: the tensor {name} has an unknown name or type")
            return metadata, {name: file.get_tensor(name) for name in names}
    except OSError as error:
        raise LicError(f"cannot read the model {path}: {reason(error)}") from None
    except (safetensors.SafetensorError, ValueError) as error:
        raise LicError(f"{path} is not a whole safetensors model: {reason(error)}") from None


def read(path: files.PathLike | None) -> Model:
    """With no path, the shipped model."""
    path = shipped.default() if path is None else path
    metadata, tensors = _contents(path)
    try:
        fields: Any = json.loads(metadata[_DESCRIPTION])
        files.check_version("it", fields["format"], FORMAT)
        cls = methods.get(fields["method"])
        module, step = cls(cls.Config.from_dict(fields["config"])), int(fields["step"])
        lmbda = None if fields["lmbda"] is None else float(fields["lmbda"])
        if lmbda is not None and not (math.isfinite(lmbda) and lmbda > 0):
            raise ValueError("lmbda must be a positive number")
        tree = unflatten_dict(
            {k: v.astype(np.float32) if v.dtype == np.float16 else v for k, v in tensors.items()},
            sep="/",
        )
    except (LicError, LookupError, TypeError, ValueError, OverflowError, RecursionError) as error:
        raise LicError(f"cannot use the model {path}: {reason(error)}") from None
    params, tables = tree.get("params", {}), tree.get("tables", {})
    if not (isinstance(params, dict) and isinstance(tables, dict)):
        raise LicError(f"{path} is not a lic_jax model: its tensors have unknown names")
    found = digest(metadata[_DESCRIPTION], tensors)
    # The check traces the whole model, so it is made once for the same contents.
    if not cache.get(key := f"checked {found.hex()} {cache.source_version()}"):
        check_params(module, params, f"the model {path}")
        cache.put(key, b"1")
    if found.hex() != metadata.get(_DIGEST):
        raise LicError(f"the model {path} is damaged or was edited: its checksum does not match")
    return Model(str(path), fields["method"], module, lmbda, step, params, tables, found)
