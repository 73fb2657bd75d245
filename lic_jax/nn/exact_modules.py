"""Runs Flax modules as entropy networks: with the same result on every machine, where they can.

A module's traced program is run one operation at a time. Convolutions and dense layers are done in
fixed point, as a `Layer` is. Sums, products and comparisons of two floats have one right answer,
which every machine gives, and smooth activations come from the model's curves. Any other operation
makes the whole module run in float.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, cast

import flax.linen as nn
import jax
import numpy as np
from jax import Array

from lic_jax.bitstream.model_format import Params
from lic_jax.entropy import exact, fixed_point, smooth
from lic_jax.entropy.tables import ONE
from lic_jax.errors import LicError
from lic_jax.nn import convolve

# JAX's own classes for these have moved between its releases.
Equation = Any  # One operation of a traced program: a `JaxprEqn`.
Program = Any  # A `Jaxpr`, or a `ClosedJaxpr` with its constants.
Options = Mapping[str, Any]  # An equation's `params`.

# JAX's primitives, by their names: those with one right answer, those that only move values, and
# those that call another program.
_ARITHMETIC: dict[str, np.ufunc] = {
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
_EXACT_SUBSTITUTES = {
    **dict.fromkeys(("reduce_sum", "rsqrt", "sqrt"), "a learned scale, with no normalisation"),
    **dict.fromkeys(("dot_general", "reduce_max"), "nn.Conv, gated by nn.sigmoid"),
    "conv_general_dilated": "nn.Conv in two dimensions, with no groups",
    "reduce_window_sum": "nn.Conv with strides",
}


def _jaxpr(program: Program) -> Program:
    """The program without its constants."""
    return getattr(program, "jaxpr", program)


def _callee(equation: Equation) -> Program:
    """The program that an equation calls, or None if it is no call."""
    if equation.primitive.name not in _CALLS:
        return None
    return next(v for k, v in equation.params.items() if k in ("jaxpr", "call_jaxpr", "fun_jaxpr"))


def _is_layer(equation: Equation) -> bool:
    """Whether an equation is a convolution or a dense layer that `_layer` can run."""
    name, options = equation.primitive.name, equation.params
    if name == "conv_general_dilated":
        groups = options["feature_group_count"] * options["batch_group_count"]
        return groups == 1 and tuple(options["dimension_numbers"]) == _CHANNELS_LAST
    if name == "dot_general":
        ranks = [len(v.aval.shape) for v in equation.invars]
        return ranks[1] == 2 and options["dimension_numbers"] == (((ranks[0] - 1,), (0,)), ((), ()))
    return False


def _operations(equations: Sequence[Equation], outer: str = "") -> Iterator[tuple[Equation, str]]:
    """Each equation, with the path of the Flax module that it is in."""
    for equation in equations:
        path = "/".join(filter(None, (outer, str(equation.source_info.name_stack))))
        if (callee := _callee(equation)) is None:
            yield equation, path
        else:
            yield from _operations(_jaxpr(callee).eqns, path)


def obstacle(equations: Sequence[Equation], in_network: bool = True) -> str:
    """Describes the first operation that machines can do differently, or is "" if there is none.

    Outside a network, in a schedule's own code, layers and smooth functions count as such.
    """
    for equation, path in _operations(equations):
        name = equation.primitive.name
        if name in _ARITHMETIC or name in _MOVES:
            continue
        if in_network and (name in smooth.OPERATIONS or _is_layer(equation)):
            continue
        if not in_network:
            return f"{name} (exact in its place: a network, or the log scale of Logistic)"
        advice = _EXACT_SUBSTITUTES.get(name, _ACTIVATIONS)
        return f"{name} in the layer {path.rpartition('/')[2]} (exact in its place: {advice})"
    return ""


def is_smooth(equations: Sequence[Equation]) -> bool:
    """Whether any of its operations needs the model's curves."""
    return any(eq.primitive.name in smooth.OPERATIONS for eq, _ in _operations(equations))


def _correlate(x: np.ndarray, kernel: np.ndarray, options: Options) -> np.ndarray:
    """`lax.conv_general_dilated` on integers, whose sums float64 holds exactly."""
    # Zeros go between the inputs of a transposed convolution.
    down, across = options["lhs_dilation"]
    sides = (x.shape[1] - 1) * down + 1, (x.shape[2] - 1) * across + 1
    spread = np.zeros((len(x), *sides, x.shape[3]))
    spread[:, ::down, ::across] = x
    # A negative padding crops.
    padding = np.array([(0, 0), *options["padding"], (0, 0)])
    padded = np.pad(spread, padding.clip(0))
    cuts = zip((-padding).clip(0), padded.shape, strict=True)
    padded = padded[tuple(slice(first, size - last) for (first, last), size in cuts)]
    # One product for each tap, on a view of what that tap meets.
    gaps, strides = options["rhs_dilation"], options["window_strides"]
    reach = [(taps - 1) * gap + 1 for taps, gap in zip(kernel.shape, gaps, strict=False)]
    windows = np.lib.stride_tricks.sliding_window_view(padded, reach, (1, 2))
    windows = windows[:, :: strides[0], :: strides[1], :, :: gaps[0], :: gaps[1]]
    taps = np.ndindex(kernel.shape[:2])
    return functools.reduce(
        np.add, (np.tensordot(windows[..., i, j], kernel[i, j], 1) for i, j in taps)
    )


def _layer(x: np.ndarray, kernel: np.ndarray, options: Options) -> np.ndarray:
    """A convolution or a dense layer in fixed point."""
    whole, shift = exact.whole_weights(np.float32(kernel).reshape(-1, *kernel.shape[-2:]))
    exact.check_sums(whole)
    x, weights = fixed_point.integers(x), whole.reshape(kernel.shape).astype(np.float64)
    sums = x @ weights if kernel.ndim == 2 else _correlate(x, weights, options)
    return np.ldexp(sums / ONE, -shift)


def _run(
    program: Program, curves: Mapping[str, np.ndarray], *arguments: np.ndarray
) -> list[np.ndarray]:
    """Interprets a traced program exactly, and returns its outputs."""
    jaxpr = _jaxpr(program)
    known = dict(zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True))
    known |= zip(jaxpr.invars, arguments, strict=True)

    def read(atoms: Sequence[Any]) -> list[np.ndarray]:
        """The values of the program's literals or variables."""
        return [np.asarray(v.val if hasattr(v, "val") else known[v], v.aval.dtype) for v in atoms]

    for equation in jaxpr.eqns:
        primitive, inputs = equation.primitive, read(equation.invars)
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
    return read(jaxpr.outvars)


def trace(module: nn.Module, params: Params, x: np.ndarray | jax.ShapeDtypeStruct) -> Program:
    """The module's program for inputs like x, with XLA's plain convolutions."""
    with convolve.plain():
        return jax.make_jaxpr(lambda p, v: module.apply({"params": p}, v))(params, x)


class ModuleNetwork:
    """A Flax module with its weights, called like an `ExactNetwork`.

    It is interpreted exactly if `is_exact`, and else compiled in float.
    """

    def __init__(
        self, module: nn.Module, params: Params, curves: Mapping[str, np.ndarray], is_exact: bool
    ):
        self._module, self._params, self._curves, self._exact = module, params, curves, is_exact

    @functools.cached_property
    def _compiled(self) -> Callable[[np.ndarray], Array]:
        def apply(params: Params, x: Array) -> Array:
            with jax.default_matmul_precision("highest"):
                return cast(Array, self._module.apply({"params": params}, x))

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
