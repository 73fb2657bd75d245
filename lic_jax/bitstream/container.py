"""The .lic file around a method's streams. docs/formats.md specifies it."""

from __future__ import annotations

import dataclasses
import zlib
from collections.abc import Iterator

from lic_jax import files
from lic_jax.errors import LicError

MAGIC = b"LIC"
VERSION = 3
LOSSLESS = 255  # In place of a method: the one payload is a file of another codec.
FINGERPRINT_BYTES = 4
TILES = ((256, 256), (512, 768), (768, 512), (1024, 1024))  # (height, width)


@dataclasses.dataclass(frozen=True)
class Container:
    """The header and the parts of a .lic file."""

    method: int  # A number from the registry, so that a file can say what made it.
    fingerprint: bytes
    width: int
    height: int
    channels: int  # 1 grey, 2 grey and alpha, 3 RGB, 4 RGBA.
    tile: int  # An index into TILES.
    setting: int  # The rate of a variable-rate method, in its own terms; else 0.
    latent_crc: int
    streams: tuple[bytes, ...]
    alpha: bytes = b""  # Deflated, like icc.
    icc: bytes = b""
    tags: bytes = b""  # All other metadata.

    @property
    def lossless(self) -> bool:
        """Whether it holds exact pixels, and needs no model."""
        return self.method == LOSSLESS


def varint(value: int) -> bytes:
    """A number in seven bits a byte, the lowest first. The top bit says that more follow."""
    if value < 128:
        return bytes([value])
    return bytes([128 | value & 127]) + varint(value >> 7)


def pack(file: Container) -> bytes:
    """The bytes of the file, in the newest version."""
    layout = (file.channels - 1) | file.tile << 2 | bool(file.icc) << 4 | len(file.streams) << 5
    parts = [*file.streams, *filter(None, (file.alpha, file.icc)), file.tags]
    numbers = (file.width, file.height, file.setting, *map(len, parts))
    body = b"".join(
        [
            MAGIC,
            bytes([VERSION, file.method]),
            b"" if file.lossless else file.fingerprint + file.latent_crc.to_bytes(4, "big"),
            bytes([layout]),
            *map(varint, numbers),
            *parts,
        ]
    )
    return body + zlib.crc32(body).to_bytes(4, "big")


class Cursor:
    """Reads bytes in order, and refuses to pass their end."""

    def __init__(self, data: bytes):
        self.data, self.at = data, 0

    def take(self, count: int) -> bytes:
        """The next so many bytes."""
        if self.at + count > len(self.data):
            raise LicError(f"the file is truncated: it ends after {len(self.data)} bytes")
        self.at += count
        return self.data[self.at - count : self.at]

    def varint(self) -> int:
        """The next number."""
        value = 0
        for shift in range(0, 35, 7):
            (byte,) = self.take(1)
            value |= (byte & 127) << shift
            if byte < 128:
                return value
        raise LicError("the file is damaged: a number in its header is too long")


def records(tags: bytes) -> Iterator[tuple[int, bytes]]:
    """The kind and the contents of each tag."""
    cursor = Cursor(tags)
    while cursor.at < len(tags):
        yield cursor.take(1)[0], cursor.take(cursor.varint())


def unpack(data: bytes) -> Container:
    """Parses a file of any version, and checks its checksum."""
    if not isinstance(data, bytes | bytearray | memoryview):
        raise LicError(f"expected the bytes of a .lic file, got a {type(data).__name__}")
    if not (data := bytes(data)):
        raise LicError("the file is empty")
    if not MAGIC.startswith(data[: len(MAGIC)]):
        raise LicError("this is not a .lic file: it does not start with LIC")
    cursor = Cursor(data)
    version = cursor.take(len(MAGIC) + 1)[-1]
    files.check_version("the file", version, VERSION)
    (method,) = cursor.take(1)
    fingerprint, latent_crc = b"", 0
    if method != LOSSLESS:
        fingerprint, latent_crc = cursor.take(FINGERPRINT_BYTES), int.from_bytes(cursor.take(4))
    (layout,) = cursor.take(1)
    channels, tile = (layout & 3) + 1, layout >> 2 & 3
    has_icc, count = layout >> 4 & 1, layout >> 5
    has_alpha, has_tags = channels in (2, 4) and method != LOSSLESS, version > 1
    width, height, setting, *lengths = (
        cursor.varint() for _ in range(3 + count + has_alpha + has_icc + has_tags)
    )
    parts = [cursor.take(length) for length in lengths]
    if zlib.crc32(data[: cursor.at]) != int.from_bytes(cursor.take(4), "big"):
        raise LicError("the file is damaged: its checksum does not match")
    if cursor.at < len(data):
        raise LicError(f"the file is damaged: {len(data) - cursor.at} bytes follow its end")
    if not (width and height):
        raise LicError("the file is damaged: its image has no pixels")
    rest = iter(parts[count:])
    alpha, icc, tags = (next(rest) if has else b"" for has in (has_alpha, has_icc, has_tags))
    return Container(
        method,
        fingerprint,
        width,
        height,
        channels,
        tile,
        setting,
        latent_crc,
        tuple(parts[:count]),
        alpha,
        icc,
        tags,
    )
