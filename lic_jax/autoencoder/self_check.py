"""Holds an autoencoder's real file to what its module does in training."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lic_jax.autoencoder.transforms import Transforms
from lic_jax.bitstream.container import TILES
from lic_jax.bitstream.model_format import Params
from lic_jax.entropy.payload import Analysis, CodedLatents, Latents, Payload, each, parts
from lic_jax.methods.autoencoder import Autoencoder
from lic_jax.methods.base import Output
from lic_jax.methods.coded import EntropyCoded
from lic_jax.nn.estimate import Estimate
from lic_jax.nn.rate import at_rate
from lic_jax.runtime import tiles

_SURPRISING = 14  # Bits. The tables do not follow a distribution that far into its tails.
# An untrained model has one scale everywhere, and the nearest table can be 6% off it.
_LEAST, _MOST, _SLACK_BITS = 0.75, 1.15, 128
_FIXED_POINT = "an entropy network leaves the range of ±4096, or differs in coding"


class _Bits(NamedTuple):
    """The float model's count for some latents, and what range coding can take for them."""

    estimated: Array
    least: Array
    most: Array


class _Trained(NamedTuple):
    """What the module does in training."""

    y: Latents
    y_hat: Latents
    x_hat: Array  # Synthesized from the file's latents.
    bypass: Array  # How far `apply` departs from `synthesize` of its own latents.
    bits: _Bits | None


def _bits(estimate: Estimate) -> _Bits:
    least = most = jnp.zeros(())
    for term in estimate.terms.values():
        bits = term["bits"]
        escape = 20 + 2 * jnp.log2(64 + jnp.abs(term["value"]))
        least += jnp.minimum(bits, _SURPRISING).sum()
        most += jnp.where(bits < _SURPRISING, bits, jnp.maximum(bits, escape)).sum()
    return _Bits(estimate.total()[0], least, most)


@functools.partial(jax.jit, static_argnums=0)
def _in_training(
    module: Autoencoder, params: Params, x: Array, y: Latents, y_hat: Latents, position: Array
) -> _Trained:
    """`y` and `y_hat` are the file's: one latent rounded the other way must not matter."""
    model = module.bind({"params": params})
    with jax.default_matmul_precision("highest"), at_rate(position):
        out: Output = model(x)
        x_hat = model.synthesize(y_hat)
        bypass = jnp.abs(out.x_hat - model.synthesize(out.y_hat)).max()
        bits = _bits(model.estimate(y, None, y_hat)) if isinstance(model, EntropyCoded) else None
    return _Trained(out.y, out.y_hat, x_hat, bypass, bits)


def _rms(a: Latents, b: Latents) -> float:
    differences = [np.ravel(u - v) for u, v in zip(parts(a), parts(b), strict=True)]
    return float(np.sqrt(np.mean(np.concatenate(differences) ** 2)))


def _network_fault(module: Autoencoder, trained: _Trained, y: Latents, levels: float) -> str | None:
    """`levels` is the largest difference between the file's pixels and training's."""
    cause = "__call__ or the payload does what analyze and synthesize do not"
    if module.fixed_tiles:
        cause = (
            "a layer sees past the picture's border, "
            "so remove fixed_tiles or use those of lic_jax.nn"
        )
    # Each comparison is written so that NaN fails it.
    if not _rms(y, trained.y) <= 1e-3 * (1 + _rms(y, each(np.zeros_like, y))):
        return f"its file's latents differ from those of apply: {cause}"
    if not levels <= 1.5:
        return f"its file's pixels differ from those of apply by {levels:.0f} levels: {cause}"
    if trained.bypass > 1 / 255:
        return "apply gives other pixels than synthesize, which is all that a decoder runs"
    return None


def _coding_fault(trained: _Trained, y: Latents, content: CodedLatents) -> str | None:
    assert trained.bits is not None
    if not _rms(content.y_hat, y) <= 1.5 * _rms(trained.y_hat, y) + 0.1:
        return f"its file's latents are quantized otherwise than in apply: {_FIXED_POINT}"
    size = sum(map(len, content.streams.values()))
    range_coded = 8 * (size - len(content.streams.get("flags", b"")))
    estimated, least, most = trained.bits
    if not _LEAST * least - _SLACK_BITS <= range_coded <= _MOST * most + _SLACK_BITS:
        return (
            f"its file takes {size} bytes where training estimates {estimated / 8:.0f}: "
            f"a distribution's tables do not fit its likelihood, or {_FIXED_POINT}"
        )
    return None


def fault(transforms: Transforms, payload: Payload, rgb: np.ndarray) -> str | None:
    """How the two differ on uint8 [H, W, 3], which must fit the smallest tile."""
    module, size = transforms.module, (rgb.shape[0], rgb.shape[1])
    setting = payload.settings[len(payload.settings) // 2]
    rate = module.rate(setting)
    synthesize = transforms.synthesizer(size, TILES[0], rate)
    y = each(np.asarray, module.latent(transforms.analyze(rgb, TILES[0], rate)))

    content = None
    if isinstance(module, EntropyCoded):  # Another payload may need what is not installed.
        content = payload.encode(Analysis(y, rgb, synthesize), setting)
        if payload.decode(list(content.streams.values()), setting, size).crc != content.crc:
            return "its file does not decode: a context sees latents that are not yet coded"
    y_hat = y if content is None else content.y_hat
    decoded = synthesize(y) if content is None else payload.pixels(content, synthesize)

    x = tiles.pad_to(rgb[None], module.padded(size), "edge") / np.float32(255)
    x = 0.5 + (x - 0.5) * rate.contrast
    trained = _in_training(module, transforms.model.params, x, y, y_hat, rate.position)
    trained = jax.device_get(trained)
    expected = 0.5 + (trained.x_hat[0, : size[0], : size[1]] - 0.5) / rate.contrast
    levels = float(np.abs(255 * expected.clip(0, 1) - decoded).max())
    if found := _network_fault(module, trained, y, levels):
        return found
    return None if content is None else _coding_fault(trained, y, content)
