"""What comes back from a .lic file: metadata, alpha, and the exact pixels of the lossless form."""

import io
import json
import struct
import zlib

import imagecodecs
import numpy as np
import pillow_heif
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image, ImageCms

import lic_jax
import lic_jax.pillow
from image_files import (
    ALPHA,
    DEEP,
    GREY,
    RGB,
    chunk,
    chunks_of,
    exif,
    read,
    saved,
    tiff,
    with_chunks,
    with_segment,
)
from lic_jax import LicError, metrics
from lic_jax.bitstream import container
from lic_jax.codec import lossless_form
from lic_jax.codec.rate_control import Request
from lic_jax.data import graphics
from lic_jax.pictures import images, writing
from lic_jax.pictures.picture import Metadata, Picture
from support import FIXTURES, photo, pipeline, stored
from version_2 import EVERYTHING

pytestmark = [pytest.mark.xdist_group("shipped"), pytest.mark.one_jax]
ICC = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
CHECKER = (np.indices((64, 64)).sum(axis=0) % 2 * 255).astype(np.uint8)
XMP = b'<x tiff:Orientation="6" place="here"/>'


@pytest.fixture(scope="module")
def codec():
    return lic_jax.load(range_coder="builtin")


@pytest.fixture
def through(cli, tmp_path):
    """The file that comes back, and the notices of both commands."""

    def run(data, *flags, suffix=".png"):
        source, file, back = (tmp_path / name for name in ("in", "a.lic", f"out{suffix}"))
        source.write_bytes(data)
        common = "--force", "--range_coder=builtin", f"--model={stored('adaptive')}"
        notices = cli("compress", source, file, *common, *flags).ok().err
        notices += cli("decompress", file, back, *common).ok().err
        return back.read_bytes(), notices

    return run


def opened(data):
    return Image.open(io.BytesIO(data))


@pytest.mark.parametrize("colour", [RGB, GREY], ids=["rgb", "grey"])
def test_alpha_and_the_profile_come_back_exactly(colour, through):
    source = saved(np.dstack([colour, ALPHA]), icc_profile=ICC)
    back = opened(through(source)[0])
    assert back.mode == opened(source).mode and back.info["icc_profile"] == ICC
    assert_array_equal(back.getchannel("A"), ALPHA)
    assert "alpha is dropped" in through(source, suffix=".jpg")[1]
    assert "profile is dropped" in through(source, suffix=".bmp")[1]


@pytest.mark.parametrize("form", ["--nolossless", "--lossless"])
def test_colour_tags_come_back_or_are_missed_aloud(form, through):
    tags = {name: body for name, body in EVERYTHING.colour.items() if name != "sRGB"}
    tags["pHYs"] = struct.pack(">IIB", 11811, 3937, 1)
    source = with_chunks(saved(RGB), *(chunk(name.encode(), body) for name, body in tags.items()))
    back, notices = through(source, form)
    assert tags.items() <= chunks_of(back).items() and not notices
    notices = through(source, form, suffix=".webp")[1]
    assert all(f"{name} is dropped" in notices for name in ("gAMA", "cHRM", "cICP", "resolution"))
    as_tiff = through(source, form, suffix=".tif")[0]
    assert opened(as_tiff).tag_v2[318] == (0.3127, 0.329)
    assert chunks_of(through(as_tiff)[0])["cHRM"] == tags["cHRM"]
    assert chunks_of(through(source, form, "--metadata=none")[0]).keys() == {"IHDR", "IDAT", "IEND"}


@pytest.mark.parametrize("kind", ["PNG", "JPEG", "TIFF", "BMP"])
def test_resolution_comes_back_in_each_format(kind, through):
    back, notices = through(saved(RGB, kind, dpi=(204, 98)), suffix=f".{kind}")
    assert opened(back).info["dpi"] == pytest.approx((204, 98), abs=0.02) and not notices


