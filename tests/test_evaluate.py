import json

import numpy as np
import pytest
from PIL import Image

import lic_jax
import support
from lic_jax import metrics
from lic_jax.evaluation import classical, evaluate
from lic_jax.pictures import images
from support import SHARED, needs_shared, photo, stored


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


@pytest.mark.parametrize("name", classical.CODECS)
def test_a_classical_codec_rises_with_quality_and_records_its_library(name, run):
    result = run(codec=name, quality="20,50,90")
    assert [point["quality"] for point in result["points"]] == [20, 50, 90]
    scores = result["results"]["psnr-rgb"]
    assert scores == sorted(scores) and scores[-1] > 28
    assert any(map(str.isdigit, result["points"][0]["library"])) and result["points"][0]["settings"]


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


def test_a_non_finite_score_names_its_image(run, tmp_path):
    Image.new("RGB", (16, 16), (128, 128, 128)).save(tmp_path / "data/flat.png")
    run(codec="jpeg").fails("flat.png", "not finite")
    run(codec="gif").fails("unknown codec")


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize(("name", "anchor"), [("jpeg", "JPEG"), ("webp", "WebP")])
def test_measured_kodak_curves_are_near_the_published_ones(name, anchor, run, cli, tmp_path):
    run(codec=name, data=SHARED / "data/kodak", quality="10,25,50,75,90")
    table = json.loads(cli("compare", tmp_path / "r.json", "--json", anchor=anchor).ok().out)
    assert abs(table[anchor]["bd_rate"]) < 3
