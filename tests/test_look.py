"""The tunings, and the steps that a file of `pyramid` can carry."""

import dataclasses
import io
import json

import jax
import numpy as np
import pytest
import reference_pyramid
from PIL import Image

import lic_jax
import lic_jax.pillow
from lic_jax import LicError, metrics
from lic_jax.bitstream import container
from lic_jax.codec.rate_control import Request
from lic_jax.evaluation import ssimulacra
from lic_jax.pictures import images
from lic_jax.pictures.picture import Picture
from lic_jax.pyramid import design, look
from lic_jax.pyramid.integer import analysis, steps
from lic_jax.pyramid.integer.steps import Row, Steps
from lic_jax.pyramid.networks import weighting
from lic_jax.workflows import demo
from support import FIXTURES, mutations, photo, pipeline, stored, write_photos

pytestmark = [pytest.mark.xdist_group("shipped"), pytest.mark.one_jax]
CAT = images.read(demo.sample("chelsea.png")).rgb


def random_steps(size, random, most=40):
    level = int(random.choice(steps.MAP_LEVELS))
    rows = random.integers(-most, most + 1, (random.integers(1, 9), 5)).tolist()
    numbers = random.integers(-2, 3, steps.map_size(size, level), np.int16)
    return Steps(tuple(Row(*row) for row in rows), level, numbers)


def file_with(codec, pixels, chosen):
    plain = container.unpack(codec.encode(Picture(pixels)).data)
    coded = codec.coder.integer.encode(pixels, plain.setting, chosen)
    streams = tuple(coded.streams.values())
    return container.pack(dataclasses.replace(plain, streams=streams, latent_crc=coded.crc))


def test_no_machines_powers_can_change_a_step():
    exact = 2 ** (np.arange(-256, 257) / 64)
    for error in -1e-14, 1e-14:
        assert (np.float32(exact * (1 + error)) == steps.POWERS).all()


@pytest.mark.parametrize(("seed", "size"), [*enumerate([(1, 1), (37, 70), (66, 9), (18, 131)])])
def test_any_steps_decode_as_the_docs_say(seed, size):
    codec, random = pipeline(stored("pyramid")), np.random.default_rng(seed)
    chosen = random_steps(size, random, most=256 if seed == 2 else 40)
    data = file_with(codec, photo(140, 140)[: size[0], : size[1]], chosen)
    expected = reference_pyramid.pixels(stored("pyramid"), data)
    np.testing.assert_array_equal(codec.decompress(data), expected)


def test_a_stored_file_with_steps_and_the_grey_tag_decodes():
    path = FIXTURES / "version_3/steps_grey.lic"
    decoded = pipeline(stored("pyramid")).decompress(path.read_bytes())
    np.testing.assert_array_equal(decoded, images.read(path.with_suffix(".png")).rgb)


def test_the_map_says_where_the_errors_go():
    left_is_finer = np.int16([[-1] * 8 + [1] * 8] * 8)
    chosen = Steps((Row(0, 0, 0, 0, steps.OCTAVE),), 3, left_is_finer)
    codec, pixels = pipeline(None), np.tile(CAT[60:188, 130:258], (1, 2, 1))
    decoded = codec.decompress(file_with(codec, pixels, chosen))
    left, right = (metrics.psnr(pixels[:, s], decoded[:, s]) for s in np.s_[:112, 144:])
    for found, quality in (left, 70), (right, 30):  # An octave is 20 qualities.
        plain = codec.decompress(codec.compress(pixels, quality=quality, tune="psnr"))
        assert found == pytest.approx(metrics.psnr(pixels, plain), abs=0.5)


def test_damaged_steps_are_refused():
    codec = pipeline(None)
    file = container.unpack(codec.compress(CAT[:96, :128]))
    *points, intact = file.streams
    for damaged in b"", b"\xff" * 40, *mutations(intact, 30, seed=0):
        if damaged[:-3] != intact[:-3] and not damaged.startswith(intact[:-3]):
            with pytest.raises(LicError, match=r"damaged|checksum"):
                codec.decompress(
                    container.pack(dataclasses.replace(file, streams=(*points, damaged)))
                )


def test_training_weights_a_picture_as_the_encoder_does():
    pixels = CAT[40:168, 100:260]
    chosen = look.choose(look.choose_map(pixels), 1)
    x = jax.jit(weighting.weighted)(np.stack([pixels] * 2) / np.float32(255), np.float32([1, 0]))
    np.testing.assert_allclose(255 * x[1], pixels, atol=0.01)
    found, expected = (
        analysis.transform(255 * np.asarray(x[0]), 1),
        analysis.transform(pixels, 1, chosen),
    )
    for level in range(design.level_count((128, 160))):
        assert np.linalg.norm(found[level] - expected[level]) < 0.05 * np.linalg.norm(found[level])