def test_the_aspect_of_pixels_comes_back_and_turns_with_the_picture(through):
    source = with_chunks(saved(RGB), chunk(b"pHYs", struct.pack(">IIB", 2, 1, 0)))
    assert opened(through(source)[0]).info["aspect"] == (2, 1)
    info = opened(through(source, suffix=".jpg")[0]).info
    assert (info["jfif_unit"], info["jfif_density"]) == (0, (2, 1))
    assert "aspect is dropped" in through(source, suffix=".bmp")[1]
    turned = saved(RGB, "JPEG", dpi=(200, 100), exif=exif(Orientation=6))
    assert opened(through(turned, suffix=".jpg")[0]).info["dpi"] == (100, 200)


def test_a_grey_profile_does_not_end_up_on_rgb(through):
    grey = ICC[:16] + b"GRAY" + ICC[20:]
    back, notices = through(saved(GREY, "JPEG", icc_profile=grey), suffix=".webp")
    assert not opened(back).info.get("icc_profile") and "profile is dropped" in notices


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "WEBP", "TIFF"])
def test_exif_and_xmp_come_back_only_on_request(kind, through):
    tags = Image.Exif()
    tags.update({274: 6, 306: "2020:01:02 03:04:05", 33432: "mine", 34853: {1: "N", 2: (1, 2, 3)}})
    dated = saved(RGB, "JPEG", exif=tags, xmp=XMP)
    source = through(dated, "--metadata=all", "--lossless", suffix=f".{kind}")[0]
    for data in source, through(source, "--metadata=all")[0]:
        found = (image := opened(data)).getexif()
        assert (found[306], found[33432], found.get(274, 1)) == (tags[306], "mine", 1)
        assert found.get_ifd(34853) == {1: "N", 2: (1, 2, 3)}
        assert image.size == (40, 56) and image.info["xmp"] == XMP.replace(b"6", b"1")
    back, notices = through(source)
    assert "EXIF and XMP data is dropped: --metadata=all" in notices
    assert not {"eXIf", "iTXt"} & chunks_of(back).keys()


TEXT = [
    chunk(b"tEXt", b"parameters\0a prompt \xe9"),
    chunk(b"zTXt", b"parameters\0\0" + zlib.compress(b"another")),
    chunk(b"iTXt", b"Title\0\0\0de\0Titel\0" + "Größe".encode()),
]


@pytest.mark.parametrize("form", ["--nolossless", "--lossless"])
def test_png_text_comes_back_only_on_request(form, through):
    source = with_chunks(saved(RGB), *TEXT[:2])
    source = source[:-12] + TEXT[2] + source[-12:]
    back, notices = through(source, form, "--metadata=all")
    assert b"".join(TEXT) in back and opened(back).text["Title"] == "Größe" and not notices
    back, notices = through(source, form)
    assert not opened(back).text and "text is dropped: --metadata=all" in notices
    assert "text is dropped" in through(source, form, "--metadata=all", suffix=".webp")[1]


def test_the_text_of_a_loaded_pil_image_is_kept():
    (image := opened(with_chunks(saved(RGB), *TEXT))).load()
    assert opened(writing.encode(images.as_picture(image), "PNG")[0]).text == image.text


def test_the_stored_file_of_version_3_follows_the_page():
    data = (FIXTURES / "version_3/text.lic").read_bytes()
    file = container.unpack(data)
    assert data[:4] == b"LIC\3" and file.tags[:2] == bytes([10, len(file.tags) - 2])
    assert zlib.decompress(file.tags[2:]) == b"".join(TEXT)
    picture = lossless_form.decode(file, None)
    assert picture.metadata.text == b"".join(TEXT) and np.array_equal(picture.pixels, CHECKER)
    assert lossless_form.encode(picture)[:4] == b"LIC\3"


def test_only_text_passes_for_text():
    picture = Picture(RGB, Metadata(text=chunk(b"tRNS", bytes(6)) + TEXT[0]))
    assert chunks_of(writing.encode(picture, "PNG")[0]).keys() == {"IHDR", "tEXt", "IDAT", "IEND"}


