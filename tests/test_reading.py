"""Each format's awkward but valid files, and its damaged ones."""

import concurrent.futures
import io
import struct
import sys
import warnings
import zlib

import imagecodecs
import numpy as np
import pillow_heif
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image, ImageCms, ImageOps

from image_files import (
    ALPHA,
    DEEP,
    GREY,
    RGB,
    chunk,
    exif,
    read,
    saved,
    tiff,
    with_chunks,
    with_segment,
)
from lic_jax import LicError
from lic_jax.pictures import images, writing
from support import mutations

# The program silences Pillow's warnings of damaged EXIF data.
pytestmark = [
    pytest.mark.filterwarnings("error", "ignore::UserWarning:PIL.TiffImagePlugin"),
]
JPEG = saved(RGB, "JPEG", quality=90)
FROM_JPEG = np.asarray(Image.open(io.BytesIO(JPEG)))
ICC = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
JBIG_TIFF = tiff(RGB).replace(*(struct.pack("<HHIH", 259, 3, 1, code) for code in (1, 34661)))


def heic(pixels, **options):
    mode = "RGBA"[: pixels.shape[2]] + (";16" if pixels.itemsize == 2 else "")
    file = pillow_heif.from_bytes(mode, pixels.shape[1::-1], pixels.tobytes())
    exact = {"quality": -1, "chroma": 444, "matrix_coefficients": 0}
    file.save(buffer := io.BytesIO(), **exact, **options)
    return buffer.getvalue()


