"""HEVC intra 4:4:4 through PyAV and x265: the maintained stand-in for BPG."""

from __future__ import annotations

from fractions import Fraction
from types import ModuleType

import numpy as np

from lic_jax.errors import LicError, reason, require

# Without ipratio=1, an intra frame gets a QP 3 lower. Without info=0, 2 kB of text come along.
PARAMETERS = "keyint=1:ipratio=1:info=0:log-level=none:pools=none:frame-threads=1"
_MIN_SIDE = 16
_BAND = 256  # Rows converted at a time, which bounds the memory for floats.


def library() -> ModuleType:
    """PyAV, or an error that names the extra which brings it."""
    return require("av", "codecs", "HEVC")


def _bytes(planes: list[np.ndarray], axis: int) -> np.ndarray:
    return np.rint(np.stack(planes, axis)).clip(0, 255).astype(np.uint8)


def _to_ycbcr(rgb: np.ndarray) -> np.ndarray:
    """Full-range BT.601, from [H, W, 3] to [3, H, W]."""
    r, g, b = np.moveaxis(rgb, -1, 0).astype(np.float64)
    y = 0.299 * r + 0.587 * g + 0.114 * b
    return _bytes([y, 128 + (b - y) / 1.772, 128 + (r - y) / 1.402], 0)


def _to_rgb(planes: np.ndarray) -> np.ndarray:
    y, cb, cr = planes.astype(np.float64)
    r, b = y + 1.402 * (cr - 128), y + 1.772 * (cb - 128)
    return _bytes([r, (y - 0.299 * r - 0.114 * b) / 0.587, b], -1)


def encode(rgb: np.ndarray, qp: int) -> bytes:
    """One intra frame of uint8 [H, W, 3], at the quantization parameter `qp`."""
    av = library()
    below, right = (max(_MIN_SIDE - side, 0) for side in rgb.shape[:2])
    rgb = np.pad(rgb, [(0, below), (0, right), (0, 0)], "edge")
    planes = np.concatenate([_to_ycbcr(rgb[i : i + _BAND]) for i in range(0, len(rgb), _BAND)], 1)
    try:
        codec = av.CodecContext.create("libx265", "w")
        codec.height, codec.width = rgb.shape[:2]
        codec.pix_fmt, codec.time_base = "yuv444p", Fraction(1, 25)
        codec.options = {"preset": "slow", "tune": "psnr", "x265-params": f"qp={qp}:{PARAMETERS}"}
        frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(planes), format="yuv444p")
        return b"".join(bytes(packet) for packet in [*codec.encode(frame), *codec.encode(None)])
    except (av.FFmpegError, ValueError) as error:
        raise LicError(
            f"HEVC cannot code {rgb.shape[1]}x{rgb.shape[0]} pixels: {reason(error)}"
        ) from None


def decode(data: bytes, height: int, width: int) -> np.ndarray:
    """uint8 [H, W, 3] from what `encode` wrote for a picture of this size."""
    av = library()
    padded = max(height, _MIN_SIDE), max(width, _MIN_SIDE)
    codec = av.CodecContext.create("hevc", "r")
    codec.options = {"max_pixels": str((padded[0] + 128) * (padded[1] + 128))}
    try:
        frames = [*codec.decode(av.Packet(data)), *codec.decode(None)]
    except av.FFmpegError:
        frames = []
    if [(f.height, f.width, f.format.name) for f in frames] != [(*padded, "yuv444p")]:
        raise LicError("the file is damaged: its HEVC layer does not decode")
    planes = frames[0].to_ndarray()[:, :height, :width]
    return np.concatenate([_to_rgb(planes[:, i : i + _BAND]) for i in range(0, height, _BAND)])