def test_what_even_all_metadata_leaves_out_is_said(through):
    assert "comments" in through(saved(RGB, "JPEG", comment="mine"), "--metadata=all")[1]
    long = saved(RGB, exif=exif(ImageDescription="x" * 70_000))
    assert "EXIF is dropped" in through(long, "--metadata=all", suffix=".jpg")[1]


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_lossless_is_exact_at_both_depths(channels, codec, through):
    deep = DEEP[..., :channels].squeeze().copy()
    deep[:9, :9] *= np.arange(channels).astype("u2").squeeze() < 1  # Colour under no alpha too.
    for samples in deep, deep.astype("u1"), 0 * deep.astype("u1") + 255, deep[:1, :1].astype("u1"):
        back = codec.decompress(codec.compress(samples, lossless=True))
        assert_array_equal(back, samples, strict=True)
    source = imagecodecs.png_encode(deep)
    back, notices = through(source, "--lossless")
    assert_array_equal(imagecodecs.png_decode(back), deep, strict=True)
    assert not notices
    assert_array_equal(
        tifffile.imread(io.BytesIO(through(source, "--lossless", suffix=".tif")[0])), deep
    )
    assert "16-bit" in through(source, "--lossless", suffix=".webp")[1]
    assert "16-bit" in through(source)[1]


def test_sixteen_bits_come_back_as_ppm_and_from_pillow(codec, through):
    source = b"P6\n56 40\n65535\n" + DEEP[..., :3].astype(">u2").tobytes()
    assert through(source, "--lossless", suffix=".ppm") == (source, "")
    data = codec.compress(opened(tiff(DEEP[..., :3])), lossless=True)
    assert_array_equal(codec.decompress(data), DEEP[..., :3])
    assert abs(opened(data) - DEEP[..., :3] / 257).max() <= 0.5


def test_sixteen_bits_leave_python_only_on_request(codec, capsys):
    deep = Image.fromarray(CHECKER.astype("u2") * 257)
    assert_array_equal(codec.decompress(codec.compress(deep)), CHECKER, strict=True)
    assert "16-bit samples are scaled" in capsys.readouterr().err


def animated(kind, **options):
    return saved(RGB, kind, save_all=True, append_images=[Image.fromarray(~RGB)], **options)


def two_heic_pictures():
    file = pillow_heif.from_pillow(Image.fromarray(RGB))
    file.add_from_pillow(Image.fromarray(~RGB))
    file.save(buffer := io.BytesIO(), enc_params={"preset": "ultrafast"})
    return buffer.getvalue()


def box(name, body):
    return struct.pack(">I", 8 + len(body)) + name + body


def with_gain_map():
    """The second picture of a multi-picture file, labelled as Ultra HDR does it."""
    main, rest = animated("MPO").split(b"\xff\xd9", 1)
    label = b'http://ns.adobe.com/xap/1.0/\0<x xmlns:g="http://ns.adobe.com/hdr-gain-map/1.0/"/>'
    return main + b"\xff\xd9" + with_segment(rest, 0xE1, label)


VIDEO = box(b"ftyp", b"mp42\0\0\0\0isom") + box(b"mdat", bytes(99))
MORE_THAN_A_PICTURE = {
    **{kind: (lambda kind=kind: animated(kind), "2 frames") for kind in ("TIFF", "GIF", "WEBP")},
    "MPO": (lambda: animated("MPO"), "2 frames"),
    "APNG": (lambda: animated("PNG", default_image=True), "2 frames"),
    "AVIF": (lambda: animated("AVIF", speed=10), "2 frames"),
    "HEIC": (two_heic_pictures, "2 frames"),
    "JPEG XL": (lambda: imagecodecs.jpegxl_encode(np.stack([RGB, ~RGB]), effort=1), "frames"),
    "PPM": (lambda: saved(RGB, "PPM") * 2, "frames"),
    "plain PGM": (lambda: b"P2 1 1 9\n5\n" * 2, "frames"),
    "JPEG's video": (lambda: saved(RGB, "JPEG") + VIDEO, "video"),
    "AVIF's video": (lambda: saved(RGB, "AVIF", speed=10) + box(b"mpvd", VIDEO), "video"),
    "JPEG's gain map": (with_gain_map, "gain map"),
    "JPEG XL's gain map": (
        lambda: imagecodecs.jpegxl_encode(RGB, usecontainer=True) + box(b"jhgm", bytes(9)),
        "gain map",
    ),
    "CMYK": (lambda: saved(Image.fromarray(RGB).convert("CMYK"), "TIFF"), "CMYK"),
    "floats": (lambda: tiff(GREY / np.float32(300)), "floating-point"),
    "channel": (lambda: tiff(DEEP, photometric="rgb", extrasamples=[0]), "channel"),
}