LAYOUTS = {
    "strips": {"rowsperstrip": 7},
    "tiles": {"tile": (16, 32), "compression": "zlib"},
    "planes": {"planarconfig": "separate", "rowsperstrip": 7},
    "tiled_planes": {"planarconfig": "separate", "tile": (16, 16), "compression": "lzw"},
    "zstd_planes": {"planarconfig": "separate", "compression": "zstd"},
    "big_endian": {"byteorder": ">", "compression": "lzw", "predictor": True},
    "bigtiff": {"bigtiff": True, "rowsperstrip": 7},
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
def test_tiff_in_every_layout(layout, dtype):
    for photometric, channels in ("rgb", 3), ("rgb", 4), ("minisblack", 2), ("miniswhite", 2):
        expected = (DEEP >> 8).astype("u1") if dtype == "u1" else DEEP
        expected = expected[..., :channels]
        samples = expected.copy()
        if photometric == "miniswhite":
            samples[..., 0] = ~samples[..., 0]
        samples = (samples / 65535).astype(dtype) if dtype == "f4" else samples
        samples = np.moveaxis(samples, -1, 0) if "planes" in layout else samples
        options = {"planarconfig": "contig", **LAYOUTS[layout], "photometric": photometric}
        data = tiff(samples, extrasamples=[2] * (channels != 3), **options)
        assert_array_equal(read(data).samples, expected, photometric, strict=True)


@pytest.mark.parametrize("bits", [1, 2, 4, 12])
def test_tiff_with_packed_samples(bits):
    samples = DEEP[..., 0] >> 16 - bits
    rows = np.unpackbits(samples.astype(">u2")[..., None].view("u1"), axis=-1)[..., -bits:]
    packed = np.packbits(rows.reshape(len(rows), -1), axis=1)
    data = tiff(np.zeros_like(samples), rowsperstrip=len(samples))
    data = data[: -samples.nbytes] + packed.tobytes().ljust(samples.nbytes, b"\0")
    data = data.replace(*(struct.pack("<HHIH", 258, 3, 1, value) for value in (16, bits)))
    assert abs(read(data).pixels - samples * (255 / (2**bits - 1))).max() <= 0.51


def test_tiff_with_other_colours():
    colours = np.moveaxis(DEEP.reshape(-1, 4)[:256, :3], 0, 1) // 257 * 257
    assert_array_equal(read(tiff(GREY, colormap=colours)).pixels, colours.T[GREY] // 257)
    assert_array_equal(read(tiff(RGB, compression="lzma")).pixels, RGB)
    lossy = tiff(RGB, compression="jpeg")
    assert_array_equal(read(lossy).pixels, Image.open(io.BytesIO(lossy)))
    inks = np.dstack([255 - RGB, 0 * GREY, ALPHA])
    picture = read(tiff(inks, photometric="separated", extrasamples=[2], planarconfig="contig"))
    assert_array_equal(picture.pixels, np.dstack([RGB, ALPHA]))
    # The L*a*b* of sRGB's red.
    red = read(tiff(np.full((4, 4, 3), (138, 81, 70), "u1"), photometric="cielab"))
    assert abs(red.pixels - np.array([255, 0, 0])).max() <= 5 and "sRGB" in red.notices[0]


def test_tiff_with_premultiplied_alpha_or_an_extra_channel():
    multiplied = np.dstack([np.rint(RGB * 257.0 * 0.2), 0 * GREY + 13107.0]).astype("u2")
    picture = read(tiff(multiplied, photometric="rgb", extrasamples=[1]))
    assert_array_equal(picture.pixels, np.dstack([RGB, 0 * GREY + 51]))
    picture = read(tiff(np.dstack([RGB, GREY, ALPHA]), photometric="rgb", extrasamples=[0, 2]))
    assert_array_equal(picture.pixels, np.dstack([RGB, ALPHA]))
    assert "neither colour nor alpha" in picture.notices[0]


@pytest.mark.parametrize("orientation", range(1, 9))
def test_every_orientation_in_every_format(orientation):
    tags = exif(Orientation=orientation)

    def upright(pixels):
        (image := Image.fromarray(pixels)).getexif()[274] = orientation
        return np.asarray(ImageOps.exif_transpose(image))

    xmp = b'http://ns.adobe.com/xap/1.0/\0<x tiff:Orientation="%d"/>' % orientation
    for body in tags, b"Exif\0\0" + tags, xmp:
        assert_array_equal(read(with_segment(JPEG, 0xE1, body)).pixels, upright(FROM_JPEG))
    for data in saved(RGB, exif=tags), saved(RGB, "WEBP", exif=tags, lossless=True):
        assert_array_equal(read(data).pixels, upright(RGB))
        assert_array_equal(images.as_picture(Image.open(io.BytesIO(data))).pixels, upright(RGB))
    turned = tiff(GREY, extratags=[(274, "H", 1, orientation)])
    assert_array_equal(read(turned).pixels, upright(GREY))
    avif = saved(RGB, "AVIF", exif=tags, quality=100, subsampling="4:4:4", speed=10)
    for data in avif, heic(RGB, exif=tags):
        assert abs(read(data).pixels - upright(RGB).astype(int)).max() <= 3


@pytest.mark.parametrize("bits", [1, 2, 4, 8, 16])
def test_a_grey_transparency_key_becomes_alpha(bits):
    samples = DEEP[..., 0] >> 16 - bits
    rows = np.unpackbits(samples.astype(">u2")[..., None].view("u1"), axis=-1)[..., -bits:]
    rows = np.pad(np.packbits(rows.reshape(len(rows), -1), axis=1), ((0, 0), (1, 0)))
    key = int(samples.max())
    data = b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", struct.pack(">IIB4x", 56, 40, bits))
    data += chunk(b"tRNS", struct.pack(">H", key)) + chunk(b"IDAT", zlib.compress(rows.tobytes()))
    data += chunk(b"IEND", b"")
    for picture in read(data), images.as_picture(Image.open(io.BytesIO(data))):
        assert_array_equal(picture.alpha, 255 * (samples != key))
        assert abs(picture.pixels[..., 0] - samples * (255 / (2**bits - 1))).max() <= 0.5


@pytest.mark.parametrize(
    "bad",
    [
        chunk(b"eXIf", b""),
        chunk(b"eXIf", b"II*\0\xff\xff\xff\xff"),
        chunk(b"iCCP", b"name\0\0not deflated"),
        chunk(b"zTXt", b"Comment\0\0" + zlib.compress(bytes(1 << 22))),
        chunk(b"iTXt", b"XML:com.adobe.xmp\0"),
        chunk(b"tEXt", b"Raw profile type exif\0\nexif\n2\nzz"),
        chunk(b"gAMA", b"\1"),
        chunk(b"pHYs", bytes(9)),
        chunk(b"tIME", bytes(7))[:-1] + b"?",
    ],
    ids=lambda bad: bad[4:8].decode(),
)
def test_bad_metadata_costs_no_png(bad):
    picture = read(with_chunks(saved(RGB), bad))
    assert_array_equal(picture.pixels, RGB)
    assert picture.metadata.names == ["PNG text"] * (b"Comment" in bad)


def test_bad_metadata_costs_no_other_picture():
    good = exif(Orientation=1, XResolution=72, YResolution=72, Artist="someone")
    avif = saved(RGB, "AVIF", exif=good, speed=10)
    assert good[-20:] in avif
    for bad in mutations(good[6:], 30, seed=5):
        for marker, prefix in (0xE1, b"Exif\0\0"), (0xE2, b"ICC_PROFILE\0"), (0xE2, b"MPF\0"):
            assert read(with_segment(JPEG, marker, prefix + bad)).pixels.sum() == FROM_JPEG.sum()
        picture = read(saved(RGB, "WEBP", exif=bad, lossless=True, method=0))
        assert picture.pixels.sum() == RGB.sum()
        assert_array_equal(read(writing.encode(picture, "TIFF")[0]).pixels, picture.pixels)
    assert_array_equal(read(avif.replace(good[-20:], b"\xff" * 20)).pixels, read(avif).pixels)
    odd = [(274, "H", 1, 99), (34665, "I", 1, 2**31), (34675, "d", 1, 0.5), (318, "s", 0, "D65")]
    data = tiff(RGB, extratags=[(tag + 1 if tag == 34665 else tag, *rest) for tag, *rest in odd])
    assert_array_equal(read(data.replace(b"\x6a\x87", b"\x69\x87", 1)).pixels, RGB)


@pytest.mark.parametrize(
    "options", [{}, {"progressive": True}, {"restart_marker_rows": 1}], ids=lambda o: "".join(o)
)
def test_a_jpeg_may_lack_its_end_marker_but_no_pixels(options):
    whole = saved(RGB, "JPEG", **options)
    picture = read(whole[:-2])
    assert_array_equal(picture.pixels, Image.open(io.BytesIO(whole)))
    assert "end marker" in picture.notices[0] and not read(whole + b"trailer").notices
    for end in [*range(3, len(whole) - 3, 11), whole.rindex(b"\xff\xda")]:
        with pytest.raises(LicError, match="truncated"):
            read(whole[:end])
    with pytest.raises(LicError, match="truncated"):
        read(whole[:-25] + whole[-2:])


def test_a_jpeg_with_stray_bytes_is_read_with_a_notice():
    whole = saved(RGB, "JPEG", quality=90, restart_marker_rows=1)
    flawed = whole.replace(b"\xff\xd0", b"stray" * 9 + b"\xff\xd0")
    with pytest.raises(LicError, match="truncated"):
        read(flawed[:-40] + flawed[-2:])
    picture = read(flawed)
    assert_array_equal(picture.pixels, FROM_JPEG)
    assert "flaw" in picture.notices[0]


def test_a_jpeg_whose_data_is_corrupt_is_refused():
    whole = saved(RGB, "JPEG", restart_marker_rows=1)
    with pytest.raises(LicError, match=r"damaged.*RST"):
        read(whole.replace(b"\xff\xd0", b"\xff\xd3"))


def test_a_jpeg_too_short_for_its_size_is_not_decoded(monkeypatch):
    blank = saved(np.zeros((2000, 2000), "u1"), "JPEG", progressive=True, quality=1)
    assert read(blank).pixels.shape == (2000, 2000)
    monkeypatch.setitem(sys.modules, "simplejpeg", None)
    with pytest.raises(LicError, match="truncated"):
        read(blank.replace(struct.pack(">HH", 2000, 2000), struct.pack(">HH", 15800, 15800)))


def test_a_lossless_or_deep_jpeg():
    assert_array_equal(read(imagecodecs.jpeg_encode(GREY.copy(), lossless=True)).pixels, GREY)
    deep = imagecodecs.jpeg_encode(GREY.astype("u2") * 16, 100, bitspersample=12)
    assert abs(read(deep).pixels - GREY.astype(int)).max() <= 1


@pytest.mark.parametrize("kind", ["JPEG", "TIFF", "WEBP"])
def test_adobe_rgb_that_only_exif_declares_gets_its_profile(kind):
    def profile(details, others=None, **options):
        tags = Image.Exif()
        tags.update({34665: details, **(others or {})})
        return read(saved(RGB, kind, exif=tags.tobytes(), **options)).metadata.icc

    def in_srgb(icc):
        options = {"colorspace": "rgb", "outcolorspace": "rgb"}
        return imagecodecs.cms_transform(RGB, icc, imagecodecs.cms_profile("srgb"), **options)

    expected = in_srgb(imagecodecs.cms_profile("adobergb")).astype(int)
    primaries = {318: (0.313, 0.329), 319: (0.64, 0.33, 0.21, 0.71, 0.15, 0.06)}
    assert abs(expected - RGB).max() > 20
    declared = [({40961: 2}, None)]
    if kind != "TIFF":  # Where Pillow misplaces a directory within another.
        declared += [({40961: 65535, 40965: {1: "R03"}}, None), ({40961: 65535}, primaries)]
    for details, others in declared:
        assert abs(in_srgb(profile(details, others)) - expected).mean() < 0.5
    assert profile({40961: 2}, icc_profile=ICC) == ICC
    assert not profile({40961: 1, 40965: {1: "R98"}}) and not profile({40961: 65535})


@pytest.mark.parametrize(("channels", "dtype"), [(1, "u2"), (4, "u1"), (3, "u2")])
def test_a_png_that_is_too_long_for_libpng(channels, dtype):
    row = np.resize(DEEP[0, :, :channels].astype(dtype), (1, 1_000_001, channels))
    header = struct.pack(">IIBB3x", 1_000_001, 1, 8 * row.itemsize, (0, 4, 2, 6)[channels - 1])
    body = zlib.compress(b"\0" + row.astype(f">{dtype}").tobytes(), 1)
    data = saved(RGB)[:8] + chunk(b"IHDR", header) + chunk(b"IDAT", body) + chunk(b"IEND", b"")
    if (channels, dtype) == (3, "u2"):
        with pytest.raises(LicError, match="16-bit colour"):
            read(data)
    else:
        assert np.array_equal(np.atleast_3d(read(data).samples), row)


def test_a_png_may_lack_what_follows_its_pixels():
    for rest in b"", chunk(b"tEXt", b"Comment\0cut")[:-6]:
        assert_array_equal(read(saved(RGB)[:-12] + rest).pixels, RGB)


@pytest.mark.parametrize("order", "<>")
def test_a_bigtiff_keeps_its_resolution(order):
    data = tiff(RGB, bigtiff=True, byteorder=order, resolution=(300, 200), software=False)
    picture = read(data)
    assert picture.metadata.resolution == (300, 200, True) and not picture.notices


def test_a_tiff_preview_is_neither_the_picture_nor_a_page():
    with tifffile.TiffWriter(buffer := io.BytesIO()) as file:
        file.write(RGB[::4, ::4], subfiletype=1)
        file.write(RGB)
    picture = read(buffer.getvalue())
    assert np.array_equal(picture.pixels, RGB) and not picture.notices


def test_a_gif_is_transparent_around_its_first_frame():
    data = bytearray(saved(GREY, "GIF"))
    data[6:10] = struct.pack("<HH", 60, 50)
    picture = read(data)
    assert_array_equal(picture.alpha, np.pad(0 * GREY + 255, ((0, 10), (0, 4))))
    assert_array_equal(picture.rgb[:40, :56, 0], GREY)


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (b"P1\n# a comment\n3 1\n010", [[255, 0, 255]]),
        (b"P2 3 1 15\n0 5\r\n15\n", [[0, 85, 255]]),
        (b"P3\n1 1\n255\n1 2 # c\n 3", [[[1, 2, 3]]]),
        (b"P4 3 2\n\xa0\x40", [[0, 255, 0], [255, 0, 255]]),
        (b"P5\n2 1\n255\n\n ", [[10, 32]]),
        (b"P6 1 1 1023\n\0\0\3\xff\1\x55", [[[0, 65535, 21845]]]),
        (b"P7\nWIDTH 1\nHEIGHT 1\nDEPTH 2\nMAXVAL 255\nENDHDR\n\7\x09", [[[7, 9]]]),
        (b"Pf\n1 2\n-1.0\n" + struct.pack("<2f", 1, 0.2), [[13107], [65535]]),
    ],
    ids=lambda value: value[:2].decode() if isinstance(value, bytes) else "",
)
def test_each_kind_of_pnm(data, expected):
    assert read(data).samples.tolist() == expected


