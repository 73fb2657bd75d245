"""Compiles kernels, small functions of pointers and integers, and keeps their machine code.

This is the only module that imports Numba or llvmlite. Importing Numba and reading its own cache
takes longer than decoding an image, so later processes load the code with llvmlite alone.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import inspect
import itertools
import os
import re
import sys
import threading
import typing
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Annotated, Any, SupportsInt

import numpy as np

from lic_jax import cache

if TYPE_CHECKING:
    from llvmlite.binding import TargetMachine
    from numba.core.ccallback import CFunc

# A kernel's array parameters. The caller passes a C-contiguous array of this type, and the kernel
# gets a bare pointer: it has no shape, and nothing checks an index.
UInt8s = Annotated[Any, np.uint8]
Int16s = Annotated[Any, np.int16]
UInt16s = Annotated[Any, np.uint16]
Int32s = Annotated[Any, np.int32]
Int64s = Annotated[Any, np.int64]
Float32s = Annotated[Any, np.float32]
Float64s = Annotated[Any, np.float64]

# Casts for use in kernels, where `int` would not widen and `float` would mean 64 bits.
int64 = typing.cast(Callable[[SupportsInt], int], np.int64)
float32 = typing.cast(Callable[[float], float], np.float32)

# Division by zero does not raise, and a kernel ends up as one function.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "forceinline": True}

_lock = threading.Lock()
_loaded: list[object] = []  # Owners of machine code, which must outlive the pointers into it.
_registered: set[Callable[..., object]] = set()  # Plain functions that Numba knows of.
_inlined: set[Callable[..., object]] = set()


@functools.cache
def _llvm() -> ModuleType:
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
    except RuntimeError:  # On some systems, LLVM cannot list the features.
        return _llvm().get_host_cpu_name(), ""


def _machine() -> TargetMachine:
    llvm = _llvm()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(
        *cpu(), opt=3, reloc=relocation, codemodel="jitdefault", jit=True
    )


def assembly(ir: str) -> str:
    """The instructions that this LLVM IR becomes on `cpu()`, as text."""
    return _machine().emit_assembly(_llvm().parse_assembly(ir))


def load_ir(name: str, ir: str) -> int:
    """The address of the function `name`, which is written in LLVM IR."""
    return _load(ir, lambda: (name, ir))


def _load(key: str, build: Callable[[], tuple[str, str]]) -> int:
    """The address of a function. `build` gives its name and LLVM IR if the cache lacks it."""
    llvm = _llvm()
    key = f"{key} {llvm.llvm_version_info} {llvm.get_process_triple()} {cpu()}"
    with _lock:
        if (stored := cache.get(key)) is None:
            cache.announce_compiling()
            name, ir = build()
            stored = name.encode() + b"\0" + _machine().emit_object(llvm.parse_assembly(ir))
            cache.put(key, stored)
        symbol, _, code = stored.partition(b"\0")
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        _loaded.append((engine, code))
        return engine.get_function_address(symbol.decode())


def call(address: int, first: int, second: int) -> None:
    """Calls a loaded function of two 64-bit values. Kernels may use this too."""
    ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64)(address)(first, second)


@functools.cache
def _teach_numba_to_call() -> None:
    import numba.extending
    from llvmlite import ir

    def emit(context: Any, builder: ir.IRBuilder, _: object, arguments: list[ir.Value]) -> ir.Value:
        pointer_type = ir.FunctionType(ir.VoidType(), [ir.IntType(64)] * 2).as_pointer()
        builder.call(builder.inttoptr(arguments[0], pointer_type), arguments[1:])
        return context.get_dummy_value()

    numba.extending.type_callable(call)(lambda _: lambda address, first, second: numba.void)
    numba.extending.lower_builtin(call, *[numba.int64] * 3)(emit)


@contextlib.contextmanager
def _jit_enabled() -> Iterator[None]:
    """NUMBA_DISABLE_JIT is for debugging other code. Kernels rely on C's integers and pointers."""
    import numba

    settings = vars(numba.config)
    disabled, settings["DISABLE_JIT"] = settings["DISABLE_JIT"], 0
    try:
        yield
    finally:
        settings["DISABLE_JIT"] = disabled


@functools.cache
def _fingerprint(module: ModuleType) -> str:
    """All that can be compiled into a module's kernels: its code, and the constants in reach."""
    imported = [
        value
        for value in vars(module).values()
        if inspect.ismodule(value) and value.__name__.startswith("lic_jax.")
    ]
    parts = [Path(path).read_text("utf-8") for path in (__file__, inspect.getfile(module))]
    for owner in module, *imported:
        for name, value in vars(owner).items():
            if isinstance(value, np.ndarray | np.generic):
                parts.append(f"{name} {value.dtype} {value.tolist()}")
            elif isinstance(value, int | float | tuple | range):
                parts.append(f"{name} {value}")
    return "\n".join(parts)


def _annotations(owner: Callable[..., object]) -> list[type]:
    """The types of a function's parameters, or of a named tuple's fields."""
    hints = typing.get_type_hints(owner, include_extras=True)
    return [hint for name, hint in hints.items() if name != "return"]


def _is_group(annotation: type) -> bool:
    return isinstance(annotation, type) and issubclass(annotation, tuple)


