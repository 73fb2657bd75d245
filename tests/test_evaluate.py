import json
import signal
import sys

import numpy as np
import pytest
from PIL import Image

import lic_jax
import support
from lic_jax import metrics
from lic_jax.evaluation import classical, evaluate, results, ssimulacra
from lic_jax.pictures import images
from support import SHARED, needs_shared, photo, sampled, stored

pytestmark = pytest.mark.one_jax


@pytest.fixture
def run(cli, tmp_path):
    """Evaluates on two images, one of them too small for MS-SSIM."""
    data, output = support.write_photos(tmp_path / "data", 1), tmp_path / "r.json"
    Image.fromarray(photo(40, 60)).save(data / "small.png")

    def run(**flags):
        result = cli("evaluate", **{"data": data, "output": output, **flags})
        return json.loads(output.read_text()) if result.code == 0 else result

    return run


def test_rates_are_of_real_files_and_scores_of_their_decoding(run, tmp_path):
    result = run(model=f"{stored('adaptive')},{stored('mbt2018')}", range_coder="builtin")
    assert result["image_set"] | {"images": 2, "images_in_ms_ssim": 1} == result["image_set"]
    for index, point in enumerate(result["points"]):
        codec, rates, scores = lic_jax.load(stored(point["method"]), range_coder="builtin"), [], []
        for row in point["images"]:
            pixels = images.read(tmp_path / "data" / row["image"]).pixels
            rates.append(8 * len(data := codec.compress(pixels)) / (pixels.size / 3))
            scores.append(metrics.psnr(pixels, codec.decompress(data)))
        assert point["distortion"] == "mse"
        columns = {name: values[index] for name, values in result["results"].items()}
        assert [columns["bpp"], columns["psnr-rgb"]] == pytest.approx(
            [np.mean(rates), np.mean(scores)]
        )
        assert columns["ms-ssim-db"] == pytest.approx(-10 * np.log10(1 - columns["ms-ssim-rgb"]))
        assert 0 < columns["bpp-estimated"] < columns["bpp"] and columns["compile_time"] > 0
        assert columns["encoding_time"] > 0 < columns["decoding_time"]


def test_a_variable_rate_model_gives_a_curve(run):
    columns = run(model=stored("resgdn"), quality="90,10")["results"]
    assert columns["psnr-rgb"][0] < columns["psnr-rgb"][1] and "bpp-estimated" not in columns


@pytest.mark.parametrize(
    ("name", "tune"), [*((name, "psnr") for name in classical.CODECS), ("avif", "look")]
)
def test_a_classical_codec_takes_both_ends_of_quality(name, tune):
    codec, pixels = classical.get(name, tune), photo(64, 64)
    files = [codec.encode(pixels, **codec.settings(quality)) for quality in (1, 100)]
    worst, best = (metrics.psnr(pixels, codec.decode(data, 64, 64)) for data in files)
    assert len(files[0]) < len(files[1]) and worst < best


@pytest.mark.parametrize("name", classical.CODECS)
def test_a_classical_codec_rises_with_quality_and_records_its_library(name, run):
    result = run(codec=name, quality="20,50,90")
    assert [point["quality"] for point in result["points"]] == [20, 50, 90]
    scores = result["results"]["psnr-rgb"]
    assert scores == sorted(scores) and scores[-1] > 28
    assert any(map(str.isdigit, result["points"][0]["library"])) and result["points"][0]["settings"]


def test_extra_metrics_are_means_over_the_images_large_enough_for_each(run, cli, tmp_path):
    Image.fromarray(photo(7, 30)).save(tmp_path / "data/thin.png")
    result = run(codec="jpeg", quality="20,40,60,80", metrics="psnr_yuv,ssimulacra2,psnr")
    assert result["image_set"] | {"images": 3, "images_in_ssimulacra2": 2} == result["image_set"]
    yuv, perceptual = [], []
    for path in (tmp_path / "data").iterdir():
        Image.open(path).save(jpeg := tmp_path / "a.jpg", quality=20)
        yuv.append(metrics.psnr_yuv(Image.open(path), Image.open(jpeg)))
        pair = np.array(Image.open(path)), np.array(Image.open(jpeg))
        perceptual += [ssimulacra.score(*pair)] if path.stem != "thin" else []
    found = [result["results"][column][0] for column in ("psnr-yuv", "ssimulacra2")]
    assert found == pytest.approx([np.mean(yuv), np.mean(perceptual)])
    assert "YUV PSNR" in cli("compare", tmp_path / "r.json", metric="psnr_yuv").ok().out
    cli("compare", tmp_path / "r.json", metric="lpips").fails("--metrics=lpips")


def test_a_metric_that_cannot_be_had_is_refused_before_any_work(run, monkeypatch, tmp_path):
    run(codec="jpeg", metrics="ssimulacra").fails("did you mean ssimulacra2")
    run(codec="jpeg", lpips_backbone="a.pth").fails("--metrics=lpips")
    for name in "lpips", "ssimulacra2":
        monkeypatch.setitem(sys.modules, name, None)
        run(codec="jpeg", metrics=name).fails(f"'.[{name}]'")
    assert [path.name for path in tmp_path.iterdir()] == ["data"]


def test_a_result_is_written_as_the_stored_one_was():
    text = (support.FIXTURES / "result.json").read_text()
    old = json.loads(text)
    points = [results.MeasuredPoint.from_json(point) for point in old["points"]]
    names = old["name"], old["description"], old["image_set"]["name"]
    environment = {key: old[key] for key in ("versions", "hardware")}
    result = results.Result(*names, points, {}, environment)
    assert json.dumps(result.to_json(), indent=1) + "\n" == text


def test_an_interrupted_evaluation_resumes(run, monkeypatch, tmp_path):
    measure, calls = evaluate._measure, []

    def counted(*arguments):
        calls.append(None)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return measure(*arguments)

    monkeypatch.setattr(evaluate, "_measure", counted)
    run(codec="jpeg", quality="20,50").fails("interrupted")
    assert not (tmp_path / "r.json").exists()
    assert len(run(codec="jpeg", quality="20,50")["points"]) == 2 and len(calls) == 5
    assert not (tmp_path / "r.json.partial").exists()


def test_rows_measured_without_a_metric_are_not_resumed_with_it(run, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(evaluate, "environment", lambda: signal.raise_signal(signal.SIGINT))
        run(codec="jpeg", quality=50).fails("interrupted")
    assert run(codec="jpeg", quality=50, metrics="psnr_yuv")["image_set"]["images_in_psnr_yuv"] == 2


def test_a_non_finite_score_names_its_image(run, tmp_path):
    Image.new("RGB", (16, 16), (128, 128, 128)).save(tmp_path / "data/flat.png")
    run(codec="jpeg").fails("flat.png", "not finite")
    run(codec="gif").fails("unknown codec")


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize(("name", "anchor"), sampled([("jpeg", "JPEG"), ("webp", "WebP")], "jpeg"))
def test_measured_kodak_curves_are_near_the_published_ones(name, anchor, run, cli, tmp_path):
    run(codec=name, data=SHARED / "data/kodak", quality="10,25,50,75,90")
    published = f"{anchor} (published)"
    table = json.loads(cli("compare", tmp_path / "r.json", "--json", anchor=published).ok().out)
    assert 0 < abs(table[anchor]["bd_rate"]) < 3
