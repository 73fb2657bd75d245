"""The shipped model, rate control and effort."""

import io
import json
import shutil

import numpy as np
import pytest
from PIL import Image, ImageDraw

import lic_jax
import lic_jax.pillow
from lic_jax import LicError, methods, metrics
from lic_jax.bitstream import container, model_format
from lic_jax.codec import model_file, shipped
from lic_jax.codec.rate_control import Request
from lic_jax.data import graphics
from lic_jax.evaluation import published
from lic_jax.pictures import images
from lic_jax.pyramid.integer.coder import IntegerCoder
from lic_jax.workflows import demo
from support import FIXTURES, ROOT, SHARED, needs_shared, photo, pipeline, sampled, stored

pytestmark = [pytest.mark.xdist_group("shipped"), pytest.mark.one_jax]
CAT = images.read(demo.sample("chelsea.png")).rgb[20:220, 100:340]


@pytest.fixture(scope="module")
def codec():
    return lic_jax.load(range_coder="builtin")


def score(codec, data, pixels=CAT):
    return metrics.psnr(pixels, codec.decompress(data))


@pytest.mark.parametrize(("digest", "name"), shipped.MODELS.items())
def test_every_shipped_model_is_small_and_decodes_its_stored_file(digest, name, codec):
    model = model_file.read(name)
    model_file.check_params(model.module, model.params, name)  # Reading takes this on trust.
    megabytes = {"pyramid-2": 6, "backproj-1": 11}.get(name, 10)
    assert model.digest.hex() == digest and shipped.path_of(name).stat().st_size <= 1e6 * megabytes
    pixels = codec.decompress((FIXTURES / f"{name}.lic").read_bytes())
    assert abs(pixels.astype(int) - images.read(FIXTURES / f"{name}.png").pixels).max() <= 1


