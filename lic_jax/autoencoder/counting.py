"""Counts an autoencoder's multiply-accumulates, by tracing it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import flax.linen as nn
import jax
import numpy as np

from lic_jax.bitstream.model_format import Params
from lic_jax.entropy.networks import Layers, is_layers
from lic_jax.entropy.payload import Latents
from lic_jax.entropy.streams import blank, blanks
from lic_jax.methods.autoencoder import Autoencoder
from lic_jax.methods.coded import EntropyCoded, survey_of
from lic_jax.methods.experiment import param_shapes
from lic_jax.nn import convolve
from lic_jax.nn.survey import ENCODER_ONLY
from lic_jax.runtime.coder import Macs

# JAX's traced program, and one of its operations. Their classes move between its versions.
Jaxpr = Any
JaxprEqn = Any

_SIDE = 256


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """All of a program's operations, each convolution in its plain form."""
    for equation in jaxpr.eqns:
        yield equation
        # The last branch of a choice by platform is the default one.
        for inner in (*equation.params.values(), *equation.params.get("branches", ())[-1:]):
            if hasattr(inner := getattr(inner, "jaxpr", inner), "eqns"):
                yield from equations(inner)


def count_macs(jaxpr: Jaxpr) -> int:
    """The multiply-accumulates of a program's convolutions and matrix products."""
    total = 0
    for equation in equations(jaxpr):
        name, shapes = equation.primitive.name, [v.aval.shape for v in equation.invars]
        if name == "conv_general_dilated":
            outputs = shapes[1][equation.params["dimension_numbers"].rhs_spec[0]]
            total += equation.outvars[0].aval.size * math.prod(shapes[1]) // outputs
        elif name == "dot_general":
            summed = equation.params["dimension_numbers"][0][0]
            total += equation.outvars[0].aval.size * math.prod(shapes[0][axis] for axis in summed)
    return total


def _macs(module: nn.Module, params: Params, like: Latents, method: str = "__call__") -> int:
    x = jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape, np.float32), like)
    trace = jax.make_jaxpr(lambda p, x: module.apply({"params": p}, x, method=method))
    with convolve.plain():
        return count_macs(trace(params, x).jaxpr)


def _layers_macs(layers: Layers, params: Params, positions: float) -> float:
    """Masked taps cost nothing."""
    total = 0.0
    for index, layer in enumerate(layers):
        positions /= 4 if layer.kind == "down" else 1
        used = (layer.size**2 // 2) / layer.size**2 if layer.kind == "masked" else 1
        total += used * params[f"layer_{index}"]["kernel"].size * positions
        positions *= 4 if layer.kind in ("subpixel", "transposed") else 1
    return total


def _entropy_macs(module: EntropyCoded) -> Iterator[tuple[str, float]]:
    """Per pixel, for each use of a network."""
    params, networks = param_shapes(module).get("entropy", {}), module.schedule.networks()
    for name, shape, where in survey_of(module).calls:
        if is_layers(network := networks[name]):
            count = _layers_macs(network, params[name], shape[1] * shape[2] * len(where) / 4)
        else:
            count = _macs(network, params.get(name, {}), blank(shape))
        yield name, count / module.multiple**2


def transform_macs(module: Autoencoder) -> Macs:
    """The encoder and the decoder alone."""
    params, size = param_shapes(module), module.padded((_SIDE, _SIDE))
    encode = _macs(module, params, blank((1, *size, 3)), "analyze")
    decode = _macs(module, params, blanks(module.latent_shapes(size)), "synthesize")
    return Macs(encode / math.prod(size), decode / math.prod(size))


def macs(module: Autoencoder) -> Macs:
    """All networks that writing and reading a file run."""
    encode, decode = transform_macs(module)
    if module.encoder_synthesizes:
        encode += decode
    if isinstance(module, EntropyCoded):
        for name, count in _entropy_macs(module):
            encode += count
            decode += 0 if name == ENCODER_ONLY else count
    return Macs(encode, decode)
