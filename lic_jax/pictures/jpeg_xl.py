"""JPEG XL, through imagecodecs."""

from __future__ import annotations

import contextlib
import ctypes
import importlib
from typing import Any, NamedTuple

import numpy as np

from lic_jax.errors import LicError, require
from lic_jax.pictures import boxes, exif, stored
from lic_jax.pictures.picture import Metadata, check_size
from lic_jax.pictures.stored import Stored

_COLOUR_EVENT, _OF_THE_PIXELS = 0x100, 1
_D65, _SRGB_PRIMARIES, _BT2100, _SRGB_TRANSFER, _PQ, _HLG = 1, 1, 9, 13, 16, 18


class _Header(NamedTuple):
    height: int
    width: int
    bits: int
    colours: int
    extras: int
    has_alpha: bool
    premultiplied: bool
    animated: bool
    icc: bytes
    colour: dict[str, bytes]


def _header(data: bytes) -> _Header:
    """imagecodecs gives only pixels, so its copy of libjxl is asked for their size and meaning."""
    library = ctypes.CDLL(importlib.import_module("imagecodecs._jpegxl").__file__)
    if not hasattr(library, "JxlDecoderCreate"):
        raise LicError("this build of imagecodecs cannot tell the colours of a JPEG XL file")
    library.JxlDecoderCreate.restype = ctypes.c_void_p
    decoder = ctypes.c_void_p(library.JxlDecoderCreate(None))
    # JxlBasicInfo and JxlColorEncoding of libjxl's headers, as 32-bit words with room to spare.
    basic, encoding, size = (ctypes.c_uint32 * 128)(), (ctypes.c_uint32 * 64)(), ctypes.c_size_t()
    try:
        library.JxlDecoderSubscribeEvents(decoder, _COLOUR_EVENT)
        library.JxlDecoderSetInput(decoder, data, ctypes.c_size_t(len(data)))
        if library.JxlDecoderProcessInput(decoder) != _COLOUR_EVENT:
            raise LicError("its header is damaged or cut short")
        library.JxlDecoderGetBasicInfo(decoder, basic)
        library.JxlDecoderGetColorAsEncodedProfile(decoder, _OF_THE_PIXELS, encoding)
        library.JxlDecoderGetICCProfileSize(decoder, _OF_THE_PIXELS, ctypes.byref(size))
        profile = ctypes.create_string_buffer(size.value)
        library.JxlDecoderGetColorAsICCProfile(decoder, _OF_THE_PIXELS, profile, size)
    finally:
        library.JxlDecoderDestroy(decoder)
    colours, white, primaries, transfer = basic[13], encoding[1], encoding[6], encoding[20]
    plain = (white, transfer) == (_D65, _SRGB_TRANSFER) and (
        colours == 1 or primaries == _SRGB_PRIMARIES
    )
    hdr = transfer in (_PQ, _HLG) and primaries in (_SRGB_PRIMARIES, _BT2100)
    return _Header(
        height=basic[2],
        width=basic[1],
        bits=basic[3],
        colours=colours,
        extras=basic[14],
        has_alpha=basic[15] > 0,
        premultiplied=bool(basic[17]),
        animated=bool(basic[11]),
        icc=b"" if plain else profile.raw,
        colour={"cICP": bytes([primaries, transfer, 0, 1])} if hdr else {},
    )


def _boxes(codecs: Any, data: bytes) -> dict[bytes, bytes]:
    found = {}
    for name, body in boxes.walk(data if data[0] == 0 else b""):
        if name != b"brob":
            found[name] = body
            continue
        with contextlib.suppress(RuntimeError, ValueError):
            found[body[:4]] = bytes(codecs.brotli_decode(body[4:], out=1 << 24))
    return found


def read(data: bytes, max_pixels: int | None) -> Stored:
    codecs = require("imagecodecs", "codecs", "JPEG XL")
    header = _header(data)
    check_size(header.height, header.width, max_pixels)
    if header.extras > header.has_alpha:
        raise LicError("JPEG XL with channels other than colour and alpha is not supported")
    try:
        samples = codecs.jpegxl_decode(data, index=0, numthreads=1)
    except RuntimeError:
        raise LicError("its data is damaged or cut short") from None
    samples = samples.reshape(header.height, header.width, header.colours + header.extras)
    if samples.dtype.kind == "u":
        samples = stored.rescale(samples, (1 << header.bits) - 1)
    elif not header.icc:  # Lossy coding overshoots, and sRGB ends at white.
        samples = np.clip(samples, 0, 1)
    if header.premultiplied:
        samples = stored.unpremultiply(samples)
    found = _boxes(codecs, data)
    tags = found.get(b"Exif", b"")
    tags = exif.bare(tags[4 + int.from_bytes(tags[:4], "big") :])
    metadata = Metadata(header.icc, header.colour, exif=tags, xmp=found.get(b"xml ", b""))
    notices = ("only the first of its frames is kept",) if header.animated else ()
    return Stored(samples, metadata, orientation=1, notices=notices)
