"""AVIF with libavif and HEIC with libheif. Their boxes turn the picture, and EXIF does not."""

from __future__ import annotations

import dataclasses
import fractions
import io
import re
import struct
from collections.abc import Callable, Iterator

import numpy as np

from lic_jax.errors import LicError, require
from lic_jax.pictures import exif, picture, pil, stored
from lic_jax.pictures.picture import Metadata
from lic_jax.pictures.stored import StoredPicture

# Primaries, transfer curves and matrices, in the numbers of H.273.
_BT709, _UNSPECIFIED, _BT2020, _BY_PRIMARIES, _SRGB = 1, 2, 9, 12, 13
_LUMA_WEIGHTS = {_BT709: (0.2126, 0.7152, 0.0722), _BT2020: (0.2627, 0.678, 0.0593)}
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


def _integers(data: bytes) -> Callable[[int], int]:
    """A function that takes the next integer of so many bytes."""
    stream = io.BytesIO(data)
    return lambda size: int.from_bytes(stream.read(size))


class _Items:
    """What the bindings do not tell of a file that their library has accepted."""

    def __init__(self, data: bytes):
        top = dict(boxes(data))
        self.data, self.is_sequence = data, b"moov" in top
        self.meta = dict(boxes(top.get(b"meta", b"")[4:]))
        self.main = int.from_bytes(self.meta.get(b"pitm", b"")[4:])
        parts = dict(boxes(self.meta.get(b"iprp", b"")))
        self._all_properties = list(boxes(parts.get(b"ipco", b"")))
        self._associations = parts.get(b"ipma", b"")
        table = self.meta.get(b"iref", b"\0")
        size = 4 if table[0] else 2
        self.references = [  # The kind, the item that refers, and those that it refers to.
            (kind, int.from_bytes(body[:size]), np.frombuffer(body[size + 2 :], f">u{size}"))
            for kind, body in boxes(table[4:])
        ]

    def properties(self, owner: int) -> dict[bytes, bytes]:
        """An item's properties by name. A `colr` box goes by its type, such as `nclx`."""
        take, found = _integers(self._associations), dict[bytes, bytes]()
        version, size = take(1), 1 + (take(3) & 1)
        for _ in range(min(take(4), len(self._associations))):
            item = take(4 if version else 2)
            # An index's top bit marks the property as essential.
            indices = [take(size) % (1 << 8 * size - 1) for _ in range(take(1))]
            for name, body in (self._all_properties[i - 1] for i in indices if i and item == owner):
                found |= {body[:4]: body[4:]} if name == b"colr" else {name: body}
        return found

    def contents(self, owner: int) -> bytes:
        """An item's data, which is empty if there is no such item."""
        take = _integers(self.meta[b"iloc"])
        version = take(4) >> 24
        offset_size, length_size = divmod(take(1), 16)
        base_size, index_size = divmod(take(1), 16)
        id_size, index_size = 4 if version == 2 else 2, index_size if version else 0
        for _ in range(take(id_size)):
            item, in_meta, _, base = map(take, (id_size, 2 if version else 0, 2, base_size))
            extents = [[*map(take, (index_size, offset_size, length_size))] for _ in range(take(2))]
            if item == owner:
                source = memoryview(self.meta[b"idat"] if in_meta else self.data)[base:]
                return b"".join(source[start:][: length or None] for _, start, length in extents)
        return b""

    def types(self) -> dict[int, bytes]:
        """The type of each item, but for hidden pictures."""
        table, types = self.meta.get(b"iinf", b"\0"), {}
        for _, body in boxes(table[8 if table[0] else 6 :]):
            end = 8 if body[0] > 2 else 6
            if (kind := body[end + 2 : end + 6]) == b"Exif" or not body[3] & 1:
                types[int.from_bytes(body[4:end])] = kind
        return types

    def describe(self, samples: np.ndarray, metadata: Metadata, frames: int = 1) -> StoredPicture:
        """Adds the colours' meaning, the pixels' shape, and what the file holds beside them."""
        properties, colour = self.properties(self.main), {}
        if (nclx := properties.get(b"nclx")) and not metadata.icc:
            primaries = _BT709 if nclx[1] == _UNSPECIFIED else nclx[1]
            transfer = _SRGB if nclx[3] == _UNSPECIFIED else nclx[3]
            if (primaries, transfer) != (_BT709, _SRGB):
                colour["cICP"] = bytes([primaries, transfer, 0, 1])
        density = exif.resolution(exif.parse(metadata.exif))
        if len(properties.get(b"pasp", b"")) == 8:
            width, height = struct.unpack(">II", properties[b"pasp"])
            density = picture.resolution(height, width, None) or density
        if density and int.from_bytes(properties.get(b"irot", b"")) % 2:
            density = density._replace(x=density.y, y=density.x)
        metadata = dataclasses.replace(metadata, colour=colour, resolution=density)

        types = self.types()
        labels = [body for name, body in self._all_properties if name == b"auxC"]
        labels += types.values()
        lost = [notice for mark, notice in _ATTACHED.items() if any(mark in x for x in labels)]
        if stored.has_video(self.data[8:]):
            lost.append(stored.VIDEO)
        if self.is_sequence and frames == 1:
            lost.append(stored.FRAMES)
        others = {item for item, kind in types.items() if kind in _PICTURES} - {self.main}
        for kind, item, targets in self.references:  # Tiles, previews and alpha are no frames.
            others -= {*targets} if kind == b"dimg" else {item} if kind in b"thmb auxl" else set()
        frames = max(frames, 1 + len(others))
        return StoredPicture(samples, metadata, frames=frames, orientation=1, lost=tuple(lost))


