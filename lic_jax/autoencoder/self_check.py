"""Holds a model's real file to what its module does in training, before the model is written."""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lic_jax.autoencoder.transforms import Transforms
from lic_jax.bitstream.container import TILES
from lic_jax.codec.model_file import Model
from lic_jax.entropy.payload import Latents, Payload, Source, each, parts
from lic_jax.errors import LicError
from lic_jax.methods.base import Method, Params
from lic_jax.methods.coded import EntropyCoded
from lic_jax.nn.rate import at_rate
from lic_jax.pyramid.integer.coder import PyramidCoder
from lic_jax.runtime import tiles

_SIZE = 127, 189  # Odd, smaller than a tile, and close to the border of its padding.
_SURPRISING = 14  # Bits. The tables do not follow a distribution that far into its tails.
# An untrained model has one scale everywhere, and the nearest table can be 6% off it.
_LEAST, _MOST, _SLACK_BITS = 0.75, 1.15, 128


def _picture() -> np.ndarray:
    """Waves, edges and grain."""
    random, (rows, columns) = np.random.default_rng(0), np.indices(_SIZE)[..., None]
    waves = 50 * np.sin(rows / (9, 11, 13) + columns / 17) + 40 * ((rows + columns) % 48 < 20)
    return (100 + waves + random.normal(0, 4, (*_SIZE, 1))).astype(np.uint8)


def _bit_range(terms: dict[str, dict[str, Array]]) -> tuple[Array, Array]:
    """What range coding can take for the values that the float model counted."""
    least = most = jnp.zeros(())
    for term in terms.values():
        bits = term["bits"]
        escape = 20 + 2 * jnp.log2(64 + jnp.abs(term["value"]))
        least += jnp.minimum(bits, _SURPRISING).sum()
        most += jnp.where(bits < _SURPRISING, bits, jnp.maximum(bits, escape)).sum()
    return least, most


@functools.partial(jax.jit, static_argnums=0)
def _in_training(
    module: Method, params: Params, x: Array, y: Latents, y_hat: Latents, position: Array
) -> Any:
    """`y` and `y_hat` are the file's: one latent rounded the other way must not matter."""
    apply: Any = functools.partial(module.apply, {"params": params})
    with jax.default_matmul_precision("highest"), at_rate(position):
        out = apply(x)
        found = {
            "y": out.y,
            "y_hat": out.y_hat,
            "x_hat": apply(y_hat, method="synthesize"),
            "bypass": jnp.abs(out.x_hat - apply(out.y_hat, method="synthesize")).max(),
        }
        if isinstance(module, EntropyCoded):
            estimate = apply(y, None, y_hat, method="estimate")
            found |= {"bits": estimate.total()[0], "range": _bit_range(estimate.terms)}
    return found


def _rms(a: Latents, b: Latents) -> float:
    pairs = zip(parts(a), parts(b), strict=True)
    return float(np.sqrt(np.mean(np.concatenate([np.ravel(u - v) for u, v in pairs]) ** 2)))


def _fault(model: Model, payload: Payload) -> str | None:
    module, networks, pixels = model.module, Transforms(model), _picture()
    setting = payload.settings[len(payload.settings) // 2]
    rate, tile = module.rate(setting), TILES[0]
    contrast = rate.contrast
    synthesize = functools.partial(networks.synthesize, size=_SIZE, tile=tile, rate=rate)
    y = y_hat = each(np.asarray, module.latent(networks.analyze(pixels, tile, rate)))
    coded = isinstance(module, EntropyCoded)  # Another payload may need what is not installed.
    if coded:
        content = payload.encode(Source(y, pixels, synthesize), setting)
        y_hat, streams = content.y_hat, content.streams
        if payload.decode(list(streams.values()), setting, _SIZE).crc != content.crc:
            return "its file does not decode: a context sees latents that are not yet coded"
    decoded = payload.pixels(content, synthesize) if coded else synthesize(y_hat)

    x = tiles.pad_to(pixels[None], module.padded(_SIZE), "edge") / np.float32(255)
    trained = jax.device_get(
        _in_training(module, model.params, 0.5 + (x - 0.5) * contrast, y, y_hat, rate.position)
    )
    expected = 255 * (0.5 + (trained["x_hat"][0, : _SIZE[0], : _SIZE[1]] - 0.5) / contrast).clip(
        0, 1
    )
    levels = float(np.abs(expected - decoded).max())
    cause = (
        "a layer sees past the picture's border, so remove fixed_tiles or use those of lic_jax.nn"
        if module.fixed_tiles
        else "__call__ or the payload does what analyze and synthesize do not"
    )
    if not _rms(y, trained["y"]) <= 1e-3 * (1 + _rms(y, each(np.zeros_like, y))):
        return f"its file's latents differ from those of apply: {cause}"
    if not levels <= 1.5:
        return f"its file's pixels differ from those of apply by {levels:.0f} levels: {cause}"
    if trained["bypass"] > 1 / 255:
        return "apply gives other pixels than synthesize, which is all that a decoder runs"
    if not coded:
        return None
    fixed_point = "an entropy network leaves the range of ±4096, or differs in coding"
    if not _rms(y_hat, y) <= 1.5 * _rms(trained["y_hat"], y) + 0.1:
        return f"its file's latents are quantized otherwise than in apply: {fixed_point}"
    bits, (least, most) = 8 * sum(map(len, streams.values())), trained["range"]
    flags = 8 * len(streams.get("flags", b""))
    if not _LEAST * least - _SLACK_BITS <= bits - flags <= _MOST * most + _SLACK_BITS:
        return (
            f"its file takes {bits // 8} bytes where training estimates {trained['bits'] / 8:.0f}: "
            f"a distribution's tables do not fit its likelihood, or {fixed_point}"
        )
    return None


def _pyramid_fault(model: Model, coder: PyramidCoder) -> str | None:
    """Its whole decoder runs in integers, which have a limited range."""
    pixels, setting = _picture(), coder.settings[len(coder.settings) // 2]
    content = coder.encode_pixels(pixels, setting)
    if coder.decode(list(content.streams.values()), setting, _SIZE).crc != content.crc:
        return "its file does not decode"
    with jax.default_matmul_precision("highest"):
        decoded = jax.jit(functools.partial(model.module.apply, method="decoded"))
        x_hat, bits = jax.device_get(decoded({"params": model.params}, content.y_hat))
    expected = 0.5 + (x_hat[0, : _SIZE[0], : _SIZE[1]] - 0.5) / model.module.rate(setting).contrast
    levels = np.abs(255 * expected.clip(0, 1) - coder.pixels(content, np.asarray)).max()
    spent = expected_bits = 0.0
    for real, planes in zip(coder.bits_by_level(content)[:-1], bits, strict=True):
        plain = planes.max((0, 1)) < _SURPRISING
        spent, expected_bits = spent + real[plain].sum(), expected_bits + planes[..., plain].sum()
    if not (levels <= 1.5 and abs(spent - expected_bits) <= 0.02 * expected_bits + _SLACK_BITS):
        return (
            f"its file differs from apply by {levels:.0f} levels and {spent - expected_bits:.0f} "
            "bits: a network leaves the range of ±128"
        )
    return None


def check(model: Model) -> None:
    payload = model.module.payload(model.params, model.tables, "builtin")
    if isinstance(payload, PyramidCoder):
        fault = _pyramid_fault(model, payload)
    else:
        fault = _fault(model, payload)
    if fault:
        raise LicError(
            f"{model.method} fails its check on a {_SIZE[1]}x{_SIZE[0]} picture: {fault}"
        )