def test_the_weighted_error_is_the_plain_one_over_the_step():
    original, decoded = photo(41, 50), photo(41, 50, seed=1)
    twice = Steps((Row(*[steps.OCTAVE] * 3, 0, 0),), 7, np.zeros((1, 1), np.int16))
    fine = np.indices((41, 50, 3)).sum(0) % 2 * 2 - 1  # It has no low band, which has no step.
    np.testing.assert_allclose(
        analysis.error(original, original + fine, twice)[:32], fine[:32] / 2, atol=0.02
    )
    np.testing.assert_array_equal(
        analysis.error(original, decoded, None), decoded - original.astype(int)
    )


def test_each_tuning_wins_by_its_own_measure():
    codec = pipeline(None)
    by_look, by_psnr = (
        codec.decompress(codec.compress(CAT, target_bytes=9000, tune=tune))
        for tune in ("look", "psnr")
    )
    assert ssimulacra.score(CAT, by_look) > ssimulacra.score(CAT, by_psnr) + 1
    assert metrics.psnr(CAT, by_psnr) > metrics.psnr(CAT, by_look)


def test_look_is_the_default_where_a_model_was_trained_for_it():
    new, old, pixels = pipeline(None), pipeline("pyramid-1"), CAT[:96, :128]
    assert new.compress(pixels) == new.compress(pixels, tune="look")
    assert new.compress(pixels) != new.compress(pixels, tune="psnr")
    assert new.compress(pixels, target_psnr=35) == new.compress(pixels, target_psnr=35, tune="psnr")
    assert old.compress(pixels) == old.compress(pixels, tune="psnr")
    Image.fromarray(pixels).save(saved := io.BytesIO(), "LIC", tune="psnr")
    assert saved.getvalue() == new.compress(pixels, tune="psnr")


def test_a_tuning_that_cannot_apply_is_refused(cli, tmp_path):
    for codec, options, words in [
        (pipeline("compact-1"), {"tune": "look"}, "needs a pyramid model"),
        (pipeline(None), {"tune": "ssim"}, "look or psnr"),
        (pipeline(None), {"tune": "look", "lossless": True}, "exclude each other"),
    ]:
        with pytest.raises(LicError, match=words):
            codec.compress(CAT, **options)
    flags = {"data": tmp_path, "output": tmp_path / "a.json"}
    cli("evaluate", codec="webp", tune="look", **flags).fails("avif and jxl")


def test_results_and_tables_name_the_tuning(cli, tmp_path):
    data = write_photos(tmp_path / "photos", count=1)
    outputs = []
    for codec in {}, {"codec": "avif"}:
        for tune, flag in ("psnr", {}), ("look", {"tune": "look"}):
            outputs.append(output := tmp_path / f"{len(outputs)}.json")
            done = cli("evaluate", data=data, output=output, quality="20,40,60,80", **codec, **flag)
            assert f"tune {tune}" in done.ok().out
            assert {point["tune"] for point in json.loads(output.read_text())["points"]} == {tune}
    settings = json.loads(outputs[-1].read_text())["points"][0]["settings"]
    assert (settings["speed"], settings["advanced"]) == (6, {"tune": "iq"})
    cli("compare", *outputs, output=tmp_path / "table.md").ok()
    table = (tmp_path / "table.md").read_text()
    assert table.count("| look |") == table.count("| psnr |") == 2


@pytest.mark.parametrize("model", [None, "compact-1"])
@pytest.mark.parametrize("mode", ["RGB", "RGBA"])
def test_an_rgb_picture_that_is_grey_stays_grey(model, mode):
    pixels = np.asarray(Image.fromarray(CAT[:128, :160]).convert("L").convert(mode))
    codec = pipeline(model)
    decoded = codec.decompress(codec.encode(Picture(pixels), Request(target_psnr=34)).data)
    assert decoded.shape == pixels.shape and (decoded[..., :3] == decoded[..., :1]).all()
    assert 34 <= metrics.psnr(pixels[..., :3], decoded[..., :3]) <= 34.1


@pytest.mark.slow
def test_effort_improves_the_look_too():
    codec, pixels = lic_jax.load(), CAT[20:220, 100:340]
    plain, refined = (codec.compress(pixels, target_bytes=4000, effort=effort) for effort in (0, 1))
    before, after = (ssimulacra.score(pixels, codec.decompress(data)) for data in (plain, refined))
    assert after > before
