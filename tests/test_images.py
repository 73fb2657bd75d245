import io

import imagecodecs
import numpy as np
import pytest
from PIL import Image, ImageOps

from lic_jax import LicError
from lic_jax.pictures import images, writing
from lic_jax.pictures.picture import Metadata
from support import SHARED, needs_shared, photo, stored

RGB = photo(20, 30)
ALPHA = np.random.default_rng(0).integers(256, size=(20, 30), dtype=np.uint8)
MODEL = {"model": stored("adaptive"), "range_coder": "builtin"}


def reread(image, kind="PNG", **options):
    image.save(buffer := io.BytesIO(), kind, **options)
    return images.read("image", data=buffer.getvalue())


@pytest.mark.parametrize("name", ["a.PNG", "a.webp", "a.Tif", "a.tiff", "a.BMP", "a.ppm"])
def test_lossless_formats_come_back_in_any_letter_case(name, tmp_path):
    images.write(tmp_path / name, images.Picture(RGB))
    (found,) = images.find(tmp_path)
    np.testing.assert_array_equal(images.read(found).pixels, RGB)


def test_palette_one_bit_and_cmyk_become_their_colours():
    palette = Image.fromarray(RGB).quantize(16)
    colours = np.reshape(palette.getpalette(), (-1, 3))[np.asarray(palette)]
    np.testing.assert_array_equal(reread(palette).pixels, colours)
    alpha = reread(palette, transparency=3).alpha
    np.testing.assert_array_equal(alpha, 255 * (np.asarray(palette) != 3))
    np.testing.assert_array_equal(reread(Image.fromarray(ALPHA > 99)).pixels, 255 * (ALPHA > 99))
    cyan = reread(Image.new("CMYK", (8, 8), (255, 0, 0, 0)), "JPEG")
    assert abs(cyan.pixels - np.array([0, 255, 255])).max() <= 2 and "CMYK" in cyan.notices[0]