def bmp(bits, coding, extra, row, height=1):
    header = struct.pack(
        "<IiiHHIIiiII", 40, 2, height, 1, bits, coding, 0, 0, 0, 2 * (not coding), 0
    )
    return b"BM" + struct.pack("<III", 0, 0, 54 + len(extra)) + header + extra + row


def test_bmp_with_masks_or_a_palette():
    masks = struct.pack("<3I", 0xF800, 0x7E0, 0x1F)
    assert read(bmp(16, 3, masks, b"\0\xf8\xff\7")).pixels.tolist() == [
        [[255, 0, 0], [0, 255, 255]]
    ]
    palette = Image.fromarray(RGB).quantize(16)
    assert_array_equal(read(saved(palette, "BMP")).pixels, palette.convert("RGB"))


@pytest.mark.parametrize("kind", ["GIF", "PNG", "WEBP", "TIFF"])
def test_the_first_frame_is_read_with_its_transparency(kind):
    first = Image.fromarray(RGB).quantize(16).convert("RGBA")
    first.paste((0, 0, 0, 0), (0, 0, 9, 9))
    others = {"save_all": True, "append_images": [first.rotate(90)], "lossless": True}
    data = saved(first, kind, **others)
    picture, seen = read(data), np.asarray(first)[..., 3] > 0
    assert_array_equal(picture.alpha, 255 * seen)
    assert_array_equal(
        picture.pixels[seen], np.asarray(Image.open(io.BytesIO(data)).convert("RGBA"))[seen]
    )
    assert "2 frames" in picture.notices[0]


