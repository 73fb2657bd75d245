"""TIFF. tifffile reads the tags. libtiff decodes the pixels that its binding can hand over."""

from __future__ import annotations

import dataclasses
import io
import re
from typing import TYPE_CHECKING

import numpy as np
from PIL import Image
from PIL.ExifTags import IFD, Base
from PIL.TiffImagePlugin import IFDRational

from lic_jax.errors import LicError, reason
from lic_jax.pictures import exif, pil, stored
from lic_jax.pictures.picture import Metadata, check_size
from lic_jax.pictures.stored import StoredPicture

if TYPE_CHECKING:
    from tifffile import TiffPage

# The tags that say something of a picture, and nothing of how its pixels are stored.
_DESCRIPTIVE = {
    Base.DocumentName, Base.ImageDescription, Base.Make, Base.Model, Base.Software, Base.DateTime,
    Base.Artist, Base.HostComputer, Base.Copyright, Base.Rating, Base.RatingPercent, Base.XPTitle,
    Base.XPComment, Base.XPAuthor, Base.XPKeywords, Base.XPSubject, IFD.Exif, IFD.GPSInfo,
}  # fmt: skip
# TIFF's other baseline tags, which each file sets for itself.
_OF_STORAGE = {*range(Base.NewSubfileType, Base.XMLPacket + 1), Base.InterColorProfile}
_WHITE_IS_ZERO, _GREY, _RGB, _PALETTE, _CMYK, _YCBCR, _LAB = 0, 1, 2, 3, 5, 6, 8
_COLOURS = {_WHITE_IS_ZERO: 1, _GREY: 1, _RGB: 3, _PALETTE: 1, _CMYK: 4, _YCBCR: 3, _LAB: 3}
_PREMULTIPLIED, _ALPHA = 1, 2
_RATIONAL = 5
_PLAIN, _OLD_JPEG, _JPEG = 1, 6, 7
_FAX_AND_OLDER = (2, 3, 4, _OLD_JPEG, 32766, 32771, 32809)
# LZW, Deflate, PackBits, Deflate again, LERC, LZMA, Zstandard and WebP.
_IN_LIBTIFF = (_PLAIN, 5, 8, 32773, 32946, 34887, 34925, 50000, 50001)
_CORRUPT = re.compile("Corrupt JPEG|Premature|Bad code word|length mismatch|Not enough|segments")
_HAS_LAYERS = re.compile(rb"8BIM(Layr|Lr16|Lr32)|MIB8(ryaL|61rL|23rL)")
_MAX_BYTES = 4_200_000_000  # What 32-bit offsets reach, less room for a directory.


def _rendered(data: bytes, page: TiffPage) -> np.ndarray:
    """8-bit colours [H, W, C] from libtiff's RGBA interface, which alone converts YCbCr."""
    import imagecodecs
    import tifffile

    # That interface carries on after a tile or strip that does not decode, so each is tried first.
    for start, length in zip(page.dataoffsets, page.databytecounts, strict=True):
        segment = data[start : start + length]
        if page.compression == _JPEG:
            imagecodecs.jpeg_decode(segment, tables=page.jpegtables)
        elif page.compression not in _FAX_AND_OLDER:
            decompress = tifffile.TIFF.DECOMPRESSORS[page.compression]
            decompress(imagecodecs.bitorder_decode(segment) if page.fillorder == 2 else segment)
    rgb = np.atleast_3d(imagecodecs.tiff_decode(data, page.index, asrgb=True, verbose=True))
    if rgb.shape[2] == 4:  # It mirrors, but does not transpose. Newer bindings bypass it for JPEG.
        orientation = exif.valid_orientation(page.tags.valueof(Base.Orientation))
        rgb = stored.turn(rgb, (orientation - 1) % 4 + 1)
    grey = page.samplesperpixel == 1 and page.photometric != _PALETTE
    return rgb[..., : 1 if grey else 3]


def _unconverted(data: bytes, page: TiffPage) -> np.ndarray:
    """The samples [H, W, C] as they are stored."""
    import imagecodecs

    usual = page.bitspersample in (8, 16, 32, 64) and page.photometric != _CMYK
    if usual and page.compression in _IN_LIBTIFF:
        samples = imagecodecs.tiff_decode(data, page.index, verbose=True)
    else:
        samples = page.asarray(maxworkers=1)
    planes = samples.reshape(page.shaped)[:, 0]  # A volume's first slice.
    return np.moveaxis(planes, 0, -1).reshape(page.imagelength, page.imagewidth, -1)