@pytest.mark.parametrize("name", MORE_THAN_A_PICTURE)
def test_what_is_lost_is_refused_by_lossless_and_else_named(name, cli, tmp_path):
    make, words = MORE_THAN_A_PICTURE[name]
    (source := tmp_path / "in").write_bytes(make())
    command = "compress", source, tmp_path / "a.lic", "--range_coder=builtin"
    cli(*command, "--lossless").fails(words)
    assert not (tmp_path / "a.lic").exists()
    assert words in cli(*command).ok().err
    assert len(read(source.read_bytes()).lost) == 1


def test_lossless_takes_what_only_seems_to_be_more(codec, through):
    labelled = with_gain_map()
    preview = animated("MPO")
    at = preview.index(b"MPF\0") + 70  # The second picture's type.
    preview = preview[:at] + struct.pack("<I", 0x010001) + preview[at + 4 :]
    stale = labelled[: labelled.index(b"\xff\xd9") + 2]
    for data in preview, stale, tiff(GREY / np.float32(255), software=False):
        assert not through(data, "--lossless")[1]
    frame = opened(animated("TIFF"))  # Its caller still has the other.
    assert_array_equal(codec.decompress(codec.compress(frame, lossless=True)), RGB)


def test_a_strip_comes_back_with_the_limit_that_its_refusal_names():
    strip = Picture(np.arange(4_000_000).astype("u1")[None])
    file = container.unpack(lossless_form.encode(strip))
    with pytest.raises(LicError, match=r"too long a side.*--max_pixels=256000000"):
        lossless_form.decode(file, None)
    assert np.array_equal(lossless_form.decode(file, 256_000_000).pixels, strip.pixels)


def test_lossless_coding_finds_a_lack_of_memory_before_it_starts(monkeypatch):
    monkeypatch.setattr(lossless_form, "_WEBP_BYTES_PER_PIXEL", 1 << 48)
    monkeypatch.setattr(Image.Image, "save", lambda *_, **__: pytest.fail("it started"))
    with pytest.raises(MemoryError):
        lossless_form.encode(Picture(RGB))


def test_lossless_excludes_a_rate(codec):
    for options in {"quality": 9}, {"target_bytes": 999}, {"effort": 1}:
        with pytest.raises(LicError, match="exclude each other"):
            codec.compress(RGB, lossless=True, **options)


def test_the_shipped_model_takes_the_smaller_form(codec):
    drawings = [graphics.draw(128, np.random.default_rng(seed)) for seed in (0, 1, 2, 4)]
    scan = np.asarray(Image.fromarray(photo(200, 200)).convert("1").convert("L"))
    tiled = np.tile(np.random.default_rng(0).integers(256, size=(50, 50, 3), dtype="u1"), (5, 5, 1))
    forms = set()
    for pixels in CHECKER, scan, tiled, photo(200, 200), *drawings:
        for quality in 1, 100:
            learned = pipeline(None).encode(Picture(pixels), Request(quality)).data
            exact = codec.compress(pixels, lossless=True)
            assert codec.compress(pixels, quality=quality) == min(learned, exact, key=len)
            forms.add(len(exact) < len(learned))
    assert forms == {True, False}


def test_one_colour_is_exact_at_any_quality_but_keeps_to_a_size_target(codec):
    pixels = np.full((128, 128, 3), (30, 60, 90), np.uint8)
    exact = codec.compress(pixels, lossless=True)
    assert codec.compress(pixels, quality=1) == exact
    assert len(codec.compress(pixels, target_bytes=len(exact) - 1, tune="psnr")) < len(exact)
    assert not container.unpack(pipeline(stored("pyramid")).compress(pixels)).lossless


