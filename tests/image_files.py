"""Builds image files, by other means than the package's own."""

import io
import struct
import zlib

import imagecodecs
import numpy as np
import tifffile
from PIL import Image, ImageOps

from lic_jax.pictures import images
from support import photo

RGB = photo(40, 56)
GREY = RGB[..., 1]
ALPHA = np.random.default_rng(0).integers(256, size=GREY.shape, dtype=np.uint8)
DEEP = np.random.default_rng(1).integers(65536, size=(*GREY.shape, 4), dtype=np.uint16)


def read(data):
    return images.read("image", data=bytes(data))


def saved(image, kind="PNG", **options):
    image = Image.fromarray(image) if isinstance(image, np.ndarray) else image
    image.save(buffer := io.BytesIO(), kind, **options)
    return buffer.getvalue()


def tiff(samples, **options):
    tifffile.imwrite(buffer := io.BytesIO(), samples, metadata=None, **options)
    return buffer.getvalue()


def subsampled_tiff(ycbcr, subsampling, reference, compression=None, tile=None):
    """Each block of luma is followed by its two samples of chroma, which tifffile cannot write."""
    (across, down), (height, width) = subsampling, tile or ycbcr.shape[:2]
    encode = {None: bytes, "lzw": imagecodecs.lzw_encode, "zlib": zlib.compress}[compression]
    segments = []
    for top in range(0, len(ycbcr), height):
        for left in range(0, ycbcr.shape[1], width):
            part = ycbcr[top : top + height, left : left + width]
            luma = part[..., 0].reshape(height // down, down, -1, across).swapaxes(1, 2)
            blocks = np.dstack([luma.reshape(*luma.shape[:2], -1), part[::down, ::across, 1:]])
            segments.append(encode(blocks.tobytes()))
    layout = {"tile": tile} if tile else {"rowsperstrip": height}
    layout |= {"shape": ycbcr.shape, "dtype": "u1", "compression": "zlib"}
    file = io.BytesIO(tiff(iter(segments), photometric="ycbcr", subsampling=(1, 1), **layout))
    with tifffile.TiffFile(file) as parsed:
        tags = parsed.pages[0].tags
        tags["Compression"].overwrite({None: 1, "lzw": 5, "zlib": 8}[compression])
        tags["YCbCrSubSampling"].overwrite(subsampling)
        tags["ReferenceBlackWhite"].overwrite([x for value in reference for x in (value, 1)])
    return file.getvalue()


def upright(samples, orientation):
    """As Pillow turns a picture that has this orientation."""
    places = Image.fromarray(np.arange(samples[..., 0].size, dtype="i4").reshape(samples.shape[:2]))
    places.getexif()[274] = orientation
    return samples.reshape(-1, samples.shape[2])[np.asarray(ImageOps.exif_transpose(places))]


def chunk(name, body):
    return struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body))


def with_chunks(png, *chunks):
    return png[:33] + b"".join(chunks) + png[33:]


def chunks_of(png):
    found, at = {}, 8
    while at < len(png):
        size, name = struct.unpack_from(">I4s", png, at)
        found[name.decode()], at = png[at + 8 : at + 8 + size], at + size + 12
    return found


def with_segment(jpeg, marker, body):
    return jpeg[:2] + struct.pack(">BBH", 255, marker, len(body) + 2) + body + jpeg[2:]


def exif(**tags):
    from PIL.ExifTags import Base

    data = Image.Exif()
    data.update({Base[name]: value for name, value in tags.items()})
    return data.tobytes()