@pytest.mark.parametrize("bits", [8, 10, 12])
def test_avif_and_jpeg_xl_at_every_depth(bits):
    samples = (DEEP >> 16 - bits).astype("u1" if bits == 8 else "u2")
    expected = np.rint(samples * (np.iinfo(samples.dtype).max / (2**bits - 1)))
    avif = imagecodecs.avif_encode(samples, level=100, bitspersample=bits, speed=10)
    assert_array_equal(read(avif).samples, expected)
    for channels in range(1, 5):
        some = samples[..., :channels].squeeze().copy()
        data = imagecodecs.jpegxl_encode(some, lossless=True, bitspersample=bits, effort=1)
        assert_array_equal(read(data).samples, expected[..., :channels].squeeze())


def test_avif_with_premultiplied_alpha():
    pixels = np.dstack([RGB, 0 * GREY + 128])
    data = saved(pixels, "AVIF", alpha_premultiplied=True, quality=100, subsampling="4:4:4")
    assert abs(read(data).pixels - pixels.astype(int)).max() <= 5


def with_nclx(avif, matrix, full_range):
    """Only the box is changed, and not the stream."""
    at = avif.index(b"nclx") + 9
    return avif[:at] + bytes([matrix, full_range << 7]) + avif[at + 2 :]


def test_avif_whose_blue_would_be_wrong_is_refused():
    data = saved(np.dstack([RGB, ALPHA]), "AVIF", alpha_premultiplied=True, speed=10)
    with pytest.raises(LicError, match="limited range with premultiplied alpha"):
        read(with_nclx(data, matrix=1, full_range=False))


