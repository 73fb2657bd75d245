import bjontegaard
import numpy as np
import pytest
from skimage.metrics import peak_signal_noise_ratio

import support
from lic_jax import LicError, metrics, nn
from lic_jax.evaluation import ssimulacra
from support import photo

RATES, SCORES = [0.2, 0.4, 0.8, 1.6], [27.0, 30.0, 33.5, 37.0]


def noisy(pixels, size):
    noise = np.random.default_rng(0).normal(0, size, pixels.shape)
    return (pixels + noise).clip(0, 255).astype(np.uint8)


def test_psnr_equals_scikit_images_and_one_level_is_48_131_db():
    a = photo(40, 50)
    assert metrics.psnr(a, noisy(a, 90)) == pytest.approx(peak_signal_noise_ratio(a, noisy(a, 90)))
    assert metrics.psnr(a // 2, a // 2 + 1) == pytest.approx(48.131, abs=5e-4)
    assert metrics.psnr(a, a) == np.inf


def test_yuv_psnr_weighs_the_planes_of_jpegs_colour_space():
    a = photo(40, 50) // 2
    # From T.871: adding 8 to red moves Y by 0.299 * 8, Cb by -0.299 / 1.772 * 8 and Cr by 4.
    planes = 20 * np.log10(255 / (8 * np.array([0.299, 0.299 / 1.772, 0.5])))
    redder = a + np.uint8([8, 0, 0])
    assert metrics.psnr_yuv(a, redder) == pytest.approx(planes @ [6, 1, 1] / 8, abs=1e-4)
    assert metrics.psnr_yuv(a, a + 1) == np.inf  # The colour planes are exact.
    grey = a[..., [0, 0, 0]]
    assert metrics.psnr_yuv(grey, grey + 1) == pytest.approx(48.131, abs=5e-4)


def test_the_ms_ssim_loss_equals_the_metric():
    a, b = photo(171, 190), noisy(photo(171, 190), 20)
    assert nn.ms_ssim(a[None] / 255, b[None] / 255) == pytest.approx(
        metrics.ms_ssim(a, b), abs=1e-4
    )


@pytest.mark.slow
def test_ms_ssim_equals_tensorflows(tmp_path):
    pairs = [(a, noisy(a, size)) for a in (photo(161, 203), photo(256, 192)) for size in (3, 40)]
    np.savez(tmp_path / "pairs.npz", *map(np.stack, pairs))
    script = """import sys, numpy, tensorflow as tf
for pair in numpy.load(sys.argv[1]).values():
    print(float(tf.image.ssim_multiscale(*map(tf.constant, pair), 255)))"""
    python = support.interpreter(".venv-peer-tfc", "tensorflow")
    theirs = support.run(
        python, "-c", script, tmp_path / "pairs.npz", env={"XLA_FLAGS": ""}
    ).split()
    assert [metrics.ms_ssim(*p) for p in pairs] == pytest.approx(list(map(float, theirs)), abs=1e-4)


def test_unfit_images_are_refused():
    a = photo(160, 200)
    for pair, words in [((a, a), "161"), ((a, a / 255), "uint8"), ((a, a[1:]), "one shape")]:
        with pytest.raises(LicError, match=words):
            metrics.ms_ssim(*pair)


def test_rates_times_point_nine_give_minus_ten_percent_in_any_order():
    found = metrics.bd_rate(RATES, SCORES, [0.9 * r for r in RATES[::-1]], SCORES[::-1])
    assert found == pytest.approx(-10, abs=1e-9)


def test_a_bd_rate_within_a_range_and_of_a_falling_score_has_its_closed_form():
    # The log-rates are lines that cross at 32 dB, with a gap of 0.01 for each dB.
    rates = [[10 ** (slope * (q - 32)) for q in SCORES] for slope in (0.1, 0.11)]
    pair = rates[0], SCORES, rates[1], SCORES
    assert metrics.bd_rate(*pair, within=(33, 35)) == pytest.approx(100 * (10**0.02 - 1))
    with pytest.raises(LicError, match="not inside"):
        metrics.bd_rate(*pair, within=(33, 38))
    less = [1 - q / 40 for q in SCORES]
    falling = rates[0], less, [0.1 * r for r in rates[0]][::-1], less[::-1]
    assert metrics.bd_rate(*falling, falling=True) == pytest.approx(-90)
    halved = rates[0], less, [r / 2 for r in rates[0]], less
    assert metrics.bd_psnr(*halved, falling=True) == pytest.approx(-np.log10(2) / 4)


@pytest.mark.parametrize("seed", range(20))
def test_bd_figures_equal_the_bjontegaard_packages(seed):
    random, curves = np.random.default_rng(seed), []
    for count in random.integers(4, 9, 2):
        curves += [
            random.uniform(0.1, 0.4, count).cumsum(),
            25 + random.uniform(1, 3, count).cumsum(),
        ]
    options = {"method": "pchip", "require_matching_points": False, "min_overlap": 0}
    assert metrics.bd_rate(*curves) == pytest.approx(
        bjontegaard.bd_rate(*curves, **options), abs=0.01
    )
    assert metrics.bd_psnr(*curves) == pytest.approx(
        bjontegaard.bd_psnr(*curves, **options), abs=1e-3
    )


@pytest.mark.parametrize(
    ("rates", "scores", "words"),
    [
        (RATES[:3], SCORES[:3], "too few points"),
        (RATES, [27, 31, 30, 37], "not monotone"),
        (RATES, [40, 41, 42, 43], "disjoint"),
        ([0, 1, 2, 3], SCORES, "positive"),
        (RATES, SCORES[:3], "equal length"),
    ],
)
def test_unfit_curves_are_refused_with_the_cause(rates, scores, words):
    with pytest.raises(LicError, match=words):
        metrics.bd_rate(RATES, SCORES, rates, scores)


# The scores are those of cloudinary/ssimulacra2 at 81feacf, on the same two pictures as PNG files.
@pytest.mark.parametrize(
    ("size", "step", "expected"),
    [
        ((8, 9), 16, 99.655),
        ((40, 56), 8, 76.532),
        ((131, 97), 32, 25.416),
        ((176, 200), 4, 93.055),
        ((256, 300), 16, 79.548),
        ((256, 300), 64, 16.665),
    ],
)
def test_ssimulacra_2_is_its_authors_score(size, step, expected):
    pixels = photo(*size)
    banded = pixels // step * step + step // 2
    assert ssimulacra.score(pixels, banded) == pytest.approx(expected, abs=0.15)
