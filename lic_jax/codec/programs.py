"""Compiles a method's networks, keeping the traced programs on disk.

Tracing a Flax model takes longer than decoding an image, and JAX's own cache helps only after it.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import flax
import jax
import jax.export

from lic_jax import cache
from lic_jax.methods.base import Method


def compiled(function: Callable[..., Any], module: Method, *inputs: Any) -> Callable[..., Any]:
    """function(module, ...) for inputs of these shapes. It must return only plain containers."""
    if jax.config.values["jax_disable_jit"]:
        return functools.partial(function, module)
    leaves, structure = jax.tree.flatten(inputs)
    shapes = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves)
    return _compile(function, module, structure, shapes)


# Keyed by the module, so that models which differ only in their weights share programs.
@functools.lru_cache(maxsize=64)
def _compile(
    function: Callable[..., Any], module: Method, structure: Any, shapes: tuple[Any, ...]
) -> Any:
    inputs = structure.unflatten(shapes)
    setting = jax.__version__, flax.__version__, jax.default_backend(), cache.source_version()
    key = repr((function.__name__, type(module), module.config, inputs, setting))
    if (stored := cache.get(key)) is None:
        traced = jax.export.export(jax.jit(functools.partial(function, module)))(*inputs)
        cache.put(key, stored := bytes(traced.serialize()))
    return jax.jit(jax.export.deserialize(bytearray(stored)).call).lower(*inputs).compile()
