"""Facts about a method, a model or a .lic file."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

from lic_jax import methods
from lic_jax.bitstream import container, lossless
from lic_jax.bitstream.networks import Network
from lic_jax.codec import lossless_form, model_file
from lic_jax.codec.codec import Pipeline
from lic_jax.codec.model_file import Model
from lic_jax.methods.base import EntropyCoded, Method, Params
from lic_jax.methods.experiment import Experiment, param_shapes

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


def _network_macs(layers: Network, params: Params, scale: int) -> float:
    """Per pixel, for a network whose input is at 1/scale. Masked taps cost nothing."""
    total, per_pixel = 0.0, 1 / scale**2
    for index, layer in enumerate(layers):
        per_pixel /= 4 if layer.kind == "down" else 1
        used = (layer.size**2 // 2) / layer.size**2 if layer.kind == "masked" else 1
        total += used * params[f"layer_{index}"]["kernel"].size * per_pixel
        per_pixel *= 4 if layer.kind in ("subpixel", "transposed") else 1
    return total


def transform_macs(module: Method) -> tuple[float, float]:
    """Multiply-accumulates per pixel of the analysis and of the synthesis."""
    shapes = param_shapes(module)

    def macs(method: str, side: int, channels: int) -> float:
        x = jax.ShapeDtypeStruct((1, side, side, channels), np.float32)
        trace = jax.make_jaxpr(lambda p, x: module.apply({"params": p}, x, method=method))
        return count_macs(trace(shapes, x).jaxpr) / _SIDE**2

    latent = _SIDE // module.stride, module.latent_channels
    return macs("analyze", _SIDE, 3), macs("synthesize", *latent)


def cost(module: Method) -> dict[str, Any]:
    """Parameters, and thousands of multiply-accumulates per pixel in each direction."""
    shapes, (encode, decode) = param_shapes(module), transform_macs(module)
    if isinstance(module, EntropyCoded):
        for name, layers in module.schedule.networks().items():
            scale = module.stride * (4 if name == "hyper_synthesis" else 1)
            share = _network_macs(layers, shapes["entropy"][name], scale)
            encode, decode = encode + share, decode + share * (name != "hyper_analysis")
    elif module.config.residual:  # The encoder must decode its base layer to find the residual.
        encode += decode
    return {
        "parameters": sum(leaf.size for leaf in jax.tree.leaves(shapes)),
        "kmacs_encode": round(encode / 1000, 2),
        "kmacs_decode": round(decode / 1000, 2),
    }


def experiment(chosen: Experiment) -> dict[str, Any]:
    values = chosen.to_dict()
    settings = {name: values.pop(name) for name in ("config", "recipe")}
    return {**values, **cost(chosen.model()), **settings}


def model(loaded: Model) -> dict[str, Any]:
    return {
        "method": loaded.method,
        "format": model_file.FORMAT,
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
            "method": methods.by_number(header.method),
            "fingerprint": header.fingerprint.hex(),
            "tile": "{1}x{0}".format(*container.TILES[header.tile]),
            "setting": header.setting,
        }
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
