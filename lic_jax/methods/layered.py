"""The payload of `resgdn`: a lossless base layer and a lossy residual layer."""

from __future__ import annotations

import itertools
import struct
import zlib
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from lic_jax.bitstream import hevc, jxl
from lic_jax.entropy.payload import Analysis, CodedLatents, Overflow, Payload, Size, Synthesize
from lic_jax.errors import LicError
from lic_jax.methods.autoencoder import Autoencoder
from lic_jax.nn.quantizers import affine_quantize

_LEVELS = np.dtype([("step", ">f4"), ("zero", "u1")])
_EXTREMES = struct.Struct(">hh")


class Layered(Payload):
    """The code map at B bits in lossless JPEG XL, then HEVC at a QP. A setting is 64 B + QP."""

    def __init__(self, method: Autoencoder):
        self._shapes = method.latent_shapes
        self._config = config = method.config
        points = list(zip(config.ladder_bits, config.ladder_qp, strict=True))
        # Between two operating points only the QP moves, so the rate rises in small steps.
        between = [
            (bits, qp)
            for (bits, first), (_, last) in itertools.pairwise(points)
            for qp in range(first - 1, last, -1)
        ]
        steps = sorted({*points, *between}, key=lambda p: (p[0], -p[1]))
        if not config.residual:
            steps = [(bits, 0) for bits in sorted(set(config.ladder_bits))]
        self.settings = [64 * bits + qp for bits, qp in steps]

    def encode(self, analysis: Analysis, setting: int) -> CodedLatents:
        y, size = analysis.y, (analysis.pixels.shape[0], analysis.pixels.shape[1])
        if not np.isfinite(y).all():
            raise LicError("the model gives non-finite latents: its training diverged")
        bits, qp = divmod(setting, 64)
        nearest = self._config.eval_rounding == "nearest"
        offset = 0.5 if nearest else np.random.default_rng(0).random(y.shape, np.float32)
        index, step, zero = affine_quantize(y, bits, offset)
        if bits < 8:  # With one zero point, JPEG XL can share its statistics among channels.
            index, zero = index - zero + zero.max(), np.full_like(zero, zero.max())
        levels = np.empty(y.shape[-1], _LEVELS)
        levels["step"], levels["zero"] = step.ravel(), zero.ravel()
        # Channels stacked into one grey image compress better than one image each.
        stack = np.moveaxis(index[0], -1, 0).reshape(-1, y.shape[2]).astype(np.uint8)
        streams = [levels.tobytes(), jxl.encode(stack, lossless=True, effort=9)]
        if self._config.residual:
            try:
                base = analysis.synthesize(self.decode(streams, setting, size).y_hat)
            except Overflow:
                if not y.any():
                    raise
                # IGDNs square what is large. Over an empty code, the residual takes the picture.
                return self.encode(analysis._replace(y=np.zeros_like(y)), setting)
            streams.append(_pack_residual(analysis.pixels.astype(np.int16) - base, qp))
        return self.decode(streams, setting, size)

    def pixels(self, content: CodedLatents, synthesize: Synthesize) -> np.ndarray:
        base = synthesize(content.y_hat)
        if content.residual is None:
            return base
        return (base + content.residual).clip(0, 255).astype(np.uint8)

    def decode(self, streams: Sequence[bytes], setting: int, size: Size) -> CodedLatents:
        ((_, height, width, channels),) = self._shapes(size)
        if len(streams) not in (2, 3) or len(streams[0]) != channels * _LEVELS.itemsize:
            raise LicError("the file is damaged: its layers do not fit the model")
        levels = np.frombuffer(streams[0], _LEVELS)
        stack = jxl.decode(streams[1], channels * height, width)
        index = np.moveaxis(stack.reshape(channels, 1, height, width), 0, -1).astype(np.float32)
        with np.errstate(over="ignore", invalid="ignore"):
            y_hat = np.ascontiguousarray((index - levels["zero"]) * levels["step"], np.float32)
        crc, residual = zlib.crc32(y_hat.data), None
        if len(streams) == 3:
            residual = _unpack_residual(streams[2], size)
            crc = zlib.crc32(residual.data, crc)
        named = dict(zip(("levels", "base", "residual"), streams, strict=False))
        return CodedLatents(y_hat, crc, named, residual=residual)


def measure(
    layers: Layered, code: Array, x: Array, base: Array, setting: Array
) -> tuple[Array, Array]:
    """Runs the real codecs from JAX: the decoded residual, and each layer's bits, [B, 2].

    `code` is not yet quantized, and `base` is its reconstruction of the images x.
    """

    def on_host(*arrays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        residuals, bits = [], []
        for y, pixels, decoded, chosen in zip(*map(np.asarray, arrays), strict=True):
            analysis = Analysis(y[None], pixels, lambda _, decoded=decoded: decoded)  # type: ignore[misc]
            content = layers.encode(analysis, int(chosen))
            sizes = [8 * len(stream) for stream in content.streams.values()]
            bits.append((sum(sizes[:2]), sum(sizes[2:])))
            residuals.append(0 * pixels if content.residual is None else content.residual)
        return np.array(residuals, np.float32), np.array(bits, np.float32)

    pixels, decoded = (jnp.round(255 * v.clip(0, 1)).astype(jnp.uint8) for v in (x, base))
    shapes = tuple(jax.ShapeDtypeStruct(shape, np.float32) for shape in (x.shape, (len(x), 2)))
    inputs = jax.lax.stop_gradient((code, pixels, decoded, setting))
    residual, bits = jax.pure_callback(on_host, shapes, *inputs, vmap_method="sequential")
    return residual, _without_gradient(bits, (code, base, setting))


@jax.custom_vjp
def _without_gradient(bits: Array, causes: tuple[Array, ...]) -> Array:
    """`bits`, whose gradient with respect to its causes is an error in place of zero."""
    return bits


def _refuse(_: None, gradient: Array | SymbolicZero) -> tuple[None, None]:
    if not isinstance(gradient, SymbolicZero):
        raise LicError("resgdn's rate has no gradient: JPEG XL and HEVC code its layers")
    return None, None


_without_gradient.defvjp(lambda bits, _: (bits.value, None), _refuse, symbolic_zeros=True)


def _pack_residual(residual: np.ndarray, qp: int) -> bytes:
    low, high = int(residual.min()), int(residual.max())
    if low == high:
        return _EXTREMES.pack(low, high)
    stretched = np.rint(255 * np.arange(high - low + 1) / (high - low)).astype(np.uint8)
    return _EXTREMES.pack(low, high) + hevc.encode(stretched[residual - low], qp)


def _unpack_residual(data: bytes, size: tuple[int, int]) -> np.ndarray:
    low, high = _EXTREMES.unpack_from(data) if len(data) >= _EXTREMES.size else (1, 0)
    if not -255 <= low <= high <= 255:
        raise LicError("the file is damaged: its residual has no valid range")
    if low == high:
        return np.full((*size, 3), low, np.int16)
    restored = np.rint(low + np.arange(256) * (high - low) / 255).astype(np.int16)
    return np.ascontiguousarray(restored[hevc.decode(data[_EXTREMES.size :], *size)])
