"""What EXIF and XMP data say about a picture's orientation, resolution and colours."""

from __future__ import annotations

import dataclasses
import re

import numpy as np

from lic_jax.pictures import picture
from lic_jax.pictures.directory import Directory
from lic_jax.pictures.picture import Metadata, Resolution

HEADER = b"Exif\0\0"
ORIENTATION, X_RESOLUTION, Y_RESOLUTION, UNIT = 274, 282, 283, 296
WHITE_POINT, PRIMARIES = 318, 319
DETAILS, _WIDTH, _HEIGHT = 34665, 40962, 40963
_XMP_ORIENTATION = re.compile(rb"""(tiff:Orientation\s*(?:=\s*["']|>)\s*)([1-8])""")


def bare(data: bytes) -> bytes:
    """Without the header, which some programs write twice."""
    return re.sub(b"^(Exif\0[\0\xff])+", b"", data)


def orientation(metadata: Metadata) -> int:
    tags = Directory(metadata.exif)
    if ORIENTATION in tags.entries:
        value = tags.number(ORIENTATION)
        return int(value) if value in range(1, 9) else 1
    match = _XMP_ORIENTATION.search(metadata.xmp)
    return int(match[2]) if match else 1


def resolution(tags: Directory) -> Resolution | None:
    unit = {2: 1, 3: 2.54}.get(tags.integer(UNIT, 2))
    return picture.resolution(tags.number(X_RESOLUTION), tags.number(Y_RESOLUTION), unit)


def chromaticities(tags: Directory) -> list[float]:
    """The x and y of white, red, green and blue, or nothing."""
    found = [tags.entries[tag].values for tag in (WHITE_POINT, PRIMARIES) if tag in tags.entries]
    pairs = np.concatenate([[], *found])
    sound = len(pairs) == 16 and (pairs[::2] >= 0).all() and (pairs[::2] < pairs[1::2]).all()
    return list(pairs[::2] / pairs[1::2]) if sound else []


def upright(metadata: Metadata, swapped: bool) -> Metadata:
    """The metadata of the picture once it is turned, so that no viewer turns it again."""
    tags, data = Directory(metadata.exif), bytearray(metadata.exif)

    def assign(owner: Directory, tag: int, values: np.ndarray) -> None:
        old = owner.entries[tag]
        if values.shape == old.values.shape:
            data[old.at : old.at + old.values.nbytes] = values.astype(old.values.dtype).tobytes()

    if ORIENTATION in tags.entries:
        assign(tags, ORIENTATION, np.ones(tags.entries[ORIENTATION].values.shape))
    density = metadata.resolution or resolution(tags)
    if swapped:
        density = density and density._replace(x=density.y, y=density.x)
        pairs = (tags, X_RESOLUTION, Y_RESOLUTION), (tags.child(DETAILS), _WIDTH, _HEIGHT)
        for owner, x, y in pairs:
            if x in owner.entries and y in owner.entries:
                assign(owner, x, owner.entries[y].values)
                assign(owner, y, owner.entries[x].values)
    xmp = _XMP_ORIENTATION.sub(rb"\g<1>1", metadata.xmp)
    return dataclasses.replace(metadata, resolution=density, exif=bytes(data), xmp=xmp)
