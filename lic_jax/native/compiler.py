"""Compiles small pointer-and-integer functions with Numba, and keeps the machine code.

Importing Numba and reading its own cache takes longer than decoding an image. Later processes
therefore load the cached object code with llvmlite alone.
"""

from __future__ import annotations

import ctypes
import functools
import inspect
import os
import re
import sys
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from lic_jax import cache

_lock = threading.Lock()
_loaded: list[Any] = []  # Owners of machine code, which must outlive the pointers into it.


@functools.cache
def _llvm() -> Any:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm


@functools.cache
def cpu() -> tuple[str, str]:
    """The processor to compile for, and its features: the host's, or what Numba is told."""
    if name := os.environ.get("NUMBA_CPU_NAME"):
        return name, os.environ.get("NUMBA_CPU_FEATURES", "")
    try:
        return _llvm().get_host_cpu_name(), _llvm().get_host_cpu_features().flatten()
    except RuntimeError:
        return _llvm().get_host_cpu_name(), ""


def _machine() -> Any:
    llvm = _llvm()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    model = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(
        *cpu(),
        opt=3,
        reloc=model,
        codemodel="jitdefault",
        jit=True,
    )


def load(key: str, build: Callable[[], tuple[str, str]]) -> int:
    """The address of a function; `build` gives its name and LLVM IR if the cache lacks it."""
    llvm = _llvm()
    key = f"{key} {llvm.llvm_version_info} {llvm.get_process_triple()} {cpu()}"
    with _lock:
        if (stored := cache.get(key)) is None:
            cache.announce_compiling()
            name, text = build()
            stored = name.encode() + b"\0" + _machine().emit_object(llvm.parse_assembly(text))
            cache.put(key, stored)
        symbol, _, code = stored.partition(b"\0")
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        _loaded.append((engine, code))
        return engine.get_function_address(symbol.decode())


def call(function: int, first: int, second: int) -> None:
    """Calls a loaded function of two 64-bit values. Kernels may use this too."""
    ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64)(function)(first, second)


@functools.cache
def _teach_numba_to_call() -> None:
    import numba.extending
    from llvmlite import ir

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [ir.IntType(64)] * 2).as_pointer()
        builder.call(builder.inttoptr(arguments[0], kind), arguments[1:])
        return context.get_dummy_value()

    numba.extending.type_callable(call)(lambda _: lambda function, first, second: numba.void)
    numba.extending.lower_builtin(call, *[numba.int64] * 3)(emit)


class Kernel:
    """A function of int64 values and pointers to C-contiguous arrays, which returns an int64.

    It may use `call` and the plain functions of its own module, and must not allocate or raise.
    A `range` with a variable step can raise.
    """

    def __init__(self, function: Callable[..., int], kinds: tuple[type, ...]):
        self._function, self._kinds = function, kinds

    def cfunc(self, **options: Any) -> Any:
        import numba
        from numba.extending import register_jitable

        _teach_numba_to_call()
        module = sys.modules[self._function.__module__]
        for helper in vars(module).values():
            own = inspect.isfunction(helper) and helper.__module__ == module.__name__
            if own and not vars(helper).get("registered"):
                register_jitable(error_model="numpy", forceinline=True, _nrt=False)(helper)
                vars(helper)["registered"] = True
        types = [
            numba.int64 if kind is int else numba.types.CPointer(numba.from_dtype(np.dtype(kind)))
            for kind in self._kinds
        ]
        decorate = numba.cfunc(
            numba.int64(*types), error_model="numpy", forceinline=True, **options
        )
        return decorate(self._function)

    def _build(self) -> tuple[str, str]:
        compiled = self.cfunc()
        text = compiled.inspect_llvm()
        if re.search(r"call .*@(numba_|Py|NRT_)", text):
            _loaded.append(compiled)  # It needs Numba's runtime, so it cannot be kept.
            raise _NotStandalone(compiled.address)
        return compiled.native_name, text

    @functools.cached_property
    def _call(self) -> Any:
        # Constants are compiled in, and may come from other modules.
        name = f"{self._function.__module__}.{self._function.__name__}"
        version = cache.source_version("bitstream", "entropy", "native", "pyramid")
        try:
            address = load(f"{name} {version}", self._build)
        except _NotStandalone as fallback:
            address = fallback.args[0]
        types = [ctypes.c_int64 if kind is int else ctypes.c_void_p for kind in self._kinds]
        return ctypes.CFUNCTYPE(ctypes.c_int64, *types)(address)

    def __call__(self, *arguments: Any) -> int:
        return self._call(*map(_argument, arguments, self._kinds))

    def bind(self, *first: Any) -> Callable[..., int]:
        """For many calls that start with the same arguments, whose arrays the caller keeps."""
        fixed, kinds = list(map(_argument, first, self._kinds)), self._kinds[len(first) :]
        return lambda *rest: self._call(*fixed, *map(_argument, rest, kinds))


class _NotStandalone(Exception):
    pass


def _argument(value: Any, kind: type) -> int:
    if kind is int:
        return value
    if value.dtype != kind or not value.flags.c_contiguous:
        raise TypeError(f"a kernel needs a contiguous array of {kind}, got {value.dtype}")
    return value.ctypes.data


def kernel(*kinds: type) -> Callable[[Callable[..., int]], Kernel]:
    """Each kind is `int`, or the NumPy type of an array."""
    return lambda function: Kernel(function, kinds)
