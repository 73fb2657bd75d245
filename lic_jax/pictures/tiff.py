"""TIFF. The decoder sees only the tags that make up pixels, so no other can stop it."""

from __future__ import annotations

import dataclasses
import fractions
import io
import re
import struct

import numpy as np
from PIL import Image

from lic_jax.errors import LicError
from lic_jax.pictures import directory, exif, pil, stored, vips
from lic_jax.pictures.directory import LONG, RATIONAL, SHORT, UNDEFINED, Directory, Entry, entry
from lic_jax.pictures.picture import Metadata, check_size
from lic_jax.pictures.stored import Stored

_SUBFILE, _WIDTH, _HEIGHT, _BITS, _COMPRESSION, _PHOTOMETRIC = 254, 256, 257, 258, 259, 262
_OFFSETS, _SAMPLES, _ROWS, _COUNTS, _PLANAR, _EXTRA = 273, 277, 278, 279, 284, 338
_WHITE_POINT, _PRIMARIES, _XMP, _IPTC, _ICC, _DNG = 318, 319, 700, 33723, 34675, 50706
_TILE_OFFSETS, _TILE_COUNTS, _SUB_DIRECTORIES, _SAMPLE_FORMAT = 324, 325, 330, 339
# The bare numbers are the options of compression, the palette, and the size of tiles.
_PIXEL_TAGS = {
    _WIDTH, _HEIGHT, _BITS, _COMPRESSION, _PHOTOMETRIC, 266, _OFFSETS, _SAMPLES, _ROWS, _COUNTS,
    _PLANAR, 292, 293, 317, 320, 322, 323, _TILE_OFFSETS, _TILE_COUNTS, 332, _EXTRA,
    _SAMPLE_FORMAT, 347, *range(512, 522), *range(529, 533),
}  # fmt: skip
# Name, description, camera, program, date, artist, copyright, and the directories of EXIF and GPS.
_EXIF_TAGS = {269, 270, 271, 272, 305, 306, 315, 33432, 34665, 34853}
_WHITE_IS_ZERO, _GREY, _RGB, _PALETTE, _CMYK, _YCBCR, _LAB = 0, 1, 2, 3, 5, 6, 8
_COLOURS = {_WHITE_IS_ZERO: 1, _GREY: 1, _RGB: 3, _PALETTE: 1, _CMYK: 4, _YCBCR: 3, _LAB: 3}
_PREMULTIPLIED, _ALPHA = 1, 2
_MAX_BYTES = 4_200_000_000  # What 32-bit offsets reach, less room for a directory.
_UNSUPPORTED = re.compile("not configured|not implemented|not supported|unsupported|whole number")


def _pixel_tags(tags: Directory) -> dict[int, Entry]:
    """Tags that make a decoder return the samples untouched, for `_interpret`."""
    kept = {tag: found for tag, found in tags.entries.items() if tag in _PIXEL_TAGS}
    photometric = tags.integer(_PHOTOMETRIC)
    kept[_PHOTOMETRIC] = entry(
        SHORT, {_WHITE_IS_ZERO: _GREY, _LAB: _RGB}.get(photometric, photometric)
    )
    if _EXTRA in kept:
        kept[_EXTRA] = entry(SHORT, [_ALPHA] + [0] * (len(kept[_EXTRA].values) - 1))
    for tag, found in kept.items():
        if found.kind >= 16:  # BigTIFF's integers.
            kept[tag] = entry(LONG, found.values)
    return kept


def _plane_tags(tags: Directory, index: int) -> dict[int, Entry]:
    """Tags that show one plane as a grey picture."""
    kept = _pixel_tags(tags) | {_PHOTOMETRIC: entry(SHORT, _GREY)}
    kept[_SAMPLES] = kept[_PLANAR] = entry(SHORT, 1)
    kept.pop(_EXTRA, None)
    for tag in kept.keys() & {_BITS, _SAMPLE_FORMAT}:
        kept[tag] = kept[tag]._replace(values=kept[tag].values[:1])
    for tag in kept.keys() & {_OFFSETS, _COUNTS, _TILE_OFFSETS, _TILE_COUNTS}:
        shares = np.array_split(kept[tag].values, tags.integer(_SAMPLES))
        kept[tag] = kept[tag]._replace(values=shares[index])
    return kept


