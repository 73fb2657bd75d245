"""Runs Flax modules as entropy networks: with the same result on every machine, where they can.

A module's traced program is run one operation at a time. Convolutions and dense layers are done in
fixed point, as a `Layer` is. Sums, products and comparisons of two floats have one right answer,
which every machine gives, and smooth activations come from the model's curves. Any other operation
makes the whole module run in float.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import flax.linen as nn
import jax
import numpy as np
from jax import Array

from lic_jax.entropy import exact, fixed_point, smooth
from lic_jax.entropy.tables import ONE
from lic_jax.errors import LicError
from lic_jax.nn import convolve

_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative, "abs": np.abs,
    "square": np.square, "max": np.maximum, "min": np.minimum, "eq": np.equal, "ne": np.not_equal,
    "lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal,
}  # fmt: skip
_MOVES = {
    "broadcast_in_dim", "concatenate", "convert_element_type", "copy", "copy_p", "dynamic_slice",
    "gather", "iota", "pad", "reshape", "rev", "select_n", "slice", "split", "squeeze", "stack",
    "stop_gradient", "tile", "transpose", "and", "or", "not",
}  # fmt: skip
_CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call"}
_CALLS |= {"custom_vjp_call_jaxpr", "checkpoint", "remat2"}
_CHANNELS_LAST = ((0, 3, 1, 2), (3, 2, 0, 1), (0, 3, 1, 2))
_ACTIVATIONS = "nn.relu, nn.leaky_relu, nn.gelu, nn.silu, nn.sigmoid or nn.tanh"
_IN_ITS_PLACE = {
    **dict.fromkeys(("reduce_sum", "rsqrt", "sqrt"), "a learned scale, with no normalisation"),
    **dict.fromkeys(("dot_general", "reduce_max"), "nn.Conv, gated by nn.sigmoid"),
    "conv_general_dilated": "nn.Conv in two dimensions, with no groups",
    "reduce_window_sum": "nn.Conv with strides",
}


def _callee(equation: Any) -> Any:
    if equation.primitive.name not in _CALLS:
        return None
    return next(v for k, v in equation.params.items() if k in ("jaxpr", "call_jaxpr", "fun_jaxpr"))


def _is_layer(equation: Any) -> bool:
    name, options = equation.primitive.name, equation.params
    if name == "conv_general_dilated":
        groups = options["feature_group_count"] * options["batch_group_count"]
        return groups == 1 and tuple(options["dimension_numbers"]) == _CHANNELS_LAST
    if name == "dot_general":
        ranks = [len(v.aval.shape) for v in equation.invars]
        return ranks[1] == 2 and options["dimension_numbers"] == (((ranks[0] - 1,), (0,)), ((), ()))
    return False


def _operations(equations: Sequence[Any], outer: str = "") -> Iterator[tuple[Any, str]]:
    """Each equation, with the path of the Flax module that it is in."""
    for equation in equations:
        path = "/".join(filter(None, (outer, str(equation.source_info.name_stack))))
        if (callee := _callee(equation)) is None:
            yield equation, path
        else:
            yield from _operations(getattr(callee, "jaxpr", callee).eqns, path)


def obstacle(equations: Sequence[Any], in_network: bool = True) -> str:
    """The first operation that machines can do differently, its layer and what to use; or ""."""
    for equation, path in _operations(equations):
        name = equation.primitive.name
        if name in _ARITHMETIC or name in _MOVES:
            continue
        if in_network and (name in smooth.OPERATIONS or _is_layer(equation)):
            continue
        if not in_network:
            return f"{name} (exact in its place: a network, or the log scale of Logistic)"
        advice = _IN_ITS_PLACE.get(name, _ACTIVATIONS)
        return f"{name} in the layer {path.rpartition('/')[2]} (exact in its place: {advice})"
    return ""


def is_smooth(equations: Sequence[Any]) -> bool:
    """Whether any of its operations needs the model's curves."""
    return any(eq.primitive.name in smooth.OPERATIONS for eq, _ in _operations(equations))


