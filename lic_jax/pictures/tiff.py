"""TIFF. libtiff decodes the pixels, and tifffile those that libtiff's binding cannot hand over."""

from __future__ import annotations

import dataclasses
import fractions
import io
import re
import struct

import numpy as np
from PIL import Image

from lic_jax.errors import LicError, reason
from lic_jax.pictures import directory, exif, logs, stored
from lic_jax.pictures.directory import LONG, RATIONAL, SHORT, UNDEFINED, Directory, entry
from lic_jax.pictures.picture import Metadata, check_size
from lic_jax.pictures.stored import Stored

_SUBFILE, _WIDTH, _HEIGHT, _BITS, _COMPRESSION, _PHOTOMETRIC = 254, 256, 257, 258, 259, 262
_FILL_ORDER, _OFFSETS, _SAMPLES, _ROWS, _COUNTS, _PLANAR = 266, 273, 277, 278, 279, 284
_COLOUR_MAP, _TILE_OFFSETS, _TILE_COUNTS, _SUB_DIRECTORIES, _EXTRA = 320, 324, 325, 330, 338
_JPEG_TABLES, _XMP, _DEPTH, _IPTC, _ICC, _LAYERS, _DNG = 347, 700, 32997, 33723, 34675, 37724, 50706
# The bare numbers are the options of compression, the size of tiles and the kind of samples.
_PIXEL_TAGS = {
    _SUBFILE, _FILL_ORDER, _PLANAR, 292, 293, 317, _COLOUR_MAP, 322, 323, _TILE_OFFSETS,
    _TILE_COUNTS, 332, _EXTRA, 339, _JPEG_TABLES, *range(512, 522), *range(529, 533),
}  # fmt: skip
# Name, description, camera, program, date, artist, copyright, and the directories of EXIF and GPS.
_EXIF_TAGS = {269, 270, 271, 272, 305, 306, 315, 33432, 34665, 34853}
_WHITE_IS_ZERO, _GREY, _RGB, _PALETTE, _CMYK, _YCBCR, _LAB = 0, 1, 2, 3, 5, 6, 8
_COLOURS = {_WHITE_IS_ZERO: 1, _GREY: 1, _RGB: 3, _PALETTE: 1, _CMYK: 4, _YCBCR: 3, _LAB: 3}
_PREMULTIPLIED, _ALPHA = 1, 2
_OLD_JPEG, _JPEG = 6, 7
_FAX_AND_OLDER = (2, 3, 4, _OLD_JPEG, 32766, 32771, 32809)
# None, LZW, Deflate, PackBits, Deflate again, LERC, LZMA, Zstandard and WebP.
_IN_LIBTIFF = (1, 5, 8, 32773, 32946, 34887, 34925, 50000, 50001)
_CORRUPT = re.compile("Corrupt JPEG|Premature|Bad code word|Line length mismatch|Not enough")
_HAS_LAYERS = re.compile(rb"8BIM(Layr|Lr16|Lr32)|MIB8(ryaL|61rL|23rL)")
_MAX_BYTES = 4_200_000_000  # What 32-bit offsets reach, less room for a directory.


def _segments(tags: Directory) -> list[tuple[int, int]]:
    """The start and length of each tile or strip."""
    starts = tags.integers(_TILE_OFFSETS) or tags.integers(_OFFSETS)
    return list(zip(starts, tags.integers(_TILE_COUNTS) or tags.integers(_COUNTS), strict=False))


def _rendered(tags: Directory, index: int) -> np.ndarray:
    """8-bit colours from libtiff's RGBA interface, which alone converts YCbCr."""
    import imagecodecs
    import tifffile

    # That interface carries on after a segment that does not decode, so each is tried first.
    if (compression := tags.integer(_COMPRESSION, 1)) not in _FAX_AND_OLDER:
        for start, length in _segments(tags):
            segment = tags.data[start : start + length]
            if compression == _JPEG:
                imagecodecs.jpeg_decode(segment, tables=tags.raw(_JPEG_TABLES) or None)
                continue
            if tags.integer(_FILL_ORDER) == 2:
                segment = bytes(imagecodecs.bitorder_decode(segment))
            tifffile.TIFF.DECOMPRESSORS[compression](segment)
    rgb = np.atleast_3d(imagecodecs.tiff_decode(tags.data, index, asrgb=True, verbose=True))
    # It mirrors, but does not transpose. Newer bindings bypass it for JPEG.
    if rgb.shape[2] == 4 and (orientation := tags.integer(exif.ORIENTATION)) in range(1, 9):
        rgb = stored.turn(rgb, (orientation - 1) % 4 + 1)
    grey = tags.integer(_SAMPLES, 1) == 1 and tags.integer(_PHOTOMETRIC) != _PALETTE
    return rgb[..., : 1 if grey else 3]