def _crop(samples: np.ndarray, aperture: bytes) -> np.ndarray:
    """Applies a `clap` box, which has a size and its centre's offset from the picture's."""
    numbers = struct.unpack(">IIIIiIiI", aperture)
    width, height, x, y = map(fractions.Fraction, numbers[::2], numbers[1::2])
    left, top = x + (samples.shape[1] - width) / 2, y + (samples.shape[0] - height) / 2
    cropped = samples[int(top) :, int(left) :][: round(height), : round(width)]
    if min(left, top) < 0 or cropped.shape[:2] != (round(height), round(width)):
        raise LicError("its crop reaches outside the picture")
    return cropped


def _stream_colours(stream: bytes, has_420: bool) -> bytes:
    """What an `nclx` box would say, from the last fields of the stream's AV1 sequence header."""
    if not (start := re.match(rb"(?:\x12\0)?\x0a([\1-\x7f])", stream)):
        raise LicError("AVIF that does not declare its colours is not supported")
    fields = int.from_bytes(stream[start.end() :][: ord(start[1])])
    fields >>= (fields & -fields).bit_length() + 2 + 2 * has_420  # The padding, and what follows.
    return struct.pack(">3HB", *(fields >> 1 & 0xFFFFFF).to_bytes(3), (fields & 1) << 7)


def _misconverted_weights(nclx: bytes) -> tuple[float, ...] | None:
    """The luma weights, for the limited range of BT.709 and BT.2020 only.

    For 8 bits, both bindings convert with libyuv, whose blue is then up to 18 levels off.
    """
    primaries, _, matrix, full_range = struct.unpack_from(">3HB", nclx)
    if matrix == _BY_PRIMARIES:
        matrix = _BT709 if primaries == _UNSPECIFIED else primaries
    return None if full_range & 0x80 else _LUMA_WEIGHTS.get(matrix)


def _expand(samples: np.ndarray, weights: tuple[float, ...]) -> np.ndarray:
    """Corrects 8-bit RGB that was converted from limited-range YCbCr as if that were full."""
    luma = np.array(weights, np.float32)[:, None]
    matrix = np.eye(3, dtype=np.float32) * (255 / 224) + luma * (255 / 219 - 255 / 224)
    expanded = samples.copy()
    for row in expanded[..., :3]:
        row[:] = np.rint(row @ matrix - 16 * 255 / 219).clip(0, 255)
    return expanded


def _avif_samples(data: bytes, items: _Items) -> np.ndarray:
    """The samples [H, W, C] of the main picture, before it is cropped or turned."""
    import imagecodecs
    from PIL.AvifImagePlugin import AvifImageFile

    first_tiles = {item: tiles[0] for kind, item, tiles in items.references if kind == b"dimg"}
    coded = first_tiles.get(items.main, items.main)
    if not (configuration := items.properties(coded).get(b"av1C")):
        raise LicError("an AVIF sequence with no main picture is not supported")
    flags, nclx, weights = configuration[2], items.properties(items.main).get(b"nclx"), None
    bits, grey, has_420 = 12 if flags & 32 else 10 if flags & 64 else 8, flags & 16, flags & 4
    if (bits == 8 or items.is_sequence) and not grey:
        weights = _misconverted_weights(nclx or _stream_colours(items.contents(coded), has_420 > 0))
    if weights:  # Its full range is right, so the library is asked for that.
        if not nclx or any(kind == b"prem" for kind, _, _ in items.references):
            case = "premultiplied alpha" if nclx else "no nclx box"
            raise LicError(f"8-bit AVIF in limited range with {case} is not supported")
        data = data.replace(b"colrnclx" + nclx, b"colrnclx" + nclx[:6] + b"\x80")
    if items.is_sequence:  # Asked for one frame, imagecodecs 2026.3 writes all into its buffer.
        samples = pil.samples(AvifImageFile(io.BytesIO(data)))
    else:
        samples = stored.rescale(imagecodecs.avif_decode(data, numthreads=1), (1 << bits) - 1)
    return _expand(samples, weights) if weights else samples


def read_avif(data: bytes, max_pixels: int | None) -> StoredPicture:
    """The main picture, or the first frame. libavif leaves cropping and turning to its caller."""
    from PIL.AvifImagePlugin import AvifImageFile

    # Pillow would rewrite the EXIF data of a turned picture, and fail where that is damaged.
    items = _Items(data)
    table = items.meta.get(b"iinf", b"")
    image = AvifImageFile(io.BytesIO(data.replace(table, table.replace(b"Exif", b"none"), 1)))
    picture.check_size(image.height, image.width, max_pixels)
    samples, properties = _avif_samples(data, items), items.properties(items.main)
    if b"clap" in properties:
        samples = _crop(samples, properties[b"clap"])
    if b"irot" in properties:
        samples = np.rot90(samples, properties[b"irot"][0])
    if b"imir" in properties:
        samples = np.flip(samples, properties[b"imir"][0] & 1)
    tags = next((items.contents(i) for i, kind in items.types().items() if kind == b"Exif"), b"")
    metadata = pil.metadata(image.info | {"exif": tags[4 + int.from_bytes(tags[:4]) :]})
    return items.describe(samples, metadata, image.n_frames)


def read_heic(data: bytes, max_pixels: int | None) -> StoredPicture:
    """The main picture."""
    library = require("pillow_heif", "codecs", "HEIC")
    file = library.open_heif(io.BytesIO(data), convert_hdr_to_8bit=False, hdr_to_16bit=False)
    picture.check_size(file.size[1], file.size[0], max_pixels)
    samples = np.atleast_3d(np.array(file)[:, : file.size[0]])
    samples = stored.rescale(samples, (1 << file.info["bit_depth"]) - 1)
    if file.premultiplied_alpha:
        samples = stored.unpremultiply(samples)
    return _Items(data).describe(samples, pil.metadata(file.info))
