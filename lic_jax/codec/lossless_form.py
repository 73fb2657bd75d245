"""The form of a .lic file that holds exact pixels, as WebP or PNG, and needs no model.

JPEG XL would often be smaller, but every installation must be able to open these files.
"""

from __future__ import annotations

import io
import struct

import numpy as np
from PIL import Image

from lic_jax.bitstream import container, side_parts
from lic_jax.bitstream.container import Container
from lic_jax.errors import LicError
from lic_jax.pictures import png, png_writing, sampling, simple, transparency
from lic_jax.pictures.picture import Picture, check_size, limit_for

_CODECS = ("WebP", "PNG", "16-bit PNG")  # By the file's setting.
_WEBP, _PNG, _DEEP_PNG = range(3)
_WEBP_SIDE = 16_383
_WEBP_BYTES_PER_PIXEL = 32  # Its encoder takes about 37 for a screenshot, 52 for a photograph.
_MARGIN = 2.5  # By which the estimate may be too high: twice, on some computed patterns.


def _webp(pixels: np.ndarray, method: int = 4, effort: int = 75) -> bytes:
    # libwebp would work for most of its time before it found that memory is short.
    np.empty((*pixels.shape[:2], _WEBP_BYTES_PER_PIXEL), np.uint8)
    options = {"lossless": True, "exact": True, "method": method, "quality": effort}
    Image.fromarray(pixels).save(buffer := io.BytesIO(), "WebP", **options)
    return buffer.getvalue()


def _payloads(picture: Picture) -> dict[int, bytes]:
    """The picture in each codec that may be the smallest, by the file's setting."""
    if picture.deep is not None:
        return {_DEEP_PNG: png_writing.encode(picture.deep, level=6)}
    pixels, found = picture.pixels, {}
    if max(pixels.shape) <= _WEBP_SIDE:
        found[_WEBP] = _webp(pixels)
    if pixels.ndim == 2 and ((pixels == 0) | (pixels == 255)).all():
        found[_PNG] = png_writing.encode(pixels > 0, level=9)  # At one bit, it can beat WebP.
    return found or {_PNG: png_writing.encode(pixels, level=6)}


def encode(picture: Picture) -> bytes:
    """A whole .lic file with the picture's exact samples and its metadata."""
    setting, payload = min(_payloads(picture).items(), key=lambda item: len(item[1]))
    height, width = picture.pixels.shape[:2]
    icc, tags = side_parts.pack_metadata(picture.metadata)
    file = Container(
        method=container.LOSSLESS,
        fingerprint=b"",
        width=width,
        height=height,
        channels=picture.channels,
        tile=0,
        setting=setting,
        latent_crc=0,
        streams=(payload,),
        icc=icc,
        tags=tags,
    )
    return container.pack(file)


def within(picture: Picture, size: float, estimated: float) -> bytes | None:
    """A file of at most `size` bytes in which all that can be seen is exact, if there is one."""
    if estimated >= _MARGIN * size:  # An infinite estimate rules out any size.
        return None
    cleared = transparency.cleared(picture)
    data = encode(cleared)
    if len(data) < _MARGIN * size and not np.array_equal(cleared.samples, picture.samples):
        data = min(encode(picture), data, key=len)  # Hidden colour can continue a pattern.
    return data if len(data) <= size else None


def _distinct_runs(pixels: np.ndarray, step: int) -> int:
    """About how many different runs of four pixels there are, from one in `step` of them."""
    planes = np.atleast_3d(pixels)
    chosen = []
    for top in range(0, len(planes), 64):
        band = planes[top : top + 64]
        colours = np.zeros(band.shape[:2], np.uint32)
        for plane in np.moveaxis(band, -1, 0):
            colours = colours << 8 | plane
        hashes = np.zeros_like(colours[:, 3:])
        for start in range(4):
            hashes = (hashes + colours[:, start:][:, : hashes.shape[1]]) * np.uint32(0x9E3779B1)
        # A choice by content takes a run that repeats every time, or never.
        chosen.append(hashes[hashes <= 0xFFFFFFFF // step])
    ordered = np.sort(np.concatenate(chosen))
    return step * int(np.count_nonzero(ordered[1:] != ordered[:-1]))


def estimate(picture: Picture) -> float:
    """The bytes that a picture like a photograph would take, and 0 for any other.

    Coding a photograph to find that it loses would take several times as long as the model does.
    So a sample is coded, and scaled up by how much of the picture is not a repetition.
    """
    pixels = transparency.cleared(picture).pixels
    sample = sampling.mosaic(pixels)
    runs, size = _distinct_runs(sample, 1), len(_webp(sample, method=1, effort=0))
    channels = sample[0, 0].size
    if runs < 1000 or size < runs * channels / 8:  # Flat areas and gradients do not scale so.
        return 0
    return min(size / runs, channels) * _distinct_runs(pixels, 16)


def codec_of(file: Container) -> str:
    """The name of the codec inside a lossless file."""
    if file.setting >= len(_CODECS) or len(file.streams) != 1:
        raise LicError("the file is damaged: its lossless codec is unknown")
    return _CODECS[file.setting]


def decode(file: Container, max_pixels: int | None) -> Picture:
    """The picture in a lossless file."""
    check_size(file.height, file.width, max_pixels)
    damaged = LicError(f"the file is damaged: its {codec_of(file)} layer does not decode")
    read = simple.read_webp if file.setting == _WEBP else png.read
    limit = limit_for(file.height, file.width)
    try:
        samples = np.atleast_3d(read(file.streams[0], limit).samples)
    except (LicError, RuntimeError, ValueError, IndexError, struct.error):
        raise damaged from None
    if file.setting == _WEBP:  # It stores grey as RGB, and leaves out alpha that is all opaque.
        if file.channels in (2, 4) and samples.shape[2] == 3:
            samples = np.dstack([samples, np.full_like(samples[..., 0], 255)])
        if file.channels < 3:
            samples = np.ascontiguousarray(samples[..., 2:])
    dtype = np.uint16 if file.setting == _DEEP_PNG else np.uint8
    if (samples.shape, samples.dtype) != ((file.height, file.width, file.channels), dtype):
        raise damaged
    return Picture.of(samples, side_parts.unpack_metadata(file))