def test_turning_a_picture_moves_nothing_in_its_exif_data():
    tags = Image.Exif()
    tags.update({274: 6, 282: 200, 283: 100, 34665: {37500: b"maker", 40962: 56, 40963: 40}})
    before = tags.tobytes()
    after = b"Exif\0\0" + read(with_segment(JPEG, 0xE1, before)).metadata.exif
    (tags := Image.Exif()).load(after)
    assert (tags[274], tags[282], tags[283], tags.get_ifd(34665)[40962]) == (1, 100, 200, 40)
    assert after.index(b"maker") == before.index(b"maker") and len(after) == len(before)
    avif = saved(RGB, "AVIF", exif=before, speed=10)
    assert read(avif).metadata.exif.index(b"maker") == avif.index(b"maker") - avif.index(b"MM\0*")


def test_a_lack_of_memory_is_not_taken_for_a_damaged_webp(monkeypatch):
    def fail(*_, **__):
        raise imagecodecs.WebpError("WebPDecode", 1)

    def allocate(*_):
        raise MemoryError

    data = saved(RGB, "WEBP")
    monkeypatch.setattr(imagecodecs, "webp_decode", fail)
    with pytest.raises(LicError, match="damaged"):
        read(data)
    with monkeypatch.context() as patch, pytest.raises(LicError, match="out of memory"):
        patch.setattr(np, "empty", allocate)
        read(data)