def test_the_lossless_form_meets_targets_that_the_model_cannot(codec):
    for target in {"target_psnr": 90}, {"target_bytes": 90}:
        assert_array_equal(codec.decompress(codec.compress(CHECKER, **target)), CHECKER)
    for pixels, target in (CHECKER, {"target_bytes": 30}), (photo(99, 99), {"target_psnr": 90}):
        with pytest.raises(LicError, match="out of reach"):
            codec.compress(pixels, **target)


def test_a_photograph_is_not_coded_twice(codec, monkeypatch):
    monkeypatch.setattr(lossless_form, "encode", lambda _: pytest.fail("it was"))
    assert not container.unpack(codec.compress(photo(250, 250))).lossless


def test_only_the_model_is_measured_or_used_when_it_is_the_users(cli, tmp_path):
    (source := tmp_path / "a.png").write_bytes(saved(np.tile(CHECKER, (3, 3))))

    def facts(**flags):
        cli("compress", source, tmp_path / "a.lic", "--force", range_coder="builtin", **flags).ok()
        return json.loads(cli("info", tmp_path / "a.lic", "--json").ok().out)

    assert facts(model=stored("compact"))["form"] == "learned"
    exact = facts()
    assert exact["form"] == "lossless" and sum(exact["streams"].values()) == exact["bytes"]
    cli("info", tmp_path / "a.lic", plot=tmp_path / "bits.png").fails("lossless")
    cli("evaluate", data=source, output=tmp_path / "r.json", quality=90, range_coder="builtin").ok()
    (point,) = json.loads((tmp_path / "r.json").read_text())["points"]
    assert point["images"][0]["bpp"] > 5 * exact["bpp"]


@pytest.mark.parametrize(
    "colour", [photo(96, 128), np.tile(CHECKER, (2, 2))[:96, :, None]], ids=["photo", "drawing"]
)
def test_hidden_colour_costs_nothing_and_harms_nothing(colour, codec):
    seen = np.hypot(*(np.indices((96, 128)) - 48)) < 35
    noise = np.random.default_rng(0).integers(256, size=colour.shape, dtype=np.uint8)
    noisy, black = (
        codec.compress(np.dstack([np.where(seen[..., None], colour, hidden), seen * np.uint8(255)]))
        for hidden in (noise, 0 * noise)
    )
    assert noisy == black
    error = abs(codec.decompress(noisy)[seen, :-1] - colour[seen].astype(int)).mean()
    opaque = np.atleast_3d(codec.decompress(codec.compress(colour)))
    assert error <= 1.1 * abs(opaque[seen] - colour[seen].astype(int)).mean()


def test_a_target_psnr_is_of_the_visible_pixels(codec):
    pixels = np.dstack([photo(96, 128), np.full((96, 128), 255, np.uint8)])
    pixels[:, 32:, 3] = 0
    back = codec.decompress(codec.compress(pixels, target_psnr=30))
    assert 30 <= metrics.psnr(pixels[:, :32, :3], back[:, :32, :3]) <= 30.3


def test_pillow_passes_metadata_both_ways():
    source = opened(with_chunks(saved(RGB), chunk(b"gAMA", struct.pack(">I", 100_000))))
    source.load()
    back = opened(saved(source, "LIC", lossless=True, dpi=(300, 150), exif=exif(Artist="me")))
    assert (back.info["gamma"], back.info["dpi"], back.getexif()[315]) == (1, (300, 150), "me")
    assert_array_equal(back, RGB)


def test_exif_tags_that_a_tiff_file_does_not_get_are_named():
    tags = Image.Exif()
    tags.update({271: "Maker", 531: 1, 50341: b"PrintIM"})
    picture = Picture(photo(8, 8), Metadata(exif=tags.tobytes()[6:]))
    assert writing.encode(picture, "TIFF")[1] == ["the EXIF tags 50341 are dropped in TIFF"]
