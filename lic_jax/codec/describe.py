"""Facts about a method, a model or a .lic file."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import jax

from lic_jax import methods
from lic_jax.bitstream import container, side_parts
from lic_jax.codec import lossless_form
from lic_jax.codec.codec import Codec
from lic_jax.methods.base import Method
from lic_jax.methods.experiment import Experiment, param_shapes
from lic_jax.runtime.model import ExportedModel

Facts = dict[str, Any]  # As `lic-jax info` prints them, in that order.


def cost(module: Method) -> Facts:
    """Parameters, and thousands of multiply-accumulates per pixel in each direction."""
    macs = methods.coder_class(methods.name_of(type(module))).macs(module)
    return {
        "parameters": sum(leaf.size for leaf in jax.tree.leaves(param_shapes(module))),
        "kmacs_encode": round(macs.encode / 1000, 2),
        "kmacs_decode": round(macs.decode / 1000, 2),
        **_portability(module.portable),
    }


def _portability(portable: bool) -> Facts:
    return {"portable": True} if portable else {"portable": False, "warning": methods.MACHINE_BOUND}


def experiment(chosen: Experiment) -> Facts:
    """A method at one size, before any training."""
    values = chosen.to_dict()
    settings = {name: values.pop(name) for name in ("config", "recipe")}
    return {**values, **cost(chosen.model()), **settings}


def model(exported: ExportedModel) -> Facts:
    """An exported model."""
    return {
        "method": exported.method,
        "format": exported.version,
        "fingerprint": exported.fingerprint.hex(),
        "lmbda": exported.lmbda,
        "step": exported.step,
        **cost(exported.module),
        "config": exported.module.config.to_dict(),
    }


def file(data: bytes, codec: Codec | None) -> Facts:
    """A .lic file. With its codec, this also decodes the latents and names the streams."""
    header = container.unpack(data)
    names: Iterable[str] = map(str, range(len(header.streams)))
    coding: Facts
    if header.lossless:
        coding, names = {"form": "lossless", "codec": lossless_form.codec_of(header)}, ["pixels"]
    else:
        method = codec.exported.method if codec else methods.by_number(header.method)
        height, width = container.TILES[header.tile]
        coding = {
            "form": "learned",
            "method": method,
            **_portability(methods.is_portable(header.method)),
            "fingerprint": header.fingerprint.hex(),
            "tile": f"{width}x{height}" if methods.coder_class(method).uses_tiles else None,
            "setting": header.setting,
        }
        names = codec.read_streams(data).streams if codec else names
    streams = dict(zip(names, map(len, header.streams), strict=True))
    parts = {"alpha": header.alpha, "icc": header.icc, "tags": header.tags}
    streams |= {name: len(part) for name, part in parts.items() if part}
    return {
        **coding,
        "format": data[len(container.MAGIC)],
        "width": header.width,
        "height": header.height,
        "channels": ("grey", "grey+alpha", "RGB", "RGBA")[header.channels - 1],
        "metadata": ", ".join(side_parts.unpack_metadata(header).names) or None,
        "bytes": len(data),
        "bpp": 8 * len(data) / (header.width * header.height),
        "streams": {"header": len(data) - sum(streams.values()), **streams},
    }
