"""Facts about a method, a model or a .lic file."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import Any

import flax.linen as nn
import jax
import numpy as np

from lic_jax import methods
from lic_jax.bitstream import container, lossless, model_format
from lic_jax.codec import lossless_form
from lic_jax.codec.codec import Pipeline
from lic_jax.codec.model_file import Model
from lic_jax.entropy.networks import Layers, is_layers
from lic_jax.entropy.streams import blank, blanks
from lic_jax.methods.base import Method, Params
from lic_jax.methods.coded import EntropyCoded, survey_of
from lic_jax.methods.experiment import Experiment, param_shapes
from lic_jax.nn import convolve
from lic_jax.nn.survey import ENCODER_ONLY
from lic_jax.pyramid.integer import coder as pyramid
from lic_jax.pyramid.method import Pyramid

_SIDE = 256


def equations(jaxpr: Any) -> Iterator[Any]:
    """All of a program's operations, each convolution in its plain form."""
    for equation in jaxpr.eqns:
        yield equation
        # The last branch of a choice by platform is the default one.
        for inner in (*equation.params.values(), *equation.params.get("branches", ())[-1:]):
            if hasattr(inner := getattr(inner, "jaxpr", inner), "eqns"):
                yield from equations(inner)


def count_macs(jaxpr: Any) -> int:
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


def _macs(module: nn.Module, params: Params, like: Any, method: str = "__call__") -> int:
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


def transform_macs(module: Method) -> tuple[float, float]:
    """Multiply-accumulates per pixel of the analysis and of the synthesis."""
    params, size = param_shapes(module), module.padded((_SIDE, _SIDE))
    if isinstance(module, Pyramid):
        return module.macs(params)
    encode = _macs(module, params, blank((1, *size, 3)), "analyze")
    decode = _macs(module, params, blanks(module.latent_shapes(size)), "synthesize")
    return encode / math.prod(size), decode / math.prod(size)


def cost(module: Method) -> dict[str, Any]:
    """Parameters, and thousands of multiply-accumulates per pixel in each direction."""
    encode, decode = transform_macs(module)
    encode += decode if module.encoder_synthesizes else 0
    for name, share in _entropy_macs(module) if isinstance(module, EntropyCoded) else ():
        encode, decode = encode + share, decode + share * (name != ENCODER_ONLY)
    return {
        "parameters": sum(leaf.size for leaf in jax.tree.leaves(param_shapes(module))),
        "kmacs_encode": round(encode / 1000, 2),
        "kmacs_decode": round(decode / 1000, 2),
        **portability(module.portable),
    }


def portability(portable: bool) -> dict[str, Any]:
    return {"portable": portable, **({} if portable else {"warning": methods.MACHINE_BOUND})}


def experiment(chosen: Experiment) -> dict[str, Any]:
    values = chosen.to_dict()
    settings = {name: values.pop(name) for name in ("config", "recipe")}
    return {**values, **cost(chosen.model()), **settings}


def model(loaded: Model) -> dict[str, Any]:
    return {
        "method": loaded.method,
        "format": model_format.FORMAT,
        "fingerprint": loaded.digest[: container.FINGERPRINT_BYTES].hex(),
        "lmbda": loaded.lmbda,
        "step": loaded.step,
        **cost(loaded.module),
        "config": loaded.module.config.to_dict(),
    }


def file(data: bytes, pipeline: Pipeline | None) -> dict[str, Any]:
    """With the file's model, this also decodes the latents and names the streams."""
    header = container.unpack(data)
    names: Iterable[str] = map(str, range(len(header.payloads)))
    coding: dict[str, Any]
    if header.lossless:
        coding, names = {"form": "lossless", "codec": lossless_form.codec_of(header)}, ["pixels"]
    else:
        coding = {
            "form": "learned",
            "method": pipeline.model.method if pipeline else methods.by_number(header.method),
            **portability(methods.is_portable(header.method)),
            "fingerprint": header.fingerprint.hex(),
            "tile": "{1}x{0}".format(*container.TILES[header.tile]),
            "setting": header.setting,
        }
        if coding["method"] == pyramid.METHOD:
            coding["tile"] = None
        names = pipeline.content(pipeline.open(data)).streams if pipeline else names
    streams = dict(zip(names, map(len, header.payloads), strict=True))
    parts = {"alpha": header.alpha, "icc": header.icc, "tags": header.tags}
    streams |= {name: len(part) for name, part in parts.items() if part}
    return {
        **coding,
        "format": data[len(container.MAGIC)],
        "width": header.width,
        "height": header.height,
        "channels": ("grey", "grey+alpha", "RGB", "RGBA")[header.channels - 1],
        "metadata": ", ".join(lossless.unpack_metadata(header).names) or None,
        "bytes": len(data),
        "bpp": 8 * len(data) / (header.width * header.height),
        "streams": {"header": len(data) - sum(streams.values()), **streams},
    }
