"""What EXIF and XMP data say about a picture's orientation and resolution."""

from __future__ import annotations

import contextlib
import dataclasses
import re
import struct
from collections.abc import Mapping

import numpy as np
from PIL import Image
from PIL.ExifTags import IFD, Base

from lic_jax.pictures import picture
from lic_jax.pictures.picture import Metadata, Resolution

HEADER = b"Exif\0\0"
_XMP_ORIENTATION = re.compile(rb"""(tiff:Orientation\s*(?:=\s*["']|>)\s*)([1-8])""")
_HORIZONTAL_TAGS = (Base.XResolution, Base.ExifImageWidth)  # The next tag is the vertical one.

Tags = Mapping[int, object]


def bare(data: bytes) -> bytes:
    """EXIF data without the header, which some programs write twice."""
    return re.sub(b"^(Exif\0[\0\xff])+", b"", data)


def parse(data: bytes, directory: IFD | None = None) -> Tags:
    """The tags of the first directory, or of a named one. Empty if it is missing or damaged."""
    with contextlib.suppress(Exception):  # Bad metadata raises many types, and costs no picture.
        (tags := Image.Exif()).load(data)
        return dict(tags if directory is None else tags.get_ifd(directory))
    return {}


def numbers(tags: Tags, *wanted: int) -> list[float]:
    """The values of the wanted tags, end to end. Empty if one is missing or is no number."""
    with contextlib.suppress(KeyError, TypeError, ValueError):
        return np.hstack([np.array(tags[tag], float) for tag in wanted]).tolist()
    return []


def valid_orientation(value: object) -> int:
    """The value if it is one of EXIF's eight orientations, and else that of an upright picture."""
    return next((orientation for orientation in range(1, 9) if orientation == value), 1)


def orientation(metadata: Metadata) -> int:
    """The orientation that EXIF gives, or else XMP."""
    match = _XMP_ORIENTATION.search(metadata.xmp)
    return valid_orientation(parse(metadata.exif).get(Base.Orientation, match and int(match[2])))


def resolution(tags: Tags) -> Resolution | None:
    """The resolution in the tags of EXIF or TIFF."""
    if len(density := numbers(tags, Base.XResolution, Base.YResolution)) != 2:
        return None
    unit = tags.get(Base.ResolutionUnit, 2)
    units_per_inch = 1 if unit == 2 else 2.54 if unit == 3 else None
    return picture.resolution(density[0], density[1], units_per_inch)


def chromaticities(tags: Tags) -> list[float]:
    """The x and y of white, red, green and blue, or nothing."""
    points = numbers(tags, Base.WhitePoint, Base.PrimaryChromaticities)
    return points if len(points) == 8 and all(0 <= value < 1 for value in points) else []


def upright(metadata: Metadata, transposed: bool) -> Metadata:
    """The metadata of the picture once it is turned, so that no viewer turns it again.

    Entries are changed in place. Pillow's writer would move the data that makers' notes point to.
    """
    data, tags = metadata.exif, parse(metadata.exif)
    order = "<" if data.startswith(b"II") else ">"

    def entry(tag: int) -> bytes:
        """A pattern for an entry with one value: its tag, and then its type, count and value."""
        number, one = (re.escape(struct.pack(order + f, n)) for f, n in (("H", tag), ("I", 1)))
        return b"(?s:(%s)(..%s....))" % (number, one)

    if tags.get(Base.Orientation, 1) != 1:
        as_stored = struct.pack(order + "HHIH2x", Base.Orientation, 3, 1, 1)
        data = re.sub(entry(Base.Orientation), lambda _: as_stored, data)
    density = metadata.resolution or resolution(tags)
    if transposed:
        density = density and density._replace(x=density.y, y=density.x)
        for tag in _HORIZONTAL_TAGS:
            data = re.sub(entry(tag) + entry(tag + 1), rb"\1\4\3\2", data, count=1)
    xmp = _XMP_ORIENTATION.sub(rb"\g<1>1", metadata.xmp)
    return dataclasses.replace(metadata, resolution=density, exif=data, xmp=xmp)
