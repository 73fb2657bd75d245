"""What a .lic file keeps exactly: the alpha plane and the ICC profile."""

from __future__ import annotations

import zlib

import numpy as np

from lic_jax.errors import LicError

MAX_ICC_BYTES = 1 << 24


def _inflate(data: bytes, limit: int, what: str) -> bytes:
    stream = zlib.decompressobj()
    try:
        plain = stream.decompress(data, limit + 1)
    except zlib.error:
        plain = b""
    if not stream.eof or len(plain) > limit:
        raise LicError(f"the file is damaged: its {what} does not decode")
    return plain


def pack_icc(profile: bytes) -> bytes:
    if len(profile) > MAX_ICC_BYTES:
        raise LicError(f"the ICC profile is over the limit of {MAX_ICC_BYTES:,} bytes")
    return zlib.compress(profile, 9) if profile else b""


def unpack_icc(data: bytes) -> bytes:
    return _inflate(data, MAX_ICC_BYTES, "ICC profile") if data else b""


def pack_alpha(plane: np.ndarray) -> bytes:
    """Deflates each row's difference from the row above, modulo 256."""
    return zlib.compress(np.diff(plane, axis=0, prepend=np.uint8(0)).tobytes())


def unpack_alpha(data: bytes, height: int, width: int) -> np.ndarray:
    plain = _inflate(data, height * width, "alpha")
    if len(plain) != height * width:
        raise LicError("the file is damaged: its alpha has the wrong size")
    return np.frombuffer(plain, np.uint8).reshape(height, width).cumsum(axis=0, dtype=np.uint8)
