"""The stored files of format version 2, read by the package and as docs/formats.md says."""

import io
import itertools
import struct
import zlib

import imagecodecs
import numpy as np
import pytest
from PIL import Image

from lic_jax import LicError
from lic_jax.pictures.picture import Picture
from support import mutations, photo, pipeline, stored
from version_2 import EVERYTHING, FOLDER, PICTURES


def varint(stream):
    byte = next(stream)
    return byte if byte < 128 else byte - 128 + 128 * varint(stream)


def by_the_page(name):
    """The width, height, setting, first stream and tags."""
    data = (FOLDER / f"{name}.lic").read_bytes()
    assert data[:4] == b"LIC\2" and zlib.crc32(data[:-4]) == int.from_bytes(data[-4:])
    learned = data[4] != 255
    rest = iter(data[13 if learned else 5 : -4])
    layout = next(rest)
    count = (layout >> 5) + (learned and layout & 1) + (layout >> 4 & 1) + 1
    width, height, setting, *lengths = (varint(rest) for _ in range(3 + count))
    parts = [bytes(itertools.islice(rest, length)) for length in lengths]
    assert not list(rest)
    records = iter(parts[-1])
    tags = {kind: bytes(itertools.islice(records, varint(records))) for kind in records}
    return width, height, setting, parts[0], tags


@pytest.mark.parametrize("name", PICTURES)
def test_a_stored_file_opens_whole(name):
    original, lossless = PICTURES[name]
    picture = pipeline(stored("adaptive")).decode((FOLDER / f"{name}.lic").read_bytes())
    assert picture.metadata == original.metadata
    if lossless:
        np.testing.assert_array_equal(picture.samples, original.samples, strict=True)
    else:
        np.testing.assert_array_equal(picture.alpha, original.alpha)
        assert abs(picture.pixels.astype(int) - Image.open(FOLDER / "learned.png")).max() <= 1


@pytest.mark.parametrize("name", ["learned", "webp"])
def test_tags_follow_the_page(name):
    tags = by_the_page(name)[-1]
    assert [tags[kind] for kind in range(6)] == list(EVERYTHING.colour.values())
    assert struct.unpack(">ff", tags[6]) == (204, 98)
    assert (zlib.decompress(tags[8]), zlib.decompress(tags[9])) == (EVERYTHING.exif, EVERYTHING.xmp)


@pytest.mark.parametrize(("name", "codec"), [("webp", 0), ("png", 1), ("deep_png", 2)])
def test_the_lossless_form_follows_the_page(name, codec):
    width, height, setting, stream, _ = by_the_page(name)
    expected = PICTURES[name][0].samples
    assert (height, width, setting) == (*expected.shape[:2], codec)
    pixels = (
        imagecodecs.png_decode(stream) if codec else Image.open(io.BytesIO(stream)).convert("LA")
    )
    np.testing.assert_array_equal(pixels, expected)


def test_new_files_have_the_newest_version():
    assert pipeline(stored("adaptive")).encode(Picture(photo(20, 30))).data[:4] == b"LIC\3"


@pytest.mark.parametrize("name", PICTURES)
def test_fuzzed_files_are_refused_or_hold_a_picture_of_the_same_size(name):
    coding, refused = pipeline(stored("adaptive")), 0
    for body in mutations((FOLDER / f"{name}.lic").read_bytes()[:-4], 100, seed=4):
        try:
            picture = coding.decode(body + zlib.crc32(body).to_bytes(4))
        except LicError:
            refused += 1
        else:
            assert picture.pixels.shape[:2] == PICTURES[name][0].pixels.shape[:2]
    assert refused > 50
