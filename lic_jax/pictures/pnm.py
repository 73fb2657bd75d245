"""PBM, PGM, PPM, PAM and PFM. Pillow cuts their colour to 8 bits, and lacks PAM."""

from __future__ import annotations

import math
import re

import numpy as np

from lic_jax.errors import LicError
from lic_jax.pictures.picture import check_size
from lic_jax.pictures.stored import FRAMES, TRUNCATED, Stored, rescale

_COMMENT = rb"#[^\r\n]*+"
_FIELD = rb"(?:\s|" + _COMMENT + rb")++([-+.\deE]++)"
_HEADER_END = rb"(?:" + _COMMENT + rb")?\s"


def _header(data: bytes) -> tuple[tuple[int, int, int], float, int]:
    """The shape, the largest value (for floats, a scale), and where the samples start."""
    kind = data[1:2]
    try:
        if kind == b"7":
            end = data.index(b"ENDHDR\n") + 7
            fields = dict(re.findall(rb"^\s*([A-Z]+)[ \t]+(\S+)", data[:end], re.M))
            if fields.get(b"TUPLTYPE", b"").startswith(b"CMYK") or int(fields[b"DEPTH"]) > 4:
                raise LicError("only grey and RGB are supported in PAM files")
            width, height, largest = fields[b"WIDTH"], fields[b"HEIGHT"], fields[b"MAXVAL"]
            return (int(height), int(width), int(fields[b"DEPTH"])), int(largest), end
        if match := re.match(b"P." + _FIELD * (2 if kind in b"14" else 3) + _HEADER_END, data):
            width, height, largest = (*match.groups(), b"1")[:3]
            return (
                (int(height), int(width), 3 if kind in b"36F" else 1),
                float(largest),
                match.end(),
            )
    except (KeyError, ValueError):
        pass
    raise LicError("its header is damaged")


def _binary(body: memoryview, dtype: str, shape: tuple[int, ...]) -> np.ndarray:
    if len(body) < math.prod(shape) * np.dtype(dtype).itemsize:
        raise LicError(TRUNCATED)
    return np.frombuffer(body, dtype, math.prod(shape)).reshape(shape)


def _plain(body: memoryview, bilevel: bool, shape: tuple[int, ...]) -> np.ndarray:
    text = re.sub(_COMMENT, b"", body)
    words = re.findall(rb"\S", text) if bilevel else text.split()
    if len(words) < math.prod(shape):
        raise LicError(TRUNCATED)
    return np.fromiter(map(int, words), np.int64, math.prod(shape)).reshape(shape)


def read(data: bytes, max_pixels: int | None) -> Stored:
    kind, (shape, largest, start) = data[1:2], _header(data)
    (height, width, _), body = shape, memoryview(data)[start:]
    if min(shape) < 1:
        raise LicError("it has no pixels")
    check_size(height, width, max_pixels)
    if kind in b"fF":
        return Stored(_binary(body, "<f4" if largest < 0 else ">f4", shape)[::-1])
    if not 1 <= largest <= 65535:
        raise LicError(f"its largest value is {largest:g}, not from 1 to 65535")
    if kind in b"123":
        size = next((m.start() for m in re.finditer(rb"\nP[1-7]\s", body)), len(body))
        samples = _plain(body[:size], kind == b"1", shape)
    elif kind == b"4":
        packed = _binary(body, "u1", (height, -(-width // 8)))
        samples, size = np.unpackbits(packed, axis=1, count=width), packed.nbytes
    else:
        samples = _binary(body, "u1" if largest < 256 else ">u2", shape)
        size = samples.nbytes
    if samples.min() < 0 or samples.max() > largest:
        raise LicError(f"it has samples outside the 0..{largest:g} of its header")
    more = re.match(rb"\s*P[1-7]\s", body[size:])
    lost = (FRAMES,) if more else ()
    return Stored(rescale(1 - samples if kind in b"14" else samples, int(largest)), lost=lost)


def write(samples: np.ndarray) -> bytes:
    height, width, channels = np.atleast_3d(samples).shape
    header = f"P{6 if channels == 3 else 5}\n{width} {height}\n{np.iinfo(samples.dtype).max}\n"
    return header.encode() + samples.astype(samples.dtype.newbyteorder(">")).tobytes()
