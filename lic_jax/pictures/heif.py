"""AVIF and HEIC. Their decoders turn the picture as its boxes say, and EXIF does not count."""

from __future__ import annotations

import dataclasses
import io
import struct

import numpy as np

from lic_jax.errors import require
from lic_jax.pictures import boxes, exif, picture, pil, stored, vips
from lic_jax.pictures.directory import Directory
from lic_jax.pictures.picture import Metadata
from lic_jax.pictures.stored import Stored

_SRGB, _UNSPECIFIED = (1, 13), 2  # Primaries and transfer, in the numbers of H.273.


def _meta(data: bytes) -> dict[bytes, bytes]:
    return dict(boxes.walk(dict(boxes.walk(data)).get(b"meta", b"")[4:]))


def _main_properties(data: bytes) -> list[tuple[bytes, bytes]]:
    """Those of the main picture: previews, alpha and gain maps have their own."""
    if not (meta := _meta(data)).keys() >= {b"pitm", b"iprp"}:
        return []
    main, parts = int.from_bytes(meta[b"pitm"][4:], "big"), dict(boxes.walk(meta[b"iprp"]))
    properties, table = list(boxes.walk(parts[b"ipco"])), io.BytesIO(parts[b"ipma"])

    def take(size: int) -> int:
        return int.from_bytes(table.read(size), "big")

    version, index_size = take(1), 1 + (take(3) & 1)
    for _ in range(min(take(4), len(parts[b"ipma"]))):
        item = take(4 if version else 2)
        # An index's top bit marks the property as essential.
        indices = [take(index_size) % (1 << 8 * index_size - 1) for _ in range(take(1))]
        if item == main:
            return [properties[index - 1] for index in indices if 0 < index <= len(properties)]
    return []


def _describe(data: bytes, decoded: Stored) -> Stored:
    """Adds what the decoders do not tell."""
    colour, aspect, metadata, properties = {}, None, decoded.metadata, _main_properties(data)
    for name, body in properties:
        if name == b"colr" and body[:4] == b"nclx" and len(body) > 7 and not metadata.icc:
            codes = zip(body[5:8:2], _SRGB, strict=True)
            meaning = tuple(usual if code == _UNSPECIFIED else code for code, usual in codes)
            if meaning != _SRGB:
                colour["cICP"] = bytes([*meaning, 0, 1])
        elif name == b"pasp" and len(body) == 8:
            width, height = struct.unpack(">II", body)
            aspect = picture.resolution(height, width, None)
    density = aspect or exif.resolution(Directory(metadata.exif))
    if density and any(name == b"irot" and int.from_bytes(body) % 2 for name, body in properties):
        density = density._replace(x=density.y, y=density.x)
    moving = b"moov" in dict(boxes.walk(data))
    notices = ("only the first of its frames is kept",) if moving else ()
    metadata = dataclasses.replace(metadata, colour=colour, resolution=density)
    return dataclasses.replace(decoded, metadata=metadata, notices=notices)


def _straight(samples: np.ndarray, data: bytes) -> np.ndarray:
    """libheif leaves colour multiplied by alpha where the file has it so."""
    references = dict(boxes.walk(_meta(data).get(b"iref", b"")[4:]))
    multiplied = b"prem" in references and np.atleast_3d(samples).shape[2] in (2, 4)
    return stored.unpremultiply(samples) if multiplied else samples


def _by_libavif(data: bytes, max_pixels: int | None) -> np.ndarray:
    from PIL.AvifImagePlugin import AvifImageFile

    # With the item of EXIF renamed, Pillow does not parse it, and reports the boxes' orientation.
    items = _meta(data).get(b"iinf", b"")
    image = AvifImageFile(io.BytesIO(data.replace(items, items.replace(b"Exif", b"skip"), 1)))
    orientation = exif.orientation(Metadata(exif=pil.metadata(image.info).exif))
    return stored.turn(pil.decode(image, max_pixels).samples, orientation)


def read_avif(data: bytes, max_pixels: int | None) -> Stored:
    names = "icc-profile-data", "exif-data", "xmp-data"
    wanted = *names, "n-pages", "bits-per-sample"
    fields = vips.decode("heif", data, max_pixels, wanted, header_only=True).fields
    bits = fields["bits-per-sample"]
    # Pillow's libavif enlarges chroma more smoothly, but gives only 8 bits and does not crop.
    if bits == 8 and b"clap" not in dict(_main_properties(data)):
        samples = _by_libavif(data, max_pixels)
    else:
        samples = vips.decode("heif", data, max_pixels).samples
        # libvips only shifts deep samples up, which leaves white short.
        samples = stored.rescale(samples >> 8 * samples.itemsize - bits, (1 << bits) - 1)
        samples = _straight(samples, data)
    icc, tags, xmp = (fields.get(name, b"") for name in names)
    metadata = Metadata(icc, exif=exif.bare(tags), xmp=xmp)
    return _describe(data, Stored(samples, metadata, frames=fields["n-pages"], orientation=1))


def read_heic(data: bytes, max_pixels: int | None) -> Stored:
    library = require("pillow_heif", "codecs", "HEIC")
    file = library.open_heif(io.BytesIO(data), convert_hdr_to_8bit=False, hdr_to_16bit=False)
    picture.check_size(file.size[1], file.size[0], max_pixels)
    samples, info = np.array(file)[:, : file.size[0]], file.info
    samples = _straight(stored.rescale(samples, (1 << info["bit_depth"]) - 1), data)
    icc, tags, xmp = (info.get(name) or b"" for name in ("icc_profile", "exif", "xmp"))
    metadata = Metadata(icc, exif=exif.bare(tags), xmp=xmp)
    return _describe(data, Stored(samples, metadata, frames=len(file), orientation=1))