def _correlate(x: np.ndarray, kernel: np.ndarray, options: dict[str, Any]) -> np.ndarray:
    """`lax.conv_general_dilated` on integers, whose sums float64 holds exactly."""
    down, across = options["lhs_dilation"]
    sides = (x.shape[1] - 1) * down + 1, (x.shape[2] - 1) * across + 1
    spread = np.zeros((len(x), *sides, x.shape[3]))
    spread[:, ::down, ::across] = x
    padding = np.array([(0, 0), *options["padding"], (0, 0)])
    padded = np.pad(spread, padding.clip(0))
    cuts = zip((-padding).clip(0), padded.shape, strict=True)
    padded = padded[tuple(slice(first, size - last) for (first, last), size in cuts)]
    gaps, strides = options["rhs_dilation"], options["window_strides"]
    reach = [(taps - 1) * gap + 1 for taps, gap in zip(kernel.shape, gaps, strict=False)]
    windows = np.lib.stride_tricks.sliding_window_view(padded, reach, (1, 2))
    windows = windows[:, :: strides[0], :: strides[1], :, :: gaps[0], :: gaps[1]]
    taps = np.ndindex(kernel.shape[:2])
    return functools.reduce(
        np.add, (np.tensordot(windows[..., i, j], kernel[i, j], 1) for i, j in taps)
    )


def _layer(x: np.ndarray, kernel: np.ndarray, options: dict[str, Any]) -> np.ndarray:
    whole, shift = exact.whole_weights(np.float32(kernel).reshape(-1, *kernel.shape[-2:]))
    exact.check_sums(whole)
    x, weights = fixed_point.integers(x), whole.reshape(kernel.shape).astype(np.float64)
    sums = x @ weights if kernel.ndim == 2 else _correlate(x, weights, options)
    return np.ldexp(sums / ONE, -shift)


def _run(program: Any, curves: Mapping[str, np.ndarray], *arguments: Any) -> list[Any]:
    jaxpr = getattr(program, "jaxpr", program)
    known = dict(zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True))
    known |= zip(jaxpr.invars, arguments, strict=True)

    def read(v: Any) -> np.ndarray:
        return np.asarray(v.val if hasattr(v, "val") else known[v], v.aval.dtype)

    for equation in jaxpr.eqns:
        primitive, inputs = equation.primitive, [read(v) for v in equation.invars]
        if (callee := _callee(equation)) is not None:
            results = _run(callee, curves, *inputs)
        elif primitive.name in _ARITHMETIC:
            results = [_ARITHMETIC[primitive.name](*inputs)]
        elif primitive.name in smooth.OPERATIONS:
            results = [smooth.apply(primitive.name, curves, inputs, equation.params.get("y", 0))]
        elif primitive.name in _MOVES:
            results = jax.tree.leaves(primitive.bind(*inputs, **equation.params))
        elif _is_layer(equation):
            results = [_layer(inputs[0], inputs[1], equation.params)]
        else:
            raise LicError(
                f"at this size, an entropy network has {primitive.name}, which is inexact"
            )
        known |= zip(equation.outvars, results, strict=True)
    return [read(v) for v in jaxpr.outvars]


def trace(module: nn.Module, params: Any, x: Any) -> Any:
    with convolve.plain():
        return jax.make_jaxpr(lambda p, v: module.apply({"params": p}, v))(params, x)


class ModuleNetwork:
    """Called like an `ExactNetwork`."""

    def __init__(
        self, module: nn.Module, params: Any, curves: Mapping[str, np.ndarray], is_exact: bool
    ):
        self._module, self._params, self._curves, self._exact = module, params, curves, is_exact

    @functools.cached_property
    def _compiled(self) -> Callable[[np.ndarray], Array]:
        def apply(params: Any, x: Array) -> Any:
            with jax.default_matmul_precision("highest"):
                return self._module.apply({"params": params}, x)

        return functools.partial(jax.jit(apply), jax.device_put(self._params))

    def __call__(self, *inputs: np.ndarray) -> np.ndarray:
        x = np.concatenate(inputs, axis=-1, dtype=np.float32)
        if self._exact:
            program = trace(self._module, self._params, x)
            (out,) = _run(program, self._curves, *jax.tree.leaves(self._params), x)
        else:
            out = np.asarray(self._compiled(x))
        if not np.isfinite(out).all():
            raise LicError("an entropy network gives non-finite values on these latents")
        return (fixed_point.integers(out) / ONE).astype(np.float32)
