"""Finds damage in a file's streams before its picture has been decoded.

A flat picture takes about ten bytes for a million pixels, nearly all of them zeros. So a few
kilobytes of zeros last for the largest picture, and would fail only at its checksum.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from lic_jax.bitstream.range_coder import SLACK_BYTES, RanOut
from lic_jax.errors import LicError
from lic_jax.pyramid.integer.stream import TOO_SHORT, Stream

_LEAST_BITS = math.log2(65536 / 65535)  # Of a point, at the highest probability that there is.
_BYTES_PER_POINT = 2
# CRC-32 keeps a polynomial's constant term in the highest bit.
_POLYNOMIAL, _ONE, _ALL_BITS = 0xEDB88320, 1 << 31, 0xFFFFFFFF


def check_rest(streams: Sequence[Stream], points: int, crc: int, expected_crc: int) -> None:
    """Refuses streams that cannot give so many more points, and take `crc` to `expected_crc`."""
    if points * _LEAST_BITS > 8 * sum(stream.bytes_left + SLACK_BYTES for stream in streams):
        raise RanOut(TOO_SHORT)
    only_zeros = all(stream.gives_only_zeros for stream in streams)
    if only_zeros and crc_after_zeros(crc, _BYTES_PER_POINT * points) != expected_crc:
        raise LicError(
            "the file is damaged: its streams end in zeros, and their checksum does not match"
        )


def crc_after_zeros(crc: int, count: int) -> int:
    """zlib.crc32(bytes(count), crc), in logarithmic time: each zero byte multiplies by x^8."""
    remainder, factor = crc ^ _ALL_BITS, _ONE >> 8
    while count:
        if count & 1:
            remainder = _multiply(remainder, factor)
        factor, count = _multiply(factor, factor), count >> 1
    return remainder ^ _ALL_BITS


def _multiply(a: int, b: int) -> int:
    """Of two polynomials, modulo that of CRC-32."""
    product = 0
    for power in range(32):
        if a & (_ONE >> power):
            product ^= b
        b = (b >> 1) ^ (_POLYNOMIAL if b & 1 else 0)
    return product