def _interpret(samples: np.ndarray, page: TiffPage, lost: list[str]) -> np.ndarray:
    """Grey, RGB or CMYK over the whole range of its type, and alpha if there is any."""
    colours, bits = _COLOURS[page.photometric], page.bitspersample
    if (extras := samples.shape[2] - colours) < 0:
        raise LicError("it has fewer channels than its colours need")
    kinds = (page.extrasamples or [_ALPHA])[:extras]  # An unnamed channel is taken as alpha.
    alpha = [colours + i for i, kind in enumerate(kinds) if kind][:1]
    if extras > len(alpha):
        lost.append(stored.OTHER_CHANNELS)
        samples = samples[..., [*range(colours), *alpha]]
    if page.photometric == _PALETTE:
        colour = _palette(page).take(samples[..., 0], axis=0, mode="clip")
        opacity = stored.rescale(samples[..., 1:], (1 << bits) - 1) / stored.white(samples)
        return np.dstack([colour, np.rint(opacity * stored.white(colour)).astype(colour.dtype)])
    if samples.dtype.kind in "bu" and bits <= 16:
        samples = stored.rescale(samples, (1 << bits) - 1)
    elif samples.dtype.kind == "u" and bits < 32:
        samples = samples << 32 - bits
    if alpha and kinds[alpha[0] - colours] == _PREMULTIPLIED:
        samples = stored.unpremultiply(samples)
    if page.photometric == _WHITE_IS_ZERO:
        if samples.dtype.kind == "i":
            raise LicError("TIFF with signed samples where white is zero is not supported")
        samples = np.dstack([stored.white(samples) - samples[..., 0], samples[..., 1:]])
    if page.photometric == _LAB:
        if samples.dtype.kind == "f":
            raise LicError("TIFF with floating-point L*a*b* samples is not supported")
        top = (samples >> 8 * samples.itemsize - 8).astype(np.uint8)
        lab = Image.frombytes("LAB", samples.shape[1::-1], top[..., :3].tobytes())
        samples = np.dstack([np.asarray(lab.convert("RGB")), top[..., 3:]])
        lost.append("L*a*b* is converted to sRGB")
    return samples


def _palette(page: TiffPage) -> np.ndarray:
    """[N, 3], or [N, 1] if all is grey. It has 8 bits if those hold it."""
    palette = np.asarray(page.colormap, np.uint16).T
    if palette.max() < 256:  # Some programs forget to scale it to 16 bits.
        palette = palette * 257
    if not ((palette % 257).any() and (palette % 256).any()):
        palette = (palette >> 8).astype(np.uint8)
    return palette[:, :1] if (palette == palette[:, :1]).all() else palette


def _samples(data: bytes, page: TiffPage, lost: list[str]) -> np.ndarray:
    """The page's samples [H, W, C], by whichever way gives them rightly."""
    photometric, compression, bits = page.photometric, page.compression, page.bitspersample
    if photometric not in _COLOURS:
        raise LicError(f"TIFF with the photometric interpretation {photometric} is not supported")
    if not isinstance(bits, int):
        raise LicError("its channels differ in depth, which is not supported")
    plain = page.samplesperpixel == _COLOURS[photometric] and bits == 8
    if photometric == _YCBCR and (page.samplesperpixel > 3 or bits > 8):
        raise LicError("TIFF in YCbCr with alpha, or with more than 8 bits, is not supported")
    rendered = photometric == _YCBCR or compression in _FAX_AND_OLDER
    rendered |= compression == _JPEG and plain and photometric in (_GREY, _RGB)
    segments = zip(page.dataoffsets, page.databytecounts, strict=False)
    cut = any(not length or start + length > len(data) for start, length in segments)
    if cut and (rendered or compression != _PLAIN):  # Plain strips may claim more than they need.
        raise LicError(stored.TRUNCATED)
    try:
        with stored.decoder_warnings() as warnings:
            samples = _rendered(data, page) if rendered else _unconverted(data, page)
        if flaw := next(filter(_CORRUPT.search, warnings), None):
            raise ValueError(flaw)
    except (RuntimeError, ValueError, LookupError) as error:
        name = "old-style JPEG" if compression == _OLD_JPEG else getattr(compression, "name", None)
        cause = f"this TIFF ({name or compression}, {bits}-bit samples) is damaged or not supported"
        raise LicError(stored.TRUNCATED if cut else f"{cause}: {reason(error)}") from None
    return samples if rendered else _interpret(samples, page, lost)


def _descriptive(source: Image.Exif) -> Image.Exif:
    """A copy of the descriptive tags, with the directories that they point to."""
    tags = Image.Exif()
    tags.endian = source.endian  # Some values depend on it.
    for tag in _DESCRIPTIVE & set(source):
        tags[tag] = source.get_ifd(tag) if tag in (IFD.Exif, IFD.GPSInfo) else source[tag]
    if IFD.Interop in tags.get(IFD.Exif, ()):
        tags[IFD.Exif][IFD.Interop] = source.get_ifd(IFD.Interop)
    return tags


