"""AVIF with libavif and HEIC with libheif. Their boxes turn the picture, and EXIF does not."""

from __future__ import annotations

import dataclasses
import fractions
import io
import struct
from collections.abc import Iterator

import numpy as np

from lic_jax.errors import LicError, require
from lic_jax.pictures import exif, picture, pil, stored
from lic_jax.pictures.directory import Directory
from lic_jax.pictures.picture import Metadata
from lic_jax.pictures.stored import Stored

_SRGB, _UNSPECIFIED = (1, 13), 2  # Primaries and transfer, in the numbers of H.273.
# Those of red and blue in BT.709 and BT.2020, by the number of their matrix or their primaries.
_LUMA_WEIGHTS, _BY_PRIMARIES = {1: (0.2126, 0.0722), 9: (0.2627, 0.0593)}, 12
_PICTURES = (b"av01", b"hvc1", b"jpeg", b"grid", b"iden", b"iovl")
# By the type of an item, or by a part of an auxiliary picture's label.
_ATTACHED = {
    b"tmap": stored.GAIN_MAP,
    b"hdrgainmap": stored.GAIN_MAP,
    b"auxiliary:depth": stored.DEPTH_MAP,
    b"auxid:2": stored.DEPTH_MAP,
    b"sato": "its bits beyond the main picture's depth are dropped",
}


