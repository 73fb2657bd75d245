"""Compiles a method's networks, keeping the traced programs on disk.

Tracing a Flax model takes longer than decoding an image, and JAX's own cache helps only after it.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import flax
import jax
import jax.export
import jax.numpy as jnp

from lic_jax import cache, methods
from lic_jax.methods import losses
from lic_jax.methods.base import Method, Params


class Program(NamedTuple):
    run: Callable[..., Any]  # Takes the list of the parameters that it uses, then the inputs.
    used: tuple[int, ...]  # Their places among the leaves of all parameters.


def compiled(function: Callable[..., Any], module: Method, params: Params, *inputs: Any) -> Program:
    """function(module, params, ...) for these shapes. It must return only plain containers."""
    if jax.config.values["jax_disable_jit"]:
        return Program(lambda _, *given: function(module, params, *given), ())
    leaves, structure = jax.tree.flatten((params, *inputs))
    shapes = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves)
    return _compile(function, module, structure, shapes)


def is_kept(module: Method) -> bool:
    """No hash can follow all that a user's code imports or reads, so only ours is kept."""
    reads_vgg = getattr(module.config, "distortion", None) in losses.ON_VGG
    return methods.is_ours(type(module)) and not reads_vgg


def _stored(function: Callable[..., Any], module: Method, inputs: Any) -> jax.export.Exported:
    setting = jax.__version__, flax.__version__, jax.default_backend(), cache.source_version()
    key = repr((function.__name__, type(module), module.config, inputs, setting))
    if (stored := cache.get(key)) is None:
        cache.announce_compiling()
        traced = jax.export.export(jax.jit(functools.partial(function, module)))(*inputs)
        cache.put(key, stored := bytes(traced.serialize()))
    return jax.export.deserialize(bytearray(stored))


# Keyed by the module, so that models which differ only in their weights share programs.
@functools.lru_cache(maxsize=64)
def _compile(
    function: Callable[..., Any], module: Method, structure: Any, shapes: tuple[Any, ...]
) -> Program:
    params, *inputs = structure.unflatten(shapes)
    leaves, tree = jax.tree.flatten(params)
    call: Callable[..., Any] = functools.partial(function, module)
    used = tuple(range(len(leaves)))
    if is_kept(module):
        traced = _stored(function, module, (params, *inputs))
        call, used = traced.call, tuple(i for i in traced.module_kept_var_idx if i < len(leaves))

    def run(weights: list[Any], *given: Any) -> Any:
        # What a direction does not use never reaches the device: a decoder holds no encoder.
        known = dict(zip(used, weights, strict=True))
        filled = [known[i] if i in known else jnp.zeros(v.shape) for i, v in enumerate(leaves)]
        return call(jax.tree.unflatten(tree, filled), *given)

    return Program(jax.jit(run).lower([leaves[i] for i in used], *inputs).compile(), used)