def _decode(
    tags: Directory, shown: dict[int, Entry], max_pixels: int | None, notices: list[str]
) -> np.ndarray:
    """[H, W, C], from the file with `shown` as its first directory."""
    data = directory.pack(shown, tags.order, memoryview(tags.data)[8:])
    try:
        return vips.decode("tiff", data, max_pixels, unlimited=True).samples
    except vips.Refusal as refusal:
        if not _UNSUPPORTED.search(cause := str(refusal)):
            raise
    # Pillow has some of what the build of libvips lacks: 12-bit grey, LZMA and Zstandard.
    from PIL.TiffImagePlugin import TiffImageFile

    bits = tags.integer(_BITS, 1)
    try:
        image = TiffImageFile(io.BytesIO(data))
        image.im = Image.new(image.mode, image.size).im  # Or it would apply its global limit.
        samples = np.atleast_3d(pil.decode(image, max_pixels).samples)
    except (OSError, SyntaxError, ValueError):
        raise LicError(f"this TIFF with {bits}-bit samples is not supported: {cause}") from None
    if bits > 8 and samples.dtype == np.uint8:
        notices.append(f"{bits}-bit samples are cut to 8 bits")
    return stored.rescale(samples, 4095) if bits == 12 else samples


def _channels(tags: Directory, max_pixels: int | None, notices: list[str]) -> np.ndarray:
    """The colours, and alpha if there is any."""
    photometric = tags.integer(_PHOTOMETRIC)
    colours = _COLOURS[photometric]
    if (extras := tags.integer(_SAMPLES, colours) - colours) < 0:
        raise LicError("it has fewer channels than its colours need")
    alpha = [i for i, kind in enumerate(_extra_kinds(tags)[:extras]) if kind][:1]
    if dropped := extras - len(alpha):
        notices.append(f"{dropped} channel(s) that are neither colour nor alpha are dropped")
    if tags.integer(_PLANAR) == 2 and photometric not in (_PALETTE, _YCBCR):
        planes = (_plane_tags(tags, i) for i in [*range(colours), *(colours + i for i in alpha)])
        return np.dstack([_decode(tags, plane, max_pixels, notices) for plane in planes])
    samples = _decode(tags, _pixel_tags(tags), max_pixels, notices)
    if photometric == _PALETTE:
        colours = 3 if samples.shape[2] > 2 else 1
    return samples[..., [*range(colours), *(colours + i for i in alpha)]] if dropped else samples


def _extra_kinds(tags: Directory) -> list[int]:
    """A channel more than the colours need is alpha, unless the file says otherwise."""
    return tags.entries[_EXTRA].values.tolist() if _EXTRA in tags.entries else [_ALPHA]


def _interpret(samples: np.ndarray, tags: Directory) -> np.ndarray:
    photometric = tags.integer(_PHOTOMETRIC)
    has_alpha = tags.integer(_SAMPLES, 1) > _COLOURS[photometric]
    if has_alpha and next(filter(None, _extra_kinds(tags)), 0) == _PREMULTIPLIED:
        samples = stored.unpremultiply(samples)
    if photometric == _WHITE_IS_ZERO:
        if samples.dtype.kind == "i":
            raise LicError("TIFF with signed samples where white is zero is not supported")
        samples = np.dstack([stored.white(samples) - samples[..., 0], samples[..., 1:]])
    if photometric == _LAB:
        if samples.dtype.kind == "f":
            raise LicError("TIFF with floating-point L*a*b* samples is not supported")
        top = (samples >> 8 * samples.itemsize - 8).astype(np.uint8)
        lab = Image.frombytes("LAB", samples.shape[1::-1], top[..., :3].tobytes())
        samples = np.dstack([np.asarray(lab.convert("RGB")), top[..., 3:]])
    return samples


def _metadata(tags: Directory) -> Metadata:
    described = {tag: item for tag, item in tags.tree().items() if tag in _EXIF_TAGS}
    colour = {}
    if _WHITE_POINT in tags.entries and _PRIMARIES in tags.entries:
        pairs = np.concatenate([tags.entries[tag].values for tag in (_WHITE_POINT, _PRIMARIES)])
        if len(pairs) == 16 and (pairs[::2] >= 0).all() and (pairs[::2] < pairs[1::2]).all():
            colour["cHRM"] = np.rint(1e5 * pairs[::2] / pairs[1::2]).astype(">u4").tobytes()
    return Metadata(
        icc=tags.raw(_ICC),
        colour=colour,
        resolution=exif.resolution(tags),
        exif=directory.pack(described, tags.order) if described else b"",
        xmp=tags.raw(_XMP),
        has_text=_IPTC in tags.entries,
    )


