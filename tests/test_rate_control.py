"""The search for a rate target, on made-up curves and on the default model."""

import math

import numpy as np
import pytest

from lic_jax.codec import rate_control
from lic_jax.codec.rate_control import OutOfReach, Request
from lic_jax.pictures import images, sampling
from lic_jax.pyramid.integer.coder import IntegerCoder
from lic_jax.runtime.coder import Forecast
from lic_jax.workflows import demo
from support import pipeline


class Curve:
    """Stands in for `Attempts`, with a forecast that has nothing to do with it."""

    pixel_count = 1

    def __init__(self, count, random):
        rises = random.exponential(size=(4, count)) ** random.choice([1, 8], (4, 1))
        rises *= random.random((4, count)) < 0.7
        shares = rises.cumsum(1) / (rises.sum(1, keepdims=True) + 1e-9)
        self.sizes, self.psnrs = np.rint(100 * 50 ** shares[0]), 25 + 20 * shares[1]
        self.forecast = lambda: Forecast(9 * shares[2], 60 * shares[3])
        self.tried = set()

    def size(self, setting, effort=0):
        self.tried.add(setting)
        return self.sizes[setting]

    def psnr(self, setting, effort=0):
        self.tried.add(setting)
        return self.psnrs[setting]


@pytest.mark.parametrize("count", [2, 9, 2048])
def test_any_rising_curve_gets_a_setting_within_the_tolerance_or_else_the_best(count):
    random = np.random.default_rng(count)
    for _ in range(200):
        curve, size, psnr = Curve(count, random), random.integers(80, 6000), random.uniform(24, 46)
        for request, fits, slack, allowed in [
            (Request(target_bytes=size), curve.sizes <= size, size - curve.sizes, 0.02 * size),
            (Request(target_psnr=psnr), curve.psnrs >= psnr, curve.psnrs - psnr, 0.1),
        ]:
            curve.tried.clear()
            if not fits.any():
                with pytest.raises(OutOfReach):
                    rate_control.choose(request, range(count), curve)
                continue
            setting, _ = rate_control.choose(request, range(count), curve)
            assert fits[setting] and slack[setting] <= max(allowed, slack[fits].min())
            assert len(curve.tried) <= 6 + math.log2(count)


@pytest.mark.xdist_group("shipped")
@pytest.mark.parametrize("name", ["chelsea.png", "astronaut.png"])
def test_a_target_takes_at_most_three_encodes_of_a_photograph(name, monkeypatch):
    pixels, encode, calls = images.read(demo.sample(name)).rgb, IntegerCoder.encode, []
    monkeypatch.setattr(IntegerCoder, "encode", lambda *a: calls.append(a) or encode(*a))
    for target in {"target_bpp": 0.15}, {"target_bpp": 1}, {"target_psnr": 33}:
        calls.clear()
        pipeline(None).compress(pixels, **target)
        assert 1 <= len(calls) <= 3


def test_the_files_of_a_pattern_rise_with_the_quality_on_any_curve():
    random = np.random.default_rng(0)
    for noise in 0, 0.01, 0.2, 5:
        curve = Curve(2048, random)
        curve.is_erratic = lambda setting: True
        curve.sizes = np.rint(curve.sizes * np.exp(random.normal(0, noise, 2048)))
        curve.psnrs += random.normal(0, 10 * noise, 2048)
        chosen = []
        for quality in range(1, 101):
            curve.tried.clear()
            chosen.append(rate_control.choose(Request(quality), range(2048), curve)[0])
            assert len(curve.tried) <= 8
        assert np.diff(curve.sizes[chosen]).min() >= 0 and np.diff(curve.psnrs[chosen]).min() >= 0
        if not noise:
            assert chosen == [rate_control.at_quality(range(2048), q) for q in range(1, 101)]


ROWS, COLUMNS = np.indices((64, 64))
REGULAR = {
    "noisy checks": 40 + 160 * ((ROWS + COLUMNS) % 2) + np.random.default_rng(0).normal(0, 2, 64),
    "faint checks": 120 + 16 * ((ROWS + COLUMNS) % 2),
    "stripes on a slope": ROWS + 60 * (COLUMNS % 2) + np.random.default_rng(0).random((64, 64)),
    "one colour": np.full((64, 64), 77),
}


@pytest.mark.xdist_group("shipped")
@pytest.mark.parametrize("tune", ["look", "psnr"])
@pytest.mark.parametrize("name", REGULAR)
def test_a_higher_quality_never_gives_a_regular_picture_a_smaller_or_worse_file(name, tune):
    pixels, codec = REGULAR[name].astype(np.uint8), pipeline(None)
    files = [codec.compress(pixels, quality=q, tune=tune) for q in range(1, 101, 11)]
    errors = [np.square(codec.decompress(data) - pixels.astype(int)).sum() for data in files]
    assert list(map(len, files)) == sorted(map(len, files))
    assert errors == sorted(errors, reverse=True)


@pytest.mark.xdist_group("shipped")
@pytest.mark.parametrize(("tune", "side"), [("look", 32), ("psnr", 48)])
def test_a_higher_quality_never_gives_a_tiny_file_that_is_smaller_or_worse(tune, side):
    pixels, codec = images.read(demo.sample("chelsea.png")).rgb[:side, :side], pipeline(None)
    assert not sampling.is_pattern(pixels)
    files = [codec.compress(pixels, quality=q, tune=tune) for q in range(20, 36)]
    errors = [np.square(codec.decompress(data) - pixels.astype(int)).sum() for data in files]
    assert list(map(len, files)) == sorted(map(len, files))
    assert errors == sorted(errors, reverse=True) and errors[-1] < errors[0]


@pytest.mark.parametrize("name", [*demo.TRAINING, demo.HELD_OUT, "brick.png", "text.png"])
def test_a_photograph_is_no_pattern_and_so_takes_one_encode(name):
    assert not sampling.is_pattern(images.read(demo.sample(name)).rgb)


@pytest.mark.parametrize("offset", [0.03, 0.05, -0.04])
def test_effort_finds_a_size_where_its_steps_overshoot(offset):
    class Steeper:
        """With effort, the size rises twice as fast with the setting as without."""

        pixel_count = 1

        def forecast(self):
            return Forecast(np.log(self.size(np.arange(2048))), np.arange(2048) / 50)

        def size(self, setting, effort=0):
            return 2970 * np.exp((1 + effort) * (setting - 1000) / 500 + effort * offset)

        def psnr(self, setting, effort=0):
            return setting / 50 + effort

    setting, effort = rate_control.choose(
        Request(target_bytes=3000, effort=1), range(2048), Steeper()
    )
    assert effort == 1 and 2940 <= Steeper().size(setting, 1) <= 3000