def boxes(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Each box's name and contents, as far as they are sound."""
    at = 0
    while at + 8 <= len(data):
        size, header = int.from_bytes(data[at : at + 4]) or len(data) - at, 8
        if size == 1:
            size, header = int.from_bytes(data[at + 8 : at + 16]), 16
        if size < header:
            return
        yield data[at + 4 : at + 8], data[at + header : at + size]
        at += size


class _Items:
    """What the bindings do not tell of a file that their library has accepted."""

    def __init__(self, data: bytes):
        top = dict(boxes(data))
        self.meta = dict(boxes(top.get(b"meta", b"")[4:]))
        self.moving, self.has_video = b"moov" in top, stored.has_video(data[8:])
        self.main = int.from_bytes(self.meta.get(b"pitm", b"")[4:])
        parts = dict(boxes(self.meta.get(b"iprp", b"")))
        self.all_properties = list(boxes(parts.get(b"ipco", b"")))
        self._associations = parts.get(b"ipma", b"")
        self.properties = list(self._properties(self.main))
        table = self.meta.get(b"iref", b"\0")
        self.references = [  # The kind, the item that refers, and those that it refers to.
            (kind, int.from_bytes(body[:size]), np.frombuffer(body[size + 2 :], f">u{size}"))
            for size in [4 if table[0] else 2]
            for kind, body in boxes(table[4:])
        ]

    def _properties(self, owner: int) -> Iterator[tuple[bytes, bytes]]:
        table = io.BytesIO(self._associations)

        def take(size: int) -> int:
            return int.from_bytes(table.read(size))

        version, size = take(1), 1 + (take(3) & 1)
        for _ in range(min(take(4), len(self._associations))):
            item = take(4 if version else 2)
            # An index's top bit marks the property as essential.
            indices = [take(size) % (1 << 8 * size - 1) for _ in range(take(1))]
            if item == owner:
                yield from (self.all_properties[index - 1] for index in indices if index)

    def _types(self) -> dict[int, bytes]:
        """Of the items that are not hidden."""
        table, types = self.meta.get(b"iinf", b"\0"), {}
        for _, body in boxes(table[8 if table[0] else 6 :]):
            end = 8 if body[0] > 2 else 6
            if not body[3] & 1:
                types[int.from_bytes(body[4:end])] = body[end + 2 : end + 6]
        return types

    def describe(self, samples: np.ndarray, metadata: Metadata, frames: int = 1) -> Stored:
        """Adds the colours' meaning, the pixels' shape, and what the file holds beside them."""
        colour, density, found = (
            {},
            exif.resolution(Directory(metadata.exif)),
            dict(self.properties),
        )
        if (codes := self.colour_codes()) and not metadata.icc:
            pairs = zip(codes[1:4:2], _SRGB, strict=True)
            meaning = tuple(usual if code == _UNSPECIFIED else code for code, usual in pairs)
            colour = {} if meaning == _SRGB else {"cICP": bytes([*meaning, 0, 1])}
        if len(found.get(b"pasp", b"")) == 8:
            width, height = struct.unpack(">II", found[b"pasp"])
            density = picture.resolution(height, width, None) or density
        if density and int.from_bytes(found.get(b"irot", b"")) % 2:
            density = density._replace(x=density.y, y=density.x)
        metadata = dataclasses.replace(metadata, colour=colour, resolution=density)
        types = self._types()
        labels = [*types.values(), *(body for name, body in self.all_properties if name == b"auxC")]
        lost = [notice for mark, notice in _ATTACHED.items() if any(mark in x for x in labels)]
        lost += [stored.VIDEO] * self.has_video + [stored.FRAMES] * (self.moving and frames == 1)
        others = {item for item, kind in types.items() if kind in _PICTURES} - {self.main}
        for kind, item, targets in self.references:  # Tiles, previews and alpha are no frames.
            others -= {*targets} if kind == b"dimg" else {item} if kind in b"thmb auxl" else set()
        frames = max(frames, 1 + len(others))
        return Stored(samples, metadata, frames=frames, orientation=1, lost=tuple(lost))

    def coding(self) -> tuple[int, bool]:
        """The bits of an AV1 picture, or of its first tile, and whether it is grey."""
        parts = {item: to[0] for kind, item, to in self.references if kind == b"dimg"}
        found = dict(self._properties(parts.get(self.main, self.main)))
        flags = found.get(b"av1C", bytes(3))[2]
        return 12 if flags & 0x20 else 10 if flags & 0x40 else 8, bool(flags & 0x10)

    def colour_codes(self) -> bytes:
        """Primaries, transfer and matrix in two bytes each, and then the flag of full range."""
        nclx = (body for name, body in self.properties if name + body[:4] == b"colrnclx")
        return next(nclx, b"")[4:]


def _crop(samples: np.ndarray, aperture: bytes) -> np.ndarray:
    """By a `clap` box: a size, and its centre's offset from the picture's."""
    numbers = struct.unpack(">IIIIiIiI", aperture)
    if not all(numbers[1::2]):
        raise LicError("its crop is damaged")
    width, height, x, y = map(fractions.Fraction, numbers[::2], numbers[1::2])
    left, top = x + (samples.shape[1] - width) / 2, y + (samples.shape[0] - height) / 2
    cropped = samples[int(top) :, int(left) :][: round(height), : round(width)]
    if min(left, top) < 0 or cropped.shape[:2] != (round(height), round(width)):
        raise LicError("its crop reaches outside the picture")
    return cropped


def _expand(samples: np.ndarray, red: float, blue: float) -> np.ndarray:
    """Corrects 8-bit RGB that was converted from limited-range YCbCr as if that were full."""
    luma = np.array([red, 1 - red - blue, blue], np.float32)
    matrix = np.eye(3, dtype=np.float32) * (255 / 224) + luma[:, None] * (255 / 219 - 255 / 224)
    expanded = samples.copy()
    for row in expanded[..., :3]:
        row[:] = np.rint(row @ matrix - 16 * 255 / 219).clip(0, 255)
    return expanded


def _avif_samples(data: bytes, items: _Items) -> np.ndarray:
    import imagecodecs
    from PIL.AvifImagePlugin import AvifImageFile

    # For 8 bits the bindings make libavif use libyuv, whose blue is up to 18 levels off in the
    # limited range of BT.709 and BT.2020. Its full range is right, so it is asked for that.
    codes, (bits, grey), weights = items.colour_codes(), items.coding(), None
    limited = len(codes) == 7 and not codes[6] & 0x80
    multiplied = any(kind == b"prem" for kind, _, _ in items.references)
    if limited and (bits == 8 or items.moving) and not (grey or multiplied):
        primaries = _SRGB[0] if codes[1] == _UNSPECIFIED else codes[1]
        weights = _LUMA_WEIGHTS.get(primaries if codes[5] == _BY_PRIMARIES else codes[5])
    if weights:
        data = data.replace(b"colrnclx" + codes, b"colrnclx" + codes[:6] + b"\x80")
    if items.moving:  # Asked for one frame, imagecodecs 2026.3 writes them all into its buffer.
        samples = pil.samples(AvifImageFile(io.BytesIO(data)))
    else:
        samples = stored.rescale(imagecodecs.avif_decode(data, numthreads=1), (1 << bits) - 1)
    return _expand(samples, *weights) if weights else samples


def read_avif(data: bytes, max_pixels: int | None) -> Stored:
    """The main picture, or the first frame. libavif leaves cropping and turning to its caller."""
    from PIL import _avif

    # Pillow's image class would rewrite the EXIF data, and fail where that is damaged.
    size, frames, _, icc, tags, orientation, xmp = _avif.AvifDecoder(data, "auto", 1).get_info()
    picture.check_size(size[1], size[0], max_pixels)
    samples = _avif_samples(data, items := _Items(data))
    if aperture := dict(items.properties).get(b"clap"):
        samples = _crop(samples, aperture)
    metadata = pil.metadata({"icc_profile": icc, "exif": tags, "xmp": xmp})
    return items.describe(stored.turn(samples, orientation), metadata, frames)


def read_heic(data: bytes, max_pixels: int | None) -> Stored:
    """The main picture."""
    library = require("pillow_heif", "codecs", "HEIC")
    file = library.open_heif(io.BytesIO(data), convert_hdr_to_8bit=False, hdr_to_16bit=False)
    picture.check_size(file.size[1], file.size[0], max_pixels)
    samples, items = np.atleast_3d(np.array(file)[:, : file.size[0]]), _Items(data)
    samples = stored.rescale(samples, (1 << file.info["bit_depth"]) - 1)
    if file.premultiplied_alpha:
        samples = stored.unpremultiply(samples)
    return items.describe(samples, pil.metadata(file.info))
