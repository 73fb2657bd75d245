"""JPEG XL with libjxl: imagecodecs gives its integers, and pyjpegxl its metadata and floats."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from lic_jax.errors import LicError, require
from lic_jax.pictures import exif, heif, profiles, stored
from lic_jax.pictures.picture import Metadata, check_size
from lic_jax.pictures.stored import Stored

_ALPHA, _SPOT, _BLACK, _FILTER_ARRAY = 0, 2, 4, 5  # Kinds of extra channels.
_HDR = re.compile(rb"cicp\0{4}([\1\x09\x0c][\x10\x12])")  # A profile's codes for PQ or HLG.


class _Flags(NamedTuple):
    animated: bool = False
    floats: bool = False
    extras: tuple[int, ...] = ()
    premultiplied: bool = False
    lossy: bool = True  # Coded in XYB.


def _flags(codestream: bytes) -> _Flags:
    """What no binding tells, from the SizeHeader and ImageMetadata of ISO/IEC 18181-1."""
    rest = int.from_bytes(codestream[2:8192], "little")

    def take(count: int) -> int:
        nonlocal rest
        rest, value = divmod(rest, 1 << count)
        return value

    def number(counts: tuple[int, ...], offsets: tuple[int, ...] = (0, 0, 0, 0)) -> int:
        choice = take(2)
        return offsets[choice] + take(counts[choice])

    def skip_size(preview: bool = False) -> None:
        small = take(1)
        counts = ((0, 0, 5, 9) if small else (6, 8, 10, 12)) if preview else (9, 13, 18, 30)
        for side in "height", "width":
            take(5) if small and not preview else number(counts)
            if side == "height" and take(3):  # A ratio in place of the width.
                return

    def has_floats() -> bool:
        floats, _ = take(1), number((0, 0, 0, 6))
        take(4 * floats)
        return bool(floats)

    skip_size()
    if take(1):
        return _Flags()
    animated, extras, premultiplied = False, [], []
    if take(1):
        take(3)
        for preview in False, True:
            if take(1):
                skip_size(preview)
        if animated := bool(take(1)):
            number((0, 0, 10, 30)), number((0, 0, 8, 10)), number((0, 3, 16, 32)), take(1)
    floats, _ = has_floats(), take(1)
    for _ in range(number((0, 0, 4, 12), (0, 1, 2, 1))):
        plain_alpha = take(1)
        extras.append(kind := _ALPHA if plain_alpha else number((0, 0, 4, 6), (0, 1, 2, 18)))
        if not plain_alpha:
            has_floats(), number((0, 0, 0, 3)), take(8 * number((0, 4, 5, 10), (0, 0, 16, 48)))
        if kind == _ALPHA:
            premultiplied.append(not plain_alpha and bool(take(1)))
        number((0, 2, 4, 8)) if kind == _FILTER_ARRAY else take(64 * (kind == _SPOT))
    return _Flags(animated, floats, tuple(extras), any(premultiplied[:1]), bool(take(1)))


def _is_named(icc: bytes, *names: str) -> bool:
    """Whether libjxl made this profile, with one of `names` in its own."""
    return icc[4:8] == b"jxl " and any(name.encode("utf-16-be") in icc for name in names)


def read(data: bytes, max_pixels: int | None) -> Stored:
    """The picture, or one frame."""
    import imagecodecs

    library = require("pyjpegxl", "codecs", "JPEG XL")
    boxes = [(b"jxlc", data)] if data[0] else list(heif.boxes(data))
    parts = (body[4 * (name == b"jxlp") :] for name, body in boxes if name in (b"jxlc", b"jxlp"))
    flags = _flags(b"".join(parts))
    if _BLACK in flags.extras:
        raise LicError("JPEG XL in CMYK is not supported")
    try:
        header = library.probe(data)
        check_size(header.height, header.width, max_pixels)
        icc, colours = header.icc or b"", header.num_color_channels
        # libjxl gives a lossy picture that has a profile in linear light, where 8 bits would band.
        linear = flags.lossy and _is_named(icc, "D65_SRG_Rel_Lin", "Gra_D65_Rel_Lin")
        if linear or flags.floats or header.bits_per_sample > 16:
            samples = library.decode_to_numpy(data, dtype="float32")[1]
        else:
            samples = imagecodecs.jpegxl_decode(data, index=0, numthreads=1)
            if colours == 1 and flags.extras and not header.has_alpha:
                samples = samples[0]  # Only then do the other channels come along, as planes.
            samples = stored.rescale(np.atleast_3d(samples), (1 << header.bits_per_sample) - 1)
    except (RuntimeError, ValueError):
        raise LicError("its data is damaged or truncated") from None
    if flags.lossy and samples.dtype.kind == "f":
        if flags.floats and np.mean(samples[..., :colours].mean(axis=-1) > 1.1) > 0.001:
            raise LicError("its floating-point samples go beyond white, outside 0..1")
        if linear:
            samples[..., :colours], icc = profiles.from_linear(samples[..., :colours])
        dtype = np.uint8 if header.bits_per_sample <= 8 else np.uint16
        samples = np.rint(samples.clip(0, 1) * np.iinfo(dtype).max).astype(dtype)
    if flags.premultiplied:
        samples = stored.unpremultiply(samples)
    intents = "Per", "Rel", "Sat", "Abs"
    plain = "sRGB", *(f"{space}_{x}_SRG" for space in ("D65_SRG", "Gra_D65") for x in intents)
    colour = {"cICP": hdr[1] + b"\0\1"} if (hdr := _HDR.search(icc)) else {}
    tags = header.exif or b""
    tags = exif.bare(tags[4 + int.from_bytes(tags[:4]) :])
    icc = b"" if _is_named(icc, *plain) else icc
    lost = [stored.FRAMES] * flags.animated + [stored.GAIN_MAP] * (b"jhgm" in dict(boxes))
    if dropped := len(flags.extras) - header.has_alpha:
        lost.append(f"{dropped} channel(s) that are neither colour nor alpha are dropped")
    metadata = Metadata(icc, colour, exif=tags, xmp=header.xmp or b"")
    return Stored(samples, metadata, orientation=1, lost=tuple(lost))
