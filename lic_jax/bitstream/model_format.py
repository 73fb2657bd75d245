"""The bytes of an exported model: one safetensors file. docs/formats.md specifies it."""

from __future__ import annotations

import dataclasses
import hashlib
import json
import math
from typing import Any, Literal

import numpy as np
import safetensors
import safetensors.numpy

from lic_jax import files
from lic_jax.bitstream import migrations
from lic_jax.errors import LicError, reason

Params = dict[str, Any]  # Flax's tree of weights: dicts of dicts, with arrays as the leaves.
Tables = dict[str, np.ndarray]  # The integer coding tables, by name.
Precision = Literal["float32", "float16", "int8"]  # Of stored weights.

FORMAT = 2
_DESCRIPTION, _DIGEST = "lic_jax", "sha256"
_DTYPES = {"params": ("F32", "F16", "I8"), "scales": ("F32",), "tables": ("I32", "I64")}
_LEAST_INT8 = 1 << 14  # Weights of a kernel. Smaller ones save little, and each matters more.
_LARGE, _MOST_CREST = 0.75, 14  # A kernel's largest weight, and that over its deviation.


@dataclasses.dataclass(frozen=True)
class ModelFile:
    """The contents of an exported model, with its settings in today's meaning."""

    name: str  # Where it came from, for messages.
    version: int  # Of the format.
    method: str
    config: migrations.Values
    lmbda: float | None
    step: int
    params: Params  # float32 NumPy arrays.
    tables: Tables
    digest: bytes
    intact: bool  # Whether that is the digest that the file states.

    def check_intact(self) -> None:
        """Refuses a file whose contents have changed since it was written."""
        if not self.intact:
            raise LicError(
                f"the model {self.name} is damaged or was edited: its checksum does not match"
            )


def digest(description: str, tensors: dict[str, np.ndarray]) -> bytes:
    """The SHA-256 that identifies a model."""
    total = hashlib.sha256(description.encode())
    for name, tensor in sorted(tensors.items()):
        total.update(f"\n{name} {tensor.dtype.name} {list(tensor.shape)}\n".encode())
        total.update(np.ascontiguousarray(tensor).data)
    return total.digest()


def pack(fields: migrations.Values, tensors: dict[str, np.ndarray]) -> tuple[bytes, bytes]:
    """The file, and its digest."""
    description = json.dumps({"format": FORMAT, **fields}, sort_keys=True)
    total = digest(description, tensors)
    data = safetensors.numpy.save(tensors, {_DESCRIPTION: description, _DIGEST: total.hex()})
    return _with_sorted_header(data), total


def _with_sorted_header(data: bytes) -> bytes:
    """safetensors writes metadata in a random order, and one model should give one file."""
    end = 8 + int.from_bytes(data[:8], "little")
    header = json.dumps(json.loads(data[8:end]), sort_keys=True, separators=(",", ":")).encode()
    header += b" " * (-len(header) % 8)
    return len(header).to_bytes(8, "little") + header + data[end:]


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


def _bears_int8(name: str, weights: np.ndarray) -> bool:
    """A few large weights mark a path that the picture itself takes, where 8 bits cost decibels."""
    if not (name.endswith("kernel") and weights.size >= _LEAST_INT8 and np.isfinite(weights).all()):
        return False
    largest = np.abs(weights).max()
    return name.startswith("entropy/") or largest < max(_LARGE, _MOST_CREST * weights.std())


def narrowed(name: str, weights: np.ndarray, precision: Precision) -> dict[str, np.ndarray]:
    """The tensors that store the parameter `name`. What cannot bear int8 is float16."""
    if precision == "int8" and _bears_int8(name, weights):
        largest = np.abs(weights).reshape(-1, weights.shape[-1]).max(0)
        scales = (np.maximum(largest, 1e-30) / 127).astype(np.float32)
        whole = np.rint(weights / scales).astype(np.int8, order="C")
        return {f"params/{name}": whole, f"scales/{name}": scales}
    with np.errstate(over="ignore"):
        dtype = np.float32 if precision == "float32" else np.float16
        return {f"params/{name}": np.array(weights, dtype, order="C")}


def _widened(name: str, tensors: dict[str, np.ndarray]) -> np.ndarray:
    """A tensor, as float32 if it is a parameter."""
    tensor = tensors[name]
    if tensor.dtype != np.int8:
        return tensor.astype(np.float32) if tensor.dtype == np.float16 else tensor
    scales = tensors.get(name.replace("params", "scales", 1))
    if scales is None or scales.shape != tensor.shape[-1:]:
        raise ValueError(f"{name} lacks a scale for each output")
    return tensor * scales


def nested(tensors: dict[str, np.ndarray]) -> Params:
    """Turns names with slashes into a tree, with float32 weights."""
    tree: Params = {}
    for name in tensors:
        *parents, last = name.split("/")
        branch = tree
        for parent in parents:
            if not isinstance(branch := branch.setdefault(parent, {}), dict):
                raise ValueError("its tensors have unknown names")
        if not parents or last in branch:
            raise ValueError("its tensors have unknown names")
        branch[last] = _widened(name, tensors)
    return tree


def read(path: files.PathLike) -> ModelFile:
    """Opens a model of any version. The caller checks its weights, then `check_intact`."""
    metadata, tensors = _contents(path)
    try:
        fields = json.loads(metadata[_DESCRIPTION])
        files.check_version("it", version := fields["format"], FORMAT)
        method, step = str(fields["method"]), int(fields["step"])
        config = migrations.config(dict(fields["config"]), method, version)
        lmbda = None if fields["lmbda"] is None else float(fields["lmbda"])
        if lmbda is not None and not (math.isfinite(lmbda) and lmbda > 0):
            raise ValueError("lmbda must be a positive number")
        tree = nested(tensors)
    except (LicError, LookupError, TypeError, ValueError, OverflowError, RecursionError) as error:
        raise LicError(f"cannot use the model {path}: {reason(error)}") from None
    found = digest(metadata[_DESCRIPTION], tensors)
    weights = tree.get("params", {}), tree.get("tables", {})
    intact = found.hex() == metadata.get(_DIGEST)
    return ModelFile(str(path), version, method, config, lmbda, step, *weights, found, intact)