def _c_types(owner: Callable[..., object]) -> Iterator[type]:
    """For each value that C passes: `int`, or the NumPy type of an array."""
    for annotation in _annotations(owner):
        if _is_group(annotation):
            yield from _c_types(annotation)
        else:
            yield int if annotation is int else typing.get_args(annotation)[1]


def _c_values(arguments: Sequence[Any], types: Iterator[type]) -> list[int]:
    """The arguments as integers and addresses. It uses up one of the types for each."""
    values = []
    for argument in arguments:
        if isinstance(argument, tuple):
            values += _c_values(argument, types)
        elif (expected := next(types)) is int:
            values.append(argument)
        elif argument.dtype == expected and argument.flags.c_contiguous:
            values.append(argument.ctypes.data)
        else:
            raise TypeError(f"a kernel needs a contiguous {expected}, got {argument.dtype}")
    return values


def _with_flat_parameters(function: Callable[..., int]) -> Callable[..., int]:
    """An entry point for C, which takes each field of a named tuple as a parameter of its own.

    Numba compiles no function of *args to C, so the entry point is written as source.
    """
    import numba

    if not any(map(_is_group, _annotations(function))):
        return function
    parameters = [f"p{index}" for index, _ in enumerate(_c_types(function))]
    unused, arguments = iter(parameters), []
    inlined = numba.njit(inline="always")(function)  # Or it would be optimised twice.
    scope: dict[str, Any] = {"__name__": function.__module__, "kernel": inlined}
    for annotation in _annotations(function):
        if _is_group(annotation):
            fields = itertools.islice(unused, len(_annotations(annotation)))
            arguments.append(f"{annotation.__name__}({', '.join(fields)})")
            scope[annotation.__name__] = annotation
        else:
            arguments.append(next(unused))
    name = function.__name__
    source = f"def {name}({', '.join(parameters)}): return kernel({', '.join(arguments)})"
    exec(compile(source, inspect.getfile(function), "exec"), scope)
    return scope[name]


def inline(helper: Callable[..., None]) -> Callable[..., None]:
    """Marks a large helper of a kernel, which Numba then copies in before it optimises.

    LLVM inlines every helper anyway, but only after it has unrolled the loops around the call.
    """
    _inlined.add(helper)
    return helper


def _register_helpers(module: ModuleType) -> None:
    """Lets kernels call the plain functions of their module."""
    import numba.extending

    for name, helper in list(vars(module).items()):
        is_own = inspect.isfunction(helper) and helper.__module__ == module.__name__
        if not is_own or helper in _registered:
            continue
        _registered.add(helper)
        if helper in _inlined:
            setattr(module, name, numba.njit(inline="always")(helper))
        else:
            numba.extending.register_jitable(_nrt=False, no_cfunc_wrapper=True, **_OPTIONS)(helper)


class _NeedsRuntime(Exception):
    """A kernel calls into Numba's runtime, so its code works only in this process."""

    def __init__(self, address: int):
        self.address = address


class Kernel:
    """A decorator: the function is compiled on first use, and runs without the GIL.

    Each parameter is annotated as `int`, as an array such as `Int32s`, or as a named tuple of
    those. The function returns an int, and must not allocate or raise; a `range` with a variable
    step can raise. It may use `call`, the plain functions of its own module, and the constants of
    that module and of the modules of this package that it imports.
    """

    def __init__(self, function: Callable[..., int]):
        self._function = function
        self._module = sys.modules[function.__module__]

    @functools.cached_property
    def c_types(self) -> tuple[type, ...]:
        """For each value that the machine code takes: `int`, or the NumPy type of an array."""
        return tuple(_c_types(self._function))

    def compile(self, numba_cache: bool = False) -> CFunc:
        """Numba's compiled function. With `numba_cache`, it goes through Numba's own cache."""
        import numba

        types = [
            numba.int64 if kind is int else numba.types.CPointer(numba.from_dtype(np.dtype(kind)))
            for kind in self.c_types
        ]
        with _jit_enabled():
            _teach_numba_to_call()
            _register_helpers(self._module)
            to_c = numba.cfunc(numba.int64(*types), cache=numba_cache, **_OPTIONS)
            return to_c(_with_flat_parameters(self._function))

    def _build(self) -> tuple[str, str]:
        compiled = self.compile()
        ir = compiled.inspect_llvm()
        if re.search(r"call .*@(numba_|Py|NRT_)", ir):
            _loaded.append(compiled)
            assert compiled.address
            raise _NeedsRuntime(compiled.address)
        return compiled.native_name, ir

    @functools.cached_property
    def _call(self) -> Callable[..., int]:
        key = f"{self._function.__name__} {self.c_types} {_fingerprint(self._module)}"
        try:
            address = _load(key, self._build)
        except _NeedsRuntime as uncached:
            address = uncached.address
        types = [ctypes.c_int64 if kind is int else ctypes.c_void_p for kind in self.c_types]
        return ctypes.CFUNCTYPE(ctypes.c_int64, *types)(address)

    def __call__(self, *arguments: object) -> int:
        return self._call(*_c_values(arguments, iter(self.c_types)))

    def bind(self, *first: object) -> Callable[..., int]:
        """Converts the first arguments once, for many calls. The caller keeps the arrays alive."""
        fixed = _c_values(first, iter(self.c_types))
        other_types = self.c_types[len(fixed) :]
        return lambda *others: self._call(*fixed, *_c_values(others, iter(other_types)))
