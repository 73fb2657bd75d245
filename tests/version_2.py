"""What the stored files of version 2 of the .lic format hold."""

import struct

import numpy as np

from lic_jax.pictures.picture import Metadata, Picture, Resolution
from support import FIXTURES

FOLDER = FIXTURES / "version_2"
EVERYTHING = Metadata(
    icc=b"a profile",
    colour={
        "gAMA": struct.pack(">I", 100_000),
        "cHRM": struct.pack(">8I", 31270, 32900, 68000, 32000, 26500, 69000, 15000, 6000),
        "sRGB": b"\1",
        "cICP": bytes([9, 16, 0, 1]),
        "mDCV": bytes(range(24)),
        "cLLI": struct.pack(">II", 10_000_000, 4_000_000),
    },
    resolution=Resolution(204, 98, True),
    exif=b"II*\0\x08\0\0\0\1\0\x0f\x01\2\0\4\0\0\0Cam\0\0\0\0\0",
    xmp=b"<x:xmpmeta/>",
)
_RAMP = np.arange(12 * 10 * 4).reshape(12, 10, 4)
_WIDE = np.arange(2 * 16_384).reshape(2, -1) // 999  # Too wide for WebP.
# Each picture, and whether its file is lossless.
PICTURES = {
    "learned": (Picture((_RAMP // 2).astype(np.uint8), EVERYTHING), False),
    "webp": (Picture((7 * _RAMP[..., :2]).astype(np.uint8), EVERYTHING), True),
    "png": (Picture(_WIDE.astype(np.uint8), Metadata(resolution=Resolution(2, 1, False))), True),
    "deep_png": (Picture.of((131 * _RAMP).astype(np.uint16), Metadata()), True),
}