@pytest.mark.parametrize(
    ("kind", "channels"),
    [
        ("png", 1),
        ("png", 2),
        ("png", 3),
        ("png", 4),
        ("tiff", 1),
        ("tiff", 3),
        ("ppm", 1),
        ("ppm", 3),
    ],
)
def test_sixteen_bits_are_scaled_with_a_notice(kind, channels):
    deep = np.linspace(0, 65535, 600 * channels).astype(np.uint16).reshape(20, 30, -1).squeeze()
    if kind == "ppm":
        data = b"P%d 30 20 65535\n" % (5 + channels // 3) + deep.astype(">u2").tobytes()
    else:
        data = bytes(getattr(imagecodecs, f"{kind}_encode")(deep))
    picture = images.read("deep", data=data)
    assert picture.pixels.shape == deep.shape and abs(picture.pixels - deep / 257).max() <= 1
    assert "16-bit" in picture.notices[0]


@pytest.mark.parametrize("kind", ["PNG", "TIFF", "WEBP"])
def test_exif_orientation_is_applied(kind):
    exif = Image.Exif()
    exif[0x0112] = 6
    turned = reread(Image.fromarray(RGB), kind, exif=exif, lossless=True)
    np.testing.assert_array_equal(turned.pixels, np.rot90(RGB, -1))


def test_further_frames_are_mentioned():
    frames = {"save_all": True, "append_images": [Image.fromarray(255 - RGB)]}
    picture = reread(Image.fromarray(RGB), "TIFF", **frames)
    assert "2 frames" in picture.notices[0] and (picture.pixels == RGB).all()


@pytest.mark.parametrize(
    ("array", "words"),
    [
        (RGB * 1.0, "floats in 0..1"),
        (RGB * np.nan, "NaN"),
        (RGB.transpose(2, 0, 1), "channels last"),
        (RGB.astype(np.int32), "uint8"),
        (RGB[None], "H x W x 3"),
        (RGB[:0], "H x W x 3"),
        ("a.png", "PIL image"),
    ],
)
def test_a_wrong_array_is_told_what_is_expected(array, words):
    with pytest.raises(LicError, match=words):
        images.as_picture(array)


@needs_shared
def test_real_files_of_every_format_round_trip(cli, tmp_path):
    for path in sorted((SHARED / "data/formats").iterdir()):
        file, out = tmp_path / f"{path.name}.lic", tmp_path / f"{path.name}.png"
        cli("compress", path, file, **MODEL).ok()
        cli("decompress", file, out, **MODEL).ok()
        with Image.open(path) as source, Image.open(out) as back:
            assert back.size == ImageOps.exif_transpose(source).size, path
            grey = source.mode[0] in "1LI" or "basn4a" in path.name
            assert back.mode.startswith("L") == grey, path
            if source.has_transparency_data:
                alpha = source.convert("RGBA").getchannel("A")
                np.testing.assert_array_equal(back.getchannel("A"), alpha)


@needs_shared
def test_the_awkward_files_hold_their_scene():
    folder = SHARED / "data/awkward"
    scene = Image.open(folder / "scene.png")
    patterns = "*.tif", "*.jpg", "exif_*.png", "big_*.png", "mixed/?.*"
    paths = [path for pattern in patterns for path in folder.glob(pattern)]
    assert len(paths) == 17
    for path in paths:
        pixels = images.read(path).pixels
        expected = np.asarray(scene.convert("L") if pixels.ndim == 2 else scene, int)
        assert abs(pixels - expected).mean() < 4, path


@needs_shared
def test_the_files_that_were_misread_hold_their_pictures():
    folder = SHARED / "data/misread"
    expected = sorted(folder.glob("right/*.png"))
    assert len(expected) == 8
    for right in expected:
        (path,) = folder.glob(f"{right.stem}.*")
        got, wanted = images.read(path), images.read(right)
        assert abs(got.rgb - wanted.rgb.astype(int)).max() <= 1, path
        assert wanted.alpha is None or abs(got.alpha - wanted.alpha.astype(int)).max() <= 1, path
    with pytest.raises(LicError, match="truncated"):
        images.read(folder / "tiled_cut_zlib.tif")
    assert images.read(folder / "adobe_rgb_exif_full.jpg").metadata.icc
    assert "video" in images.read(folder / "motion_xmp.jpg").lost[0]
    assert "gain map" in images.read(folder / "gain_map_8bit.avif").lost[0]


def written(samples, **metadata):
    data, _ = writing.encode(images.Picture.of(samples, Metadata(**metadata)), "PNG")
    return data


def test_png_is_written_exactly_in_the_plainest_mode():
    few = np.asarray(Image.fromarray(RGB).quantize(16).convert("RGB"))
    grey = RGB[..., [1, 1, 1]]
    late = grey.copy()
    late[-1, -1, 0] ^= 1  # In a row that no first look takes in.
    cases = [
        (RGB ^ ALPHA[..., None], "RGB"),
        (few, "P"),
        (np.dstack([few, few[..., 0] // 2]), "P"),
        (grey, "L"),
        (np.dstack([grey, ALPHA]), "LA"),
        (np.uint8(255) * (ALPHA > 99), "1"),
        (late, None),
    ]
    for samples, mode in cases:
        image = Image.open(io.BytesIO(written(samples)))
        assert mode in (image.mode, None)
        np.testing.assert_array_equal(image.convert(Image.fromarray(samples).mode), samples)
    assert Image.open(io.BytesIO(written(grey, icc=b"of RGB"))).mode in ("P", "RGB")


@needs_shared
def test_screenshots_are_written_about_as_small_as_they_came():
    for name in "graph.png", "gui.png", "terminal.png":
        path = SHARED / "data/screens" / name
        assert len(written(images.read(path).samples)) < 1.25 * path.stat().st_size


def test_only_graphics_are_compressed_thoroughly():
    def effort(samples):
        return written(samples).split(b"IDAT")[1][1] >> 6  # zlib's header has it, from 0 to 3.

    smooth = np.asarray(Image.fromarray(photo(300, 300)).resize((600, 600)))
    assert effort(smooth) == 0
    assert effort(np.pad(smooth[:99, :99], ((0, 0), (0, 300), (0, 0)))) >= 2
