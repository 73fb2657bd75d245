"""Compiles a method's networks, keeping the traced programs on disk.

Tracing a Flax model takes longer than decoding an image, and JAX's own cache helps only after it.
"""

from __future__ import annotations

import functools
import threading
import time
from collections.abc import Callable, Hashable
from typing import NamedTuple

import flax
import jax
import jax.export
import jax.numpy as jnp

from lic_jax import cache, methods
from lic_jax.bitstream.model_format import Params
from lic_jax.methods import losses
from lic_jax.methods.base import Method
from lic_jax.runtime.tiles import Tree

Function = Callable[..., Tree]  # Takes a module, its weights, and then arrays in plain containers.

_MAX_PROGRAMS = 64  # Without fixed tiles, each size of picture has its own.


class _Program(NamedTuple):
    run: Callable[..., Tree]  # Takes the list of the parameters that it uses, then the inputs.
    used: tuple[int, ...]  # Their places among the leaves of all parameters.


class Programs:
    """Runs functions of one model, each compiled on first use. It can be shared between threads."""

    def __init__(self, module: Method, params: Params):
        self._module, self._params = module, params
        self._weights = jax.tree.leaves(params)  # Each moves to the device when first needed.
        self._ready: dict[Hashable, Callable[..., Tree]] = {}
        self._lock = threading.Lock()
        self.compile_seconds = 0.0

    def run(self, function: Function, *inputs: Tree) -> Tree:
        """Returns function(module, params, *inputs)."""
        leaves, structure = jax.tree.flatten(inputs)
        key = function, structure, *(leaf.shape for leaf in leaves)
        with self._lock:
            if key not in self._ready:
                if len(self._ready) >= _MAX_PROGRAMS:
                    del self._ready[next(iter(self._ready))]
                self._ready[key] = self._load(function, inputs)
            ready = self._ready[key]
        return ready(*inputs)

    def _load(self, function: Function, inputs: Tree) -> Callable[..., Tree]:
        start = time.perf_counter()
        program = _for_shapes(function, self._module, self._params, *inputs)
        for index in program.used:
            self._weights[index] = jax.device_put(self._weights[index])
        self.compile_seconds += time.perf_counter() - start
        return functools.partial(program.run, [self._weights[index] for index in program.used])


def _for_shapes(function: Function, module: Method, params: Params, *inputs: Tree) -> _Program:
    if jax.config.values["jax_disable_jit"]:
        return _Program(lambda _, *given: function(module, params, *given), ())
    leaves, structure = jax.tree.flatten((params, *inputs))
    shapes = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves)
    return _compile(function, module, structure, shapes)


def is_kept(module: Method) -> bool:
    """No hash can follow all that a user's code imports or reads, so only ours is kept."""
    reads_vgg = getattr(module.config, "distortion", None) in losses.ON_VGG
    return methods.is_ours(type(module)) and not reads_vgg


def _traced(function: Function, module: Method, inputs: Tree) -> jax.export.Exported:
    versions = jax.__version__, flax.__version__, jax.default_backend(), cache.source_version()
    key = repr((function.__name__, type(module), module.config, inputs, versions))
    if (stored := cache.get(key)) is None:
        cache.announce_compiling()
        traced = jax.export.export(jax.jit(functools.partial(function, module)))(*inputs)
        cache.put(key, stored := bytes(traced.serialize()))
    return jax.export.deserialize(bytearray(stored))


# Keyed by the module, so that models which differ only in their weights share programs.
@functools.lru_cache(maxsize=64)
def _compile(
    function: Function,
    module: Method,
    structure: jax.tree_util.PyTreeDef,
    shapes: tuple[jax.ShapeDtypeStruct, ...],
) -> _Program:
    params, *inputs = jax.tree.unflatten(structure, shapes)
    leaves, tree = jax.tree.flatten(params)
    call: Callable[..., Tree] = functools.partial(function, module)
    used = tuple(range(len(leaves)))
    if is_kept(module):
        traced = _traced(function, module, (params, *inputs))
        call, used = traced.call, tuple(i for i in traced.module_kept_var_idx if i < len(leaves))

    def run(weights: list[jax.Array], *given: Tree) -> Tree:
        # What a direction does not use never reaches the device: a decoder holds no encoder.
        known = dict(zip(used, weights, strict=True))
        filled = [known[i] if i in known else jnp.zeros(v.shape) for i, v in enumerate(leaves)]
        return call(jax.tree.unflatten(tree, filled), *given)

    return _Program(jax.jit(run).lower([leaves[i] for i in used], *inputs).compile(), used)
