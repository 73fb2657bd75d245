"""JPEG XL with libjxl: imagecodecs gives its integers, and pyjpegxl its metadata and floats."""

from __future__ import annotations

import re

import numpy as np

from lic_jax.errors import LicError, require
from lic_jax.pictures import exif, heif, profiles, stored
from lic_jax.pictures.picture import Metadata, check_size
from lic_jax.pictures.stored import StoredPicture

_ALPHA, _SPOT, _BLACK, _FILTER_ARRAY = 0, 2, 4, 5  # Kinds of extra channels.
_HDR = re.compile(rb"cicp\0{4}([\1\x09\x0c][\x10\x12])")  # A profile's codes for PQ or HLG.
_INTENTS = ("Per", "Rel", "Sat", "Abs")
_SRGB_NAMES = ("sRGB", *(f"{kind}_{x}_SRG" for kind in ("D65_SRG", "Gra_D65") for x in _INTENTS))


class _Header:
    """What no binding tells, from the SizeHeader and ImageMetadata of ISO/IEC 18181-1."""

    def __init__(self, codestream: bytes):
        self._rest = int.from_bytes(codestream[2:8192], "little")
        self.animated = self.floats = self.premultiplied = False
        self.extra_channels: list[int] = []  # Their kinds.
        self.lossy = True  # Coded in XYB.
        self._skip_size()
        if self._bits(1):  # All has its default.
            return
        if self._bits(1):
            self._read_extra_fields()
        self.floats = self._depth_is_float()
        self._bits(1)
        for _ in range(self._number((0, 0, 4, 12), (0, 1, 2, 1))):
            self._read_extra_channel()
        self.lossy = bool(self._bits(1))

    def _bits(self, count: int) -> int:
        self._rest, value = divmod(self._rest, 1 << count)
        return value

    def _number(self, lengths: tuple[int, ...], offsets: tuple[int, ...] = (0, 0, 0, 0)) -> int:
        choice = self._bits(2)
        return offsets[choice] + self._bits(lengths[choice])

    def _skip_size(self, preview: bool = False) -> None:
        small = self._bits(1)
        lengths = ((0, 0, 5, 9) if small else (6, 8, 10, 12)) if preview else (9, 13, 18, 30)
        for side in "height", "width":
            self._bits(5) if small and not preview else self._number(lengths)
            if side == "height" and self._bits(3):  # A ratio in place of the width.
                return

    def _depth_is_float(self) -> bool:
        floats, _ = self._bits(1), self._number((0, 0, 0, 6))
        self._bits(4 * floats)
        return bool(floats)

    def _read_extra_fields(self) -> None:
        self._bits(3)  # The orientation.
        for preview in False, True:
            if self._bits(1):
                self._skip_size(preview)
        if self._bits(1):
            self.animated = True
            for lengths in (0, 0, 10, 30), (0, 0, 8, 10), (0, 3, 16, 32):  # Speed and loops.
                self._number(lengths)
            self._bits(1)

    def _read_extra_channel(self) -> None:
        if self._bits(1):
            self.extra_channels.append(_ALPHA)
            return
        kind = self._number((0, 0, 4, 6), (0, 1, 2, 18))
        self._depth_is_float()
        self._number((0, 0, 0, 3))
        self._bits(8 * self._number((0, 4, 5, 10), (0, 0, 16, 48)))  # Its name.
        if kind == _ALPHA and self._bits(1) and _ALPHA not in self.extra_channels:
            self.premultiplied = True
        self._number((0, 2, 4, 8)) if kind == _FILTER_ARRAY else self._bits(64 * (kind == _SPOT))
        self.extra_channels.append(kind)


def _is_named(icc: bytes, *names: str) -> bool:
    """Whether libjxl made this profile, with one of `names` in its own."""
    return icc[4:8] == b"jxl " and any(name.encode("utf-16-be") in icc for name in names)


def read(data: bytes, max_pixels: int | None) -> StoredPicture:
    """The picture, or one frame."""
    import imagecodecs

    library = require("pyjpegxl", "codecs", "JPEG XL")
    boxes = [(b"jxlc", data)] if data[0] else list(heif.boxes(data))
    parts = (body[4 * (name == b"jxlp") :] for name, body in boxes if name in (b"jxlc", b"jxlp"))
    header = _Header(b"".join(parts))
    if _BLACK in header.extra_channels:
        raise LicError("JPEG XL in CMYK is not supported")
    try:
        facts = library.probe(data)
        check_size(facts.height, facts.width, max_pixels)
        icc, colours = facts.icc or b"", facts.num_color_channels
        # libjxl gives a lossy picture that has a profile in linear light, where 8 bits would band.
        linear = header.lossy and _is_named(icc, "D65_SRG_Rel_Lin", "Gra_D65_Rel_Lin")
        if linear or header.floats or facts.bits_per_sample > 16:
            samples = library.decode_to_numpy(data, dtype="float32")[1]
        else:
            samples = imagecodecs.jpegxl_decode(data, index=0, numthreads=1)
            if colours == 1 and header.extra_channels and not facts.has_alpha:
                samples = samples[0]  # Only then do the other channels come along, as planes.
            samples = stored.rescale(np.atleast_3d(samples), (1 << facts.bits_per_sample) - 1)
    except (RuntimeError, ValueError):
        raise LicError("its data is damaged or truncated") from None
    if header.lossy and samples.dtype.kind == "f":
        if header.floats and np.mean(samples[..., :colours].mean(axis=-1) > 1.1) > 0.001:
            raise LicError("its floating-point samples go beyond white, outside 0..1")
        if linear:
            samples[..., :colours], icc = profiles.from_linear(samples[..., :colours])
        dtype = np.uint8 if facts.bits_per_sample <= 8 else np.uint16
        samples = np.rint(samples.clip(0, 1) * np.iinfo(dtype).max).astype(dtype)
    if header.premultiplied:
        samples = stored.unpremultiply(samples)
    colour = {"cICP": hdr[1] + b"\0\1"} if (hdr := _HDR.search(icc)) else {}
    tags = facts.exif or b""
    tags = exif.bare(tags[4 + int.from_bytes(tags[:4]) :])
    icc = b"" if _is_named(icc, *_SRGB_NAMES) else icc
    lost = [stored.FRAMES] * header.animated + [stored.GAIN_MAP] * (b"jhgm" in dict(boxes))
    if len(header.extra_channels) > facts.has_alpha:
        lost.append(stored.OTHER_CHANNELS)
    metadata = Metadata(icc, colour, exif=tags, xmp=facts.xmp or b"")
    return StoredPicture(samples, metadata, orientation=1, lost=tuple(lost))