def test_a_shipped_model_goes_by_its_name_unless_a_file_has_it(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def method(**flags):
        cli("compress", FIXTURES / "compact-1.png", "a.lic", "--force", **flags).ok()
        return json.loads(cli("info", "a.lic", "--json").ok().out)["method"]

    assert (method(), method(model="compact-1")) == ("pyramid", "compact")
    cli("decompress", "a.lic", "a.png").ok()
    shutil.copy(stored("adaptive"), "compact-1")
    assert method(model="compact-1") == "adaptive"


def test_a_quality_keeps_its_psnr_and_takes_fewer_bytes_than_before(codec):
    before = lic_jax.load("compact-1", range_coder="builtin")
    for quality in 10, 50, 90:
        old, new = (each.compress(CAT, quality=quality, tune="psnr") for each in (before, codec))
        assert abs(score(codec, new) - score(codec, old)) < 1 and len(new) < len(old)


@pytest.mark.parametrize("tune", ["look", "psnr"])
def test_size_and_psnr_rise_steadily_with_quality(tune, codec):
    files = [codec.compress(CAT, quality=quality, tune=tune) for quality in range(1, 101, 9)]
    scores = [score(codec, data) for data in files]
    assert (np.diff(list(map(len, files))) > 0).all() and (np.diff(scores) > 0).all()
    assert scores[-1] > 40


@pytest.mark.parametrize("size", [1500, 4000, 9000])
def test_a_target_size_is_met_from_just_below(size, codec):
    assert 0.98 * size <= len(codec.compress(CAT, target_bytes=size)) <= size
    assert 0.98 * size <= len(codec.compress(CAT, target_bpp=size / 6000)) <= size


@pytest.mark.parametrize("psnr", [30, 38])
def test_a_target_psnr_is_met_from_just_above(psnr, codec):
    assert psnr <= score(codec, codec.compress(CAT, target_psnr=psnr)) <= psnr + 0.1


def test_a_target_above_the_range_is_said(codec, capsys):
    assert codec.compress(CAT, target_bpp=20) == codec.compress(CAT, quality=100)
    assert "no setting comes closer" in capsys.readouterr().err


def by_the_model(pixels, quality):
    coding = pipeline(None)
    return coding.decode(coding.encode(images.Picture(pixels), Request(quality)).data).pixels


def test_flat_colours_stay_flat():
    for colour in 0, 255, 240, (255, 0, 0), (0, 0, 255), (30, 60, 90):
        pixels = np.full((200, 300, 3), colour, np.uint8)
        assert metrics.psnr(pixels, by_the_model(pixels, 50)) > 45


def test_the_highest_quality_has_no_ceiling():
    random, squares = np.random.default_rng(0), np.indices((96, 128)).sum(0) % 2
    text = Image.new("RGB", (160, 96), (0, 160, 0))
    for row, colour in enumerate(["red", "blue", "magenta", "yellow"] * 2):
        ImageDraw.Draw(text).text((2, 12 * row), "The quick brown fox jumps over", colour)
    pictures = [np.array(text), random.integers(256, size=(96, 128, 3), dtype=np.uint8)]
    pictures += [
        np.uint8(pair)[squares] for pair in ([[0] * 3, [255] * 3], [(255, 0, 0), (0, 255, 0)])
    ]
    for pixels in *pictures, *(graphics.draw(128, random) for _ in range(4)):
        assert metrics.psnr(pixels, by_the_model(pixels, 100)) >= 40


@needs_shared
@pytest.mark.slow
def test_screenshots_reach_45_db():
    for path in (SHARED / "data/screens").iterdir():
        pixels = images.read(path).rgb
        assert metrics.psnr(pixels, by_the_model(pixels, 100)) >= 45


@pytest.mark.slow
def test_effort_meets_a_target_with_fewer_bytes_and_no_more_plain_encodes(codec, monkeypatch):
    encode, calls = IntegerCoder.encode, []
    monkeypatch.setattr(IntegerCoder, "encode", lambda *a: calls.append(a) or encode(*a))
    without, searched = codec.compress(CAT, target_psnr=34), len(calls)
    refined = codec.compress(CAT, target_psnr=34, effort=1)
    assert 34 <= score(codec, refined) <= 34.1 and len(refined) < len(without)
    assert len(calls) <= 2 * searched + 3  # The same search again, and two for the slope.
    # The 0.1 dB that a target allows are worth 2%, so the saving is taken at equal PSNR.
    ends = without, codec.compress(CAT, target_psnr=34.5)
    scores, sizes = [score(codec, data) for data in ends], list(map(len, ends))
    assert len(refined) < 0.99 * np.interp(score(codec, refined), scores, sizes)
    plain, refined = (codec.compress(CAT, target_bytes=3000, effort=e, tune="psnr") for e in (0, 1))
    assert 2940 <= len(refined) <= 3000 and score(codec, refined) > score(codec, plain)


@pytest.mark.slow
@pytest.mark.parametrize(  # The others have the schedule of one of these.
    "method",
    sampled(
        ["asymmetric", "dual_branch", "adaptive", "mbt2018", "elic", "compact", "pyramid"],
        "asymmetric",
        "dual_branch",
        "compact",
    ),
)
def test_effort_lowers_the_real_cost_for_every_schedule(method):
    codec, pixels = lic_jax.load(stored(method), range_coder="builtin"), photo(100, 120)

    def cost(data):
        model = codec.exported
        lmbda = model.module.lmbda_at(container.unpack(data).setting, model.lmbda)
        return 8 * len(data) / 12_000 + lmbda * 255**2 * 10 ** (-score(codec, data, pixels) / 10)

    assert cost(codec.compress(pixels, effort=1)) < cost(codec.compress(pixels))


def test_effort_that_does_harm_is_dropped(monkeypatch):
    codec = lic_jax.load("compact-1", range_coder="builtin")
    monkeypatch.setattr(
        "lic_jax.autoencoder.effort.refine", lambda _, start, *rest: (start[0] + 1, start[1])
    )
    for options in {}, {"target_bytes": 3000}, {"target_psnr": 33}:
        assert codec.compress(CAT, effort=1, **options) == codec.compress(CAT, **options)


def test_effort_is_refused_where_it_cannot_apply(codec):
    with pytest.raises(LicError, match="rate estimate"):
        lic_jax.load(stored("resgdn")).compress(CAT, effort=1)
    with pytest.raises(LicError, match="0 to 10"):
        codec.compress(CAT, effort=11)


@pytest.mark.parametrize("mode", ["RGB", "L", "RGBA", "LA"])
def test_pillow_saves_and_opens_lic_files(mode, codec, tmp_path):
    image = Image.fromarray(CAT).convert(mode)
    image.save(tmp_path / "a.lic", quality=70, icc_profile=b"profile")
    data = (tmp_path / "a.lic").read_bytes()
    with Image.open(tmp_path / "a.lic") as back:
        assert (back.format, back.mode, back.info["icc_profile"]) == ("LIC", mode, b"profile")
        np.testing.assert_array_equal(back, codec.decompress(codec.compress(image, quality=70)))
    with pytest.raises(OSError, match="truncated"):
        Image.open(io.BytesIO(data[:-9]))


def test_the_five_papers_models_have_no_training_aid_and_fit_25_mb():
    names = [name for name, card in shipped.CARDS.items() if card.method in methods.NAMES[:5]]
    assert sum(shipped.path_of(name).stat().st_size for name in names) <= 25_000_000
    for name in names:
        model = model_format.read(shipped.path_of(name))
        assert not model.config["shortcuts"] and not model.config.get("lapped")
        assert model.params.keys() <= {"encoder", "decoder", "entropy", "pqf", "gains_0", "gains_1"}


@pytest.mark.slow
def test_the_demo_shows_the_shipped_model_and_then_its_own(cli, tmp_path):
    out = cli("demo", workdir=tmp_path, steps=2).ok().out
    ours, jpeg, *_ = (float(line.split()[-2]) for line in out.splitlines() if "PSNR" in line)
    assert (
        ours > jpeg and len(list(tmp_path.glob("*.png"))) == len(list(tmp_path.glob("*.lic"))) == 2
    )


def test_models_lists_every_shipped_model_with_its_measured_result(cli):
    listed = {model["name"]: model for model in json.loads(cli("models", "--json").ok().out)}
    assert list(listed) == list(shipped.MODELS.values())
    jpeg = published.publications()["curves"]["JPEG"]
    for name, model in listed.items():
        assert model["method"] == model_format.read(shipped.path_of(name)).method
        path = ROOT / f"experiments/results/{name}.json"
        result = json.loads(path.read_text())
        assert {shipped.find(bytes.fromhex(p["fingerprint"])).stem for p in result["points"]} == {
            name
        }
        results = result["results"]
        bpp, psnr = results["bpp"], results["psnr-rgb"]
        assert model["bpp"] == pytest.approx([bpp[0], bpp[-1]], abs=0.001)
        assert model["psnr"] == pytest.approx([psnr[0], psnr[-1]], abs=0.051)
        found = metrics.bd_rate(jpeg["bpp"], jpeg["psnr"], bpp, psnr, within=(28, 32))
        assert model["bd_rate"] == pytest.approx(found, abs=0.051)
    assert "pyramid-2 (default)" in cli("models").ok().out
