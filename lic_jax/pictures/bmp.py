"""BMP. Pillow knows only a few masks of bits, and misreads some grey palettes."""

from __future__ import annotations

import io
import struct

import numpy as np

from lic_jax.errors import LicError
from lic_jax.pictures import picture, pil
from lic_jax.pictures.picture import Metadata
from lic_jax.pictures.stored import Stored

_PLAIN, _MASKS, _JPEG, _PNG, _MASKS_WITH_ALPHA = 0, 3, 4, 5, 6
_FILE_HEADER, _OS2_HEADER, _V5_HEADER = 14, 64, 124


def _rows(data: bytes, width: int, height: int, bits: int) -> np.ndarray:
    """The bytes of each row, from the top."""
    start, stride = int.from_bytes(data[10:14], "little"), -(-width * bits // 32) * 4
    if len(data) < start + stride * abs(height):
        raise LicError("it is truncated")
    rows = np.frombuffer(data, np.uint8, stride * abs(height), start).reshape(-1, stride)
    return rows[::-1] if height > 0 else rows


def _masked(words: np.ndarray, masks: tuple[int, ...]) -> np.ndarray:
    shifts = [max((mask & -mask).bit_length() - 1, 0) for mask in masks]
    tops = [max(mask >> shift, 1) for mask, shift in zip(masks, shifts, strict=True)]
    dtype = np.uint8 if max(tops) < 256 else np.uint16
    planes = (
        np.rint(((words & mask) >> shift) * (np.iinfo(dtype).max / top)).astype(dtype)
        for mask, shift, top in zip(masks, shifts, tops, strict=True)
    )
    return np.dstack(list(planes))


def _indexed(rows: np.ndarray, width: int, bits: int, palette: np.ndarray) -> np.ndarray:
    shifts = np.arange(8 - bits, -1, -bits, dtype=np.uint8)
    indices = ((rows[..., None] >> shifts) & (1 << bits) - 1).reshape(len(rows), -1)[:, :width]
    grey = (palette == palette[:, :1]).all()
    return (palette[:, 0] if grey else palette).take(indices, axis=0, mode="clip")


def _by_pillow(data: bytes, max_pixels: int | None) -> np.ndarray:
    from PIL.BmpImagePlugin import BmpImageFile

    return pil.decode(BmpImageFile(io.BytesIO(data)), max_pixels).samples


def read(data: bytes, max_pixels: int | None) -> Stored:
    if (header := data[_FILE_HEADER]) < 40:
        return Stored(_by_pillow(data, max_pixels))
    if len(data) < _FILE_HEADER + header:
        raise LicError("it is truncated")
    width, height, _, bits, coding, _, x, y, colours = struct.unpack_from("<iiHHIIiiI", data, 18)
    if width < 1 or not height:
        raise LicError("it has no pixels")
    picture.check_size(abs(height), width, max_pixels)
    if coding in (_JPEG, _PNG) and header != _OS2_HEADER:
        raise LicError("BMP with a JPEG or PNG inside is not supported")
    if coding in (_MASKS, _MASKS_WITH_ALPHA) and bits in (16, 32):
        has_alpha = (header >= 56 or coding == _MASKS_WITH_ALPHA) and any(data[66:70])
        masks = struct.unpack_from("<4I" if has_alpha else "<3I", data, 54)
        words = np.ascontiguousarray(_rows(data, width, height, bits)).view(f"<u{bits // 8}")
        # With no masks at all, the usual ones are meant.
        samples = _masked(words[:, :width], masks) if any(masks) else _by_pillow(data, max_pixels)
    elif coding == _PLAIN and bits in (1, 2, 4, 8):
        count = min(colours or 256, 1 << bits)
        table = np.frombuffer(data, np.uint8, 4 * count, _FILE_HEADER + header).reshape(-1, 4)
        samples = _indexed(_rows(data, width, height, bits), width, bits, table[:, 2::-1])
    else:
        samples = _by_pillow(data, max_pixels)
    icc = b""
    if header == _V5_HEADER and data[70:74] == b"DEBM":  # It embeds a profile.
        start, size = struct.unpack_from("<II", data, 126)
        icc = data[_FILE_HEADER + start :][:size]
    return Stored(samples, Metadata(icc, resolution=picture.resolution(x, y, 0.0254)))
