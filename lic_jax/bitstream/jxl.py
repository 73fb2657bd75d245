"""JPEG XL through imagecodecs."""

from __future__ import annotations

from types import ModuleType

import numpy as np

from lic_jax.errors import LicError


def library() -> ModuleType:
    """The binding of libjxl."""
    import imagecodecs  # On first use, since it slows the start of every command.

    return imagecodecs


def encode(pixels: np.ndarray, **options: float) -> bytes:
    """A bare codestream of uint8 [H, W] or [H, W, 3], with the options of `jpegxl_encode`."""
    encode = library().jpegxl_encode
    return bytes(encode(np.ascontiguousarray(pixels), usecontainer=False, numthreads=1, **options))


def decode(data: bytes, *shape: int) -> np.ndarray:
    """Decodes into a buffer of the expected shape, so that a false header allocates nothing."""
    decode = library().jpegxl_decode
    try:
        return decode(data, numthreads=1, out=np.zeros(shape, np.uint8))
    except (RuntimeError, ValueError, TypeError):
        raise LicError("the file is damaged: its JPEG XL layer does not decode") from None
