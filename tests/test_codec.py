import json
import sys

import numpy as np
import pytest
from PIL import Image, ImageDraw

import lic_jax
from lic_jax import LicError, methods, metrics
from lic_jax.pictures.images import Picture
from lic_jax.runtime import tiles
from support import photo, pipeline, sampled, stored

MODEL = {"model": stored("adaptive"), "range_coder": "builtin"}


def load(method):
    return lic_jax.load(stored(method), range_coder="builtin")


def test_arrays_and_pil_images_come_back_with_their_channels():
    codec, rgb = load("adaptive"), photo(30, 41)
    for pixels in rgb, rgb[..., 0], np.dstack([rgb, rgb[..., 1]]), rgb[::-1, ::2]:
        data = codec.compress(pixels)
        assert codec.decompress(data).shape == pixels.shape
        assert data == codec.compress(Image.fromarray(pixels)) == codec.compress(pixels / 255)


@pytest.mark.parametrize(
    "method", [pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in methods.NAMES]
)
def test_hard_pictures_round_trip(method):
    codec, text = load(method), Image.new("RGB", (80, 64), "white")
    ImageDraw.Draw(text).text((2, 2), "lic_jax\n0123 <&>", "black")
    noise = np.random.default_rng(0).integers(256, size=(64, 80, 3), dtype=np.uint8)
    checkers = (np.indices((64, 80)).sum(axis=0) % 2 * 255).astype(np.uint8)
    for pixels in noise, checkers, np.array(text):
        assert codec.decompress(codec.compress(pixels)).shape == pixels.shape
    black, white = (codec.decompress(codec.compress(0 * noise + v)) for v in (0, 255))
    assert black.mean() < 100 and white.mean() > 155


def test_tiles_cover_any_length_once_with_their_halo():
    for size in range(64, 4000, 64):
        spans = tiles.spans(size, 512, 128)
        assert [s.first for s in spans] + [size] == [0] + [s.last for s in spans]
        for start, stop, first, last in spans:
            assert 0 <= start < stop <= size and stop - start <= 512 and first < last
            assert (not first or first - start >= 128) and (last == size or stop - last >= 128)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    sampled(
        [name for name in methods.NAMES if name != "pyramid"],
        "dual_branch",
        "resgdn",
        "adaptive",
        "compact",
    ),
)
def test_tiled_coding_is_within_005_db_and_2_percent_of_untiled(method, monkeypatch):
    coding, pixels, results = pipeline(stored(method)), photo(700, 600), []
    for tile in 1, 2:  # 512 rows need two tiles, and then 512 columns do.
        monkeypatch.setattr(tiles, "choose", lambda *_, tile=tile: tile)
        results.append(coding.encode(Picture(pixels)).data)
    monkeypatch.setattr(tiles, "choose", lambda *_: 3)
    whole = coding.encode(Picture(pixels)).data
    expected = metrics.psnr(pixels, coding.decode(whole).pixels)
    for data in results:
        assert len(data) == pytest.approx(len(whole), rel=0.02)
        assert metrics.psnr(pixels, coding.decode(data).pixels) == pytest.approx(expected, abs=0.05)


def test_the_pixel_limit_can_be_moved(cli, photos, tmp_path):
    arguments = "compress", photos / "0.png", tmp_path / "a.lic"
    cli(*arguments, max_pixels=176 * 200 - 1, **MODEL).fails("200x176", "--max_pixels")
    cli(*arguments, max_pixels=176 * 200, **MODEL).ok()


def test_info_accounts_for_every_byte(cli):
    file = stored("asymmetric").with_suffix(".lic")
    facts = json.loads(cli("info", file, "--json", model=stored("asymmetric")).ok().out)
    assert list(facts["streams"]) == ["header", "flags", "z", "y"]
    assert (
        sum(facts["streams"].values()) == file.stat().st_size and facts["streams"]["header"] <= 32
    )
    assert facts["bpp"] == 8 * file.stat().st_size / (120 * 150)
    assert "method: asymmetric" in cli("info", file).ok().out
    assert facts["fingerprint"] in cli("info", stored("asymmetric")).ok().out


@pytest.mark.parametrize("method", ["asymmetric", "resgdn"])
def test_info_plots_where_the_bits_went(method, cli, tmp_path):
    file = stored(method).with_suffix(".lic")
    cli("info", file, model=stored(method), plot=tmp_path / "bits.png").ok()
    assert np.asarray(Image.open(tmp_path / "bits.png")).std() > 10


@pytest.mark.xdist_group("resgdn")
def test_resgdn_meets_targets_as_closely_as_its_steps_allow():
    codec, pixels = load("resgdn"), photo(96, 128)
    middle = codec.compress(pixels, quality=50)
    reached = metrics.psnr(pixels, codec.decompress(middle))
    assert codec.compress(pixels, target_bytes=len(middle)) == middle
    assert len(codec.compress(pixels, target_bytes=len(middle) - 1)) < len(middle)
    assert codec.compress(pixels, target_psnr=reached) == middle
    for target in {"target_bpp": 0.001}, {"target_psnr": 99}:
        with pytest.raises(LicError, match="out of reach"):
            codec.compress(pixels, **target)


@pytest.mark.parametrize(
    ("method", "options", "words"),
    [
        ("adaptive", {"quality": 50}, "variable-rate"),
        ("resgdn", {"quality": 101}, "1 to 100"),
        ("resgdn", {"target_bpp": float("nan")}, "positive"),
        ("resgdn", {"quality": 5, "target_bytes": 999}, "exclude each other"),
    ],
)
def test_an_impossible_request_is_refused(method, options, words):
    with pytest.raises(LicError, match=words):
        load(method).compress(photo(8, 8), **options)


def test_a_missing_codec_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "av", None)
    with pytest.raises(LicError, match=r"\[codecs\]"):
        load("resgdn").compress(photo(20, 20))
