"""Builds image files, by other means than the package's own."""

import io
import struct
import zlib

import numpy as np
import tifffile
from PIL import Image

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