def test_heic_and_avif_keep_their_depth_and_colour_tags():
    deep = read(heic(DEEP[..., :3], color_primaries=9, transfer_characteristics=16))
    assert abs(deep.samples - DEEP[..., :3].astype(int)).max() <= 64
    assert deep.metadata.colour == {"cICP": bytes([9, 16, 0, 1])}
    avif = saved(RGB, "AVIF", speed=10)
    assert not read(avif).metadata.colour
    hlg = avif.replace(b"nclx\0\1\0\x0d", b"nclx\0\x09\0\x12")
    assert read(hlg).metadata.colour == {"cICP": bytes([9, 18, 0, 1])}
    for data in heic(RGB, icc_profile=ICC), saved(RGB, "AVIF", icc_profile=ICC, speed=10):
        assert read(data).metadata.icc == ICC


def test_jpeg_xl_keeps_its_profile_and_exif():
    tagged = saved(
        RGB,
        "JPEG",
        quality=98,
        subsampling=0,
        icc_profile=ICC,
        exif=exif(Orientation=6, Artist="someone"),
    )
    picture = read(imagecodecs.jpegxl_encode_jpeg(tagged))
    assert abs(picture.pixels - np.rot90(RGB, -1).astype(int)).mean() < 3
    assert picture.metadata.icc == ICC and b"someone" in picture.metadata.exif
    assert not read(imagecodecs.jpegxl_encode(RGB, effort=1)).metadata.names