def _metadata(data: bytes, page: TiffPage, notices: list[str]) -> Metadata:
    values = {tag.code: tag.value for tag in page.tags}
    for tag in page.tags:
        if tag.dtype == _RATIONAL and isinstance(tag.value, tuple):
            values[tag.code] = list(map(IFDRational, tag.value[::2], tag.value[1::2]))
    info = {"xmp": values.get(Base.XMLPacket)}
    if page.photometric != _LAB:
        info["icc_profile"] = values.get(Base.InterColorProfile)
        info["chromaticity"] = exif.chromaticities(values)
    if any(tag in page.tags for tag in _DESCRIPTIVE):
        tags = Image.Exif()
        tags.endian, tags.bigtiff = page.parent.byteorder, page.parent.is_bigtiff
        try:
            tags.load_from_fp(io.BytesIO(data), page.offset)
            info["exif"] = _descriptive(tags).tobytes()
        except Exception:  # Bad metadata raises many types, and costs no picture.
            notices.append("its descriptive tags cannot be read, and are dropped")
    density, has_iptc = exif.resolution(values), Base.IPTCNAA in values
    return dataclasses.replace(pil.metadata(info), resolution=density, has_comments=has_iptc)


def read(data: bytes, max_pixels: int | None) -> StoredPicture:
    """The first page that is no preview."""
    import tifffile

    with stored.decoder_warnings():
        file = tifffile.TiffFile(io.BytesIO(data), is_lsm=False, is_ndpi=False, is_scanimage=False)
        if not (pages := [file.pages[i].aspage() for i in range(len(file.pages))]):
            raise LicError("it is truncated or damaged: it has no directory")
        if len(pages) > 1 or pages[0].subifds:
            pages = [page for page in pages if page.imagewidth and not page.is_reduced]
        if not pages or file.pages.first.is_dng:
            raise LicError("its first picture is only a preview, as in a camera's raw file")
        page, notices, lost = pages[0], list[str](), list[str]()
        check_size(page.imagelength, page.imagewidth, max_pixels)
        if _HAS_LAYERS.search(page.tags.valueof("ImageSourceData", b"")):
            lost.append("its Photoshop layers are dropped")
        orientation = page.tags.valueof(Base.Orientation)
        return StoredPicture(
            _samples(data, page, lost),
            _metadata(data, page, notices),
            cmyk=page.photometric == _CMYK,
            frames=len(pages) * page.imagedepth,
            orientation=None if orientation is None else exif.valid_orientation(orientation),
            notices=tuple(notices),
            lost=tuple(lost),
        )


def write(samples: np.ndarray, metadata: Metadata, notices: list[str]) -> bytes:
    """A file of one uncompressed strip. Pillow saves no 16-bit colour, and tifffile no EXIF."""
    if samples.nbytes > _MAX_BYTES:
        raise LicError("TIFF cannot hold 4 GB")
    height, width, channels = np.atleast_3d(samples).shape
    try:
        (source := Image.Exif()).load(metadata.exif)
        (tags := _descriptive(source)).tobytes()
        if others := sorted(source.keys() - _DESCRIPTIVE - _OF_STORAGE):
            notices.append(f"the EXIF tags {', '.join(map(str, others))} are dropped in TIFF")
    except Exception:  # Bad metadata raises many types, and costs no picture.
        tags = Image.Exif()
        notices.append(stored.DAMAGED_EXIF)
    tags.endian = tags.endian or "<"
    tags[Base.ImageWidth], tags[Base.ImageLength] = width, height
    tags[Base.SamplesPerPixel] = channels
    tags[Base.BitsPerSample] = (8 * samples.itemsize,) * channels
    tags[Base.Compression] = _PLAIN
    tags[Base.PhotometricInterpretation] = _RGB if channels > 2 else _GREY
    tags[Base.StripOffsets] = 0  # Pillow counts it from the end of the tags.
    tags[Base.RowsPerStrip], tags[Base.StripByteCounts] = height, samples.nbytes
    if channels in (2, 4):
        tags[Base.ExtraSamples] = _ALPHA
    if metadata.resolution:
        tags[Base.XResolution], tags[Base.YResolution], per_inch = metadata.resolution
        tags[Base.ResolutionUnit] = 2 if per_inch else 1
    if points := pil.info(metadata).get("chromaticity"):
        tags[Base.WhitePoint], tags[Base.PrimaryChromaticities] = points[:2], points[2:]
    if metadata.icc:
        tags[Base.InterColorProfile] = metadata.icc
    if metadata.xmp:
        tags[Base.XMLPacket] = metadata.xmp
    strip = samples.astype(f"{tags.endian}u{samples.itemsize}")
    return exif.bare(tags.tobytes()) + strip.tobytes()