def _as_stored(tags: Directory, index: int) -> np.ndarray:
    """[H, W, C], with nothing converted."""
    import imagecodecs

    bits, channels = tags.integer(_BITS, 1), tags.integer(_SAMPLES, 1)
    if len(set(tags.integers(_BITS)[:channels])) > 1:
        raise LicError("its channels differ in depth, which is not supported")
    usual = bits in (8, 16, 32, 64) and tags.integer(_PHOTOMETRIC) != _CMYK
    if usual and tags.integer(_COMPRESSION, 1) in _IN_LIBTIFF:
        samples = imagecodecs.tiff_decode(tags.data, index, verbose=True)
    else:
        import tifffile

        with tifffile.TiffFile(io.BytesIO(tags.data)) as file:
            samples = file.pages[index].asarray(maxworkers=1)
    planes = channels if tags.integer(_PLANAR) == 2 else 1
    size = tags.integer(_HEIGHT), tags.integer(_WIDTH)
    samples = samples.reshape(planes, max(tags.integer(_DEPTH), 1), *size, channels // planes)
    return np.moveaxis(samples[:, 0], 0, -1).reshape(*size, channels)


def _interpret(samples: np.ndarray, tags: Directory, lost: list[str]) -> np.ndarray:
    """Grey, RGB or CMYK over the whole range of its type, and alpha if there is any."""
    photometric, bits = tags.integer(_PHOTOMETRIC), tags.integer(_BITS, 1)
    colours = _COLOURS[photometric]
    if (extras := samples.shape[2] - colours) < 0:
        raise LicError("it has fewer channels than its colours need")
    kinds = (tags.integers(_EXTRA) or [_ALPHA])[:extras]  # An unnamed channel is taken as alpha.
    alpha = [colours + i for i, kind in enumerate(kinds) if kind][:1]
    if dropped := extras - len(alpha):
        lost.append(f"{dropped} channel(s) that are neither colour nor alpha are dropped")
        samples = samples[..., [*range(colours), *alpha]]
    indices = samples[..., 0]
    if samples.dtype.kind in "bu" and bits <= 16:
        samples = stored.rescale(samples, (1 << bits) - 1)
    elif samples.dtype.kind == "u" and bits < 32:
        samples = samples << 32 - bits
    if photometric == _PALETTE:
        palette = np.array(tags.integers(_COLOUR_MAP), np.uint16).reshape(3, -1).T
        if palette.max() < 256:  # Some programs forget to scale it to 16 bits.
            palette *= 257
        if samples.dtype == np.uint8 and not ((palette % 257).any() and (palette % 256).any()):
            palette = (palette >> 8).astype(np.uint8)
        opacity = samples[..., 1:] * palette.dtype.type(
            stored.white(palette) // stored.white(samples)
        )
        samples = np.dstack([stored.look_up(indices, palette), opacity])
    if alpha and next(filter(None, kinds)) == _PREMULTIPLIED:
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
        lost.append("L*a*b* is converted to sRGB")
    return samples


def _metadata(tags: Directory) -> Metadata:
    described = {tag: item for tag, item in tags.tree().items() if tag in _EXIF_TAGS}
    points = exif.chromaticities(tags)
    colour = {"cHRM": np.rint(1e5 * np.array(points)).astype(">u4").tobytes()} if points else {}
    return Metadata(
        icc=tags.raw(_ICC),
        colour=colour,
        resolution=exif.resolution(tags),
        exif=directory.pack(described, tags.order) if described else b"",
        xmp=tags.raw(_XMP),
        has_text=_IPTC in tags.entries,
    )


def _pixels(tags: Directory, index: int, lost: list[str]) -> np.ndarray:
    photometric, compression = tags.integer(_PHOTOMETRIC), tags.integer(_COMPRESSION, 1)
    plain = tags.integer(_SAMPLES, 1) == _COLOURS[photometric] and tags.integer(_BITS) == 8
    if photometric == _YCBCR and (tags.integer(_SAMPLES) > 3 or tags.integer(_BITS) > 8):
        raise LicError("TIFF in YCbCr with alpha, or with more than 8 bits, is not supported")
    rendered = photometric == _YCBCR or compression in _FAX_AND_OLDER
    rendered |= compression == _JPEG and plain and photometric in (_GREY, _RGB)
    cut = any(not length or start + length > len(tags.data) for start, length in _segments(tags))
    if cut and (rendered or compression != 1):  # Plain strips may claim more than they need.
        raise LicError(stored.TRUNCATED)
    try:
        with logs.collected() as warnings:
            samples = _rendered(tags, index) if rendered else _as_stored(tags, index)
        if flaw := next(filter(_CORRUPT.search, warnings), None):
            raise ValueError(flaw)
    except (RuntimeError, ValueError, LookupError) as error:
        from tifffile import COMPRESSION

        name = {**{kind.value: kind.name for kind in COMPRESSION}, _OLD_JPEG: "old-style JPEG"}
        kind = f"TIFF ({name.get(compression, compression)}, {tags.integer(_BITS, 1)}-bit samples)"
        cause = f"this {kind} is damaged or not supported: {reason(error)}"
        raise LicError(stored.TRUNCATED if cut else cause) from None
    return samples if rendered else _interpret(samples, tags, lost)


def _pages(data: bytes) -> dict[int, Directory]:
    """The directories that hold a picture at its full size, by their place in the file."""
    pages, seen, tags = {}, {0}, Directory(data)
    while tags.start not in seen:
        alone = len(seen) == 1 and not tags.next and _SUB_DIRECTORIES not in tags.entries
        if _WIDTH in tags.entries and (alone or not tags.integer(_SUBFILE) & 1):
            pages[len(seen) - 1] = tags
        seen.add(tags.start)
        tags = Directory(data, tags.next)
    return pages


def read(data: bytes, max_pixels: int | None) -> Stored:
    """The first page that is no preview."""
    first, pages = Directory(data), _pages(data)
    if _WIDTH not in first.entries:
        raise LicError("it is truncated or damaged: it has no directory")
    if _DNG in first.entries or not pages:
        raise LicError("its first picture is only a preview, as in a camera's raw file")
    index, tags = next(iter(pages.items()))
    check_size(tags.integer(_HEIGHT), tags.integer(_WIDTH), max_pixels)
    if (photometric := tags.integer(_PHOTOMETRIC)) not in _COLOURS:
        raise LicError(f"TIFF with the photometric interpretation {photometric} is not supported")
    lost = ["its Photoshop layers are dropped"] if _HAS_LAYERS.search(tags.raw(_LAYERS)) else []
    samples, metadata = _pixels(tags, index, lost), _metadata(tags)
    if photometric == _LAB:
        metadata = dataclasses.replace(metadata, icc=b"", colour={})
    turn = tags.integer(exif.ORIENTATION)
    return Stored(
        samples,
        metadata,
        cmyk=photometric == _CMYK,
        frames=len(pages) * max(tags.integer(_DEPTH), 1),
        orientation=turn if turn in range(1, 9) else None,
        lost=tuple(lost),
    )


def write(samples: np.ndarray, metadata: Metadata) -> bytes:
    """One uncompressed strip. Pillow writes no 16-bit colour, and tifffile no EXIF."""
    if samples.nbytes > _MAX_BYTES:
        raise LicError("TIFF cannot hold 4 GB")
    height, width, channels = np.atleast_3d(samples).shape
    source = Directory(metadata.exif)
    tags = {tag: item for tag, item in source.tree().items() if tag not in _PIXEL_TAGS}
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
        tags |= {
            exif.WHITE_POINT: entry(RATIONAL, pairs[:4]),
            exif.PRIMARIES: entry(RATIONAL, pairs[4:]),
        }
    if metadata.icc:
        tags[_ICC] = entry(UNDEFINED, metadata.icc)
    if metadata.xmp:
        tags[_XMP] = entry(1, metadata.xmp)
    order = source.order if metadata.exif else "<"  # Some of EXIF's values depend on it.
    return directory.pack(tags, order, samples.astype(f"{order}u{samples.itemsize}").tobytes())