def _pages(tags: Directory) -> int:
    seen, count = {0, tags.start}, 1
    while tags.next not in seen:
        seen.add(tags.next)
        tags = Directory(tags.data, tags.next)
        count += _WIDTH in tags.entries and not tags.integer(_SUBFILE) & 1
    return count


def read(data: bytes, max_pixels: int | None) -> Stored:
    tags = Directory(data)
    if _WIDTH not in tags.entries or _HEIGHT not in tags.entries:
        raise LicError("it is truncated or damaged: it has no directory")
    has_more = tags.next or _SUB_DIRECTORIES in tags.entries
    if _DNG in tags.entries or (tags.integer(_SUBFILE) & 1 and has_more):
        raise LicError("its first picture is only a preview, as in a camera's raw file")
    check_size(tags.integer(_HEIGHT), tags.integer(_WIDTH), max_pixels)
    if (photometric := tags.integer(_PHOTOMETRIC)) not in _COLOURS:
        raise LicError(f"TIFF with the photometric interpretation {photometric} is not supported")
    if len(data) > _MAX_BYTES:
        raise LicError("TIFF files of 4 GB or more are not supported")
    notices, metadata = list[str](), _metadata(tags)
    samples = _interpret(_channels(tags, max_pixels, notices), tags)
    if photometric == _LAB:
        notices.append("L*a*b* is converted to sRGB")
        metadata = dataclasses.replace(metadata, icc=b"", colour={})
    orientation = tags.integer(exif.ORIENTATION)
    return Stored(
        samples,
        metadata,
        cmyk=photometric == _CMYK,
        frames=_pages(tags),
        orientation=orientation if orientation in range(1, 9) else None,
        notices=tuple(dict.fromkeys(notices)),
    )


def write(samples: np.ndarray, metadata: Metadata) -> bytes:
    """One uncompressed strip. Pillow writes no 16-bit colour, and libvips no EXIF."""
    if samples.nbytes > _MAX_BYTES:
        raise LicError("TIFF cannot hold 4 GB")
    height, width, channels = np.atleast_3d(samples).shape
    source = Directory(metadata.exif)
    tags = {tag: item for tag, item in source.tree().items() if tag not in _PIXEL_TAGS}
    tags.pop(_SUBFILE, None)
    tags |= {
        _WIDTH: entry(LONG, width),
        _HEIGHT: entry(LONG, height),
        _BITS: entry(SHORT, [8 * samples.itemsize] * channels),
        _COMPRESSION: entry(SHORT, 1),
        _PHOTOMETRIC: entry(SHORT, _RGB if channels > 2 else _GREY),
        _OFFSETS: entry(LONG, 8),
        _SAMPLES: entry(SHORT, channels),
        _ROWS: entry(LONG, height),
        _COUNTS: entry(LONG, samples.nbytes),
    }
    if channels in (2, 4):
        tags[_EXTRA] = entry(SHORT, _ALPHA)
    if metadata.resolution:
        x, y, per_inch = metadata.resolution
        for tag, value in (exif.X_RESOLUTION, x), (exif.Y_RESOLUTION, y):
            fraction = fractions.Fraction(value).limit_denominator(int(min(1e9 / value, 1e4)))
            tags[tag] = entry(RATIONAL, fraction.as_integer_ratio())
        tags[exif.UNIT] = entry(SHORT, 2 if per_inch else 1)
    if "cHRM" in metadata.colour:
        pairs = [v for x in struct.unpack(">8I", metadata.colour["cHRM"]) for v in (x, 100_000)]
        tags |= {_WHITE_POINT: entry(RATIONAL, pairs[:4]), _PRIMARIES: entry(RATIONAL, pairs[4:])}
    if metadata.icc:
        tags[_ICC] = entry(UNDEFINED, metadata.icc)
    if metadata.xmp:
        tags[_XMP] = entry(1, metadata.xmp)
    order = source.order if metadata.exif else "<"  # Some of EXIF's values depend on it.
    return directory.pack(tags, order, samples.astype(f"{order}u{samples.itemsize}").tobytes())