@pytest.mark.parametrize(
    ("name", "data", "words"),
    [
        ("a.png", b"", "empty"),
        ("a.png", b"some text", "not a PNG, JPEG"),
        ("a.png", saved(RGB)[:-99], "truncated"),
        ("a.png", saved(RGB, "JPEG2000"), "JPEG 2000 files are not supported"),
        ("a.NEF", tiff(RGB), "camera raw"),
        ("a.tif", tiff(RGB, extratags=[(50706, "B", 4, b"\1\4\0\0")]), "only a preview"),
        ("a.tif", tiff(GREY * np.float32(2)), "floating-point samples span"),
        ("a.tif", tiff(GREY.astype("i2") - 300), "signed samples"),
        ("a.tif", JBIG_TIFF, r"TIFF \(JBIG, 8-bit samples\) is damaged or not supported"),
        ("a.tif", tiff(RGB, tile=(16, 16), compression="zstd")[:-99], "truncated"),
        ("a.png", saved(RGB)[:-99] + bytes(87) + saved(RGB)[-12:], "damaged"),
        ("a.png", with_chunks(saved(RGB), chunk(b"tRNS", bytes(6))[:-1] + b"?"), "checksum"),
        ("a.tif", tiff(DEEP[..., :3], photometric="ycbcr", subsampling=(1, 1)), "YCbCr"),
        ("a.bmp", bmp(16, 3, struct.pack("<3I", 0xF, 0xF0, 0xF00), bytes(4)), "bitfields"),
        ("a.bmp", bmp(8, 0, bytes(4) + b"\xff\xff\xff\0", bytes(4)), "grey palette"),
        ("a.webp", saved(RGB, "WEBP")[:-9], "truncated"),
        ("a.pgm", b"P5 4000000 1 255\n", "too long a side.*--max_pixels=256000000"),
        ("a.ppm", b"P6 9 9 255\n123", "truncated"),
        ("a.pgm", b"P5 99999 99999 255\n", "--max_pixels"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_gives_the_true_reason(name, data, words):
    with pytest.raises(LicError, match=f"cannot read {name}: .*{words}"):
        images.read(name, data=bytes(data))


def each_format():
    yield from (saved(RGB, kind) for kind in ("PNG", "JPEG", "WEBP", "BMP", "PPM", "GIF", "AVIF"))
    yield from (tiff(RGB), tiff(RGB, compression="zlib"), heic(RGB))
    yield bytes(imagecodecs.jpegxl_encode(RGB, effort=1))


def test_every_format_refuses_a_cut_file_and_obeys_the_limit(capfd):
    for data in each_format():
        assert images.read("a", 40 * 56, data).pixels.shape == RGB.shape
        with pytest.raises(LicError, match="--max_pixels"):
            images.read("a", 40 * 56 - 1, data)
        for share in 0.02, 0.5, 0.9:
            with pytest.raises(LicError):
                read(data[: int(share * len(data))])
    assert not capfd.readouterr().err


def test_reading_neither_heeds_nor_touches_global_settings(monkeypatch):
    files = [*each_format(), tiff(RGB, compression="zstd")]
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
    filters, before, seen = warnings.filters, list(warnings.filters), set()

    def watch(*_):
        seen.add((Image.MAX_IMAGE_PIXELS, warnings.filters is filters and filters == before))

    for data in files:  # Importing a library may add filters, which is not ours to prevent.
        read(data)
    before[:] = warnings.filters
    sys.setprofile(watch)
    try:
        for data in files:
            read(data)
    finally:
        sys.setprofile(None)
    assert seen == {(10, True)}


def test_threads_each_get_their_own_pixels_or_cause():
    def outcome(data):
        try:
            return read(data).pixels.tobytes()
        except LicError as error:
            return str(error)

    files = [JPEG, tiff(RGB)[:-99], saved(RGB), JBIG_TIFF, JPEG[:-99]]
    expected = list(map(outcome, files))
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        assert list(pool.map(outcome, files * 10)) == expected * 10


@pytest.mark.parametrize(("module", "index"), [("pillow_heif", -2), ("pyjpegxl", -1)])
def test_a_missing_reader_names_its_extra(module, index, monkeypatch):
    data = list(each_format())[index]
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(LicError, match=r"\[codecs\]"):
        read(data)
