"""One model for a range of λ."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lic_jax
import outside
import support
from lic_jax import LicError, metrics
from lic_jax.codec.float_model import FloatModel
from lic_jax.codec.rate_control import Request
from lic_jax.entropy import rates
from lic_jax.methods.api import EntropyCoded, Prior
from lic_jax.methods.experiment import configure, init_params
from lic_jax.nn import at_rate, current_rate
from lic_jax.nn.dct import dct_basis
from lic_jax.nn.prior import FactorizedPrior
from lic_jax.nn.resample import depth_to_space, space_to_depth
from lic_jax.pictures.images import Picture
from lic_jax.training import origin
from lic_jax.training.request import RunRequest
from lic_jax.training.step import Batch, Trainer
from support import photo

pytestmark = [pytest.mark.xdist_group("variable_rate"), pytest.mark.one_jax]
RANGE, PIXELS = (0.002, 0.05), photo(128, 192)
BASIS = dct_basis(4, 12)


class ToDct(nn.Module):
    def __call__(self, x):
        return 5 * space_to_depth(x - 0.5, 4) @ BASIS


class FromDct(nn.Module):
    @nn.compact
    def __call__(self, y):
        brighter = self.param("brighter", nn.initializers.zeros, (3,)) * current_rate()
        return depth_to_space(y @ BASIS.T / 5, 4) + 0.5 + brighter


class Dct(EntropyCoded):
    """With a factorized prior, which must follow the rate by itself, and a loss of its own."""

    stride, multiple, latent_channels = 4, 4, 12

    def transforms(self):
        return ToDct(), FromDct()

    def distortion(self, x, x_hat):
        return 255**2 * jnp.square(x - x_hat).mean()


METHOD = f"{__name__}:Dct"


@pytest.fixture(scope="module")
def run(photos, tmp_path_factory):
    from lic_jax.cli import main

    folder = tmp_path_factory.mktemp("dct")
    flags = {"method": METHOD, "workdir": folder / "run"}
    train = {
        "size": "tiny",
        "steps": 100,
        "crop_size": 32,
        "set": "prior_rate=30",
        "lmbda_range": "0.002,0.05",
    }
    assert not main.run(
        support.argv("train", train_data=photos, eval_data=photos / "0.png", **flags, **train)
    )
    assert not main.run(support.argv("export", output=folder / "m", **flags))
    return folder


@pytest.fixture(scope="module")
def codec(run):
    return lic_jax.load(run / "m", method=Dct, range_coder="builtin")


def test_quality_raises_size_and_psnr_and_each_file_matches_its_estimate(codec):
    sizes, scores = [], []
    for quality in 1, 20, 50, 80, 100:
        data, out = (
            codec.compress(PIXELS, quality=quality),
            codec.model(PIXELS[None] / 255, quality),
        )
        decoded = codec.decompress(data)
        assert len(data) - 26 == pytest.approx(float(out.bpp) * 128 * 192 / 8, rel=0.01, abs=3)
        assert np.quantile(abs(255 * out.x_hat[0] - decoded), 0.99) <= 0.51
        sizes, scores = [*sizes, len(data)], [*scores, metrics.psnr(PIXELS, decoded)]
    assert (np.diff(sizes) > 0).all() and (np.diff(scores) > 0).all() and sizes[-1] > 2 * sizes[0]


def test_rate_targets_and_effort_work(codec):
    middle = codec.compress(PIXELS, quality=40)
    assert (
        0.98 * len(middle) <= len(codec.compress(PIXELS, target_bytes=len(middle))) <= len(middle)
    )
    pipeline, costs = codec, []
    for effort in 0, 1:
        encoded = pipeline.encode(Picture(PIXELS), Request(70, effort=effort))
        error = np.mean((pipeline.decode(encoded.data).pixels - PIXELS.astype(float)) ** 2)
        lmbda = RANGE[0] * 25 ** (69 / 99)
        costs.append(8 * len(encoded.data) / (128 * 192) + lmbda * error)
    assert costs[1] < costs[0]


def test_the_networks_read_the_rate_of_a_file(codec):
    params = jax.tree.map(np.array, codec.model.params)
    params["decoder"]["brighter"] += 0.1
    x = np.full((2, 8, 8, 3), 0.5)
    change = codec.model(x, [1, 100], params=params).x_hat - codec.model(x, [1, 100]).x_hat
    np.testing.assert_allclose(change.mean(axis=(1, 2, 3)), [0, 0.1], atol=1e-4)


def test_a_plain_prior_equals_the_models_at_its_setting(codec):
    module, params = codec.model.module, codec.model.params
    values = np.random.default_rng(0).integers(-3, 4, (1, 2, 2, 12)).astype(np.float32)
    for setting in 1, 2048:
        with at_rate(rates.position(setting)):
            stored = {"params": params["entropy"]["prior"]}
            expected = FactorizedPrior(12, rise=module.gain_rise).apply(stored, values)
        found = FactorizedPrior(12).apply({"params": module.plain_prior(params, setting)}, values)
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-7)


def test_each_example_has_its_own_lambda_however_the_batch_is_split():
    pixels, results = np.stack([photo(16, 16, seed) for seed in range(4)]), []
    for parts in 1, 2:
        trainer = Trainer(configure(Dct, "tiny", lmbda_range=RANGE, batch_size=4, accumulate=parts))
        vector = trainer.layout.ravel(init_params(trainer.model, 0))
        results.append(jax.jit(trainer.gradient)(vector, Batch(pixels, 3, 0.0, 0.0))[0])
    assert support.relative(*results) < 1e-5

    module, x = trainer.model, pixels / np.float32(255)

    @jax.jit
    def loss(x, positions):
        lmbdas, variables = (
            rates.lmbda(RANGE, positions),
            {"params": trainer.layout.unravel(vector)},
        )
        with at_rate(positions):
            return module.apply(variables, x, None, lmbdas, 0, 0, method="loss")

    positions, expected = np.float32([0, 0.3, 0.6, 1]), []
    total, out = loss(x, positions)
    for i, lmbda in enumerate(0.002 * 25**positions):
        cost = out.example_bpp[i] + lmbda * 255**2 * np.mean((x[i] - out.x_hat[i]) ** 2)
        expected.append(cost * (0.01 / lmbda) ** 0.5)
    assert total == pytest.approx(np.mean(expected), rel=1e-5)


def test_latents_at_two_resolutions_take_a_range_too(tmp_path):
    coding = support.exported(outside.Pyramid, tmp_path, lmbda_range=RANGE)
    low, high = (coding.encode(Picture(PIXELS), Request(quality)).data for quality in (1, 100))
    scores = [metrics.psnr(PIXELS, coding.decode(data).pixels) for data in (low, high)]
    assert len(low) < len(high) and scores[0] < scores[1]


@pytest.mark.parametrize(
    ("asked", "quality"),
    [
        ({"lmbda": 0.01 * 25 ** (1 / 32)}, None),
        ({"settings": {"lmbda_range": (0.01, 0.01 * 25 ** (1 / 16))}}, 50.5),
        ({"settings": {"distortion": "ms_ssim"}}, 1 + 99 * 17 / 32),
    ],
    ids=["one-lambda", "another-range", "another-distortion"],
)
def test_a_run_from_its_weights_starts_with_their_codec(asked, quality, run, codec):
    experiment = RunRequest(Dct, "tiny", init_from=str(run / "m"), **asked).new()
    module, x = experiment.model(), PIXELS[None] / 255
    model = FloatModel(module, origin.weights(experiment, str(run / "m")), module.settings)
    # The middle of the ninth band, whose prior is that of its λ exactly.
    found, expected = model(x, quality), codec.model(x, 1 + 99 * 17 / 32)
    assert found.bpp == pytest.approx(float(expected.bpp), rel=0.005)
    assert np.quantile(abs(found.x_hat - expected.x_hat), 0.9) < 1e-3
    if "distortion" in asked.get("settings", ()):
        assert module.lmbda_range == pytest.approx((3.2, 80))


def test_an_entropy_network_cannot_read_the_rate():
    context = nn.Sequential([nn.Dense(8), lambda v: v * current_rate()])
    method = outside.with_schedule(outside.with_context, Prior(4), context=context)
    with pytest.raises(LicError, match="not an entropy network"):
        init_params(configure(method, "tiny", lmbda_range=RANGE).model(), 0)


def test_settings_and_the_float_pass_agree_on_every_band():
    from lic_jax.nn.rate import band_centre

    with at_rate(rates.position(np.array(rates.SETTINGS, np.float32))):
        found = np.ravel(band_centre()) * rates.RATE_BANDS - 0.5
    assert found.tolist() == [rates.band(s) for s in rates.SETTINGS]
    assert found.tolist() == [(s - 1) // 128 for s in rates.SETTINGS]  # As docs/formats.md has it.


@pytest.mark.parametrize(
    ("method", "settings", "words"),
    [
        ("adaptive", {"lmbda_range": "0.02,0.01"}, "LOW below HIGH"),
        ("adaptive", {"lmbda_range": "0.02"}, "LOW,HIGH"),
        ("adaptive", {"lmbda_range": "0,1"}, "a number from"),
        ("adaptive", {"lmbda_range": "0.01,nan"}, "a number from"),
        ("adaptive", {"lmbda_range": RANGE, "lmbda": 0.01}, "give no --lmbda"),
        ("resgdn", {"lmbda_range": RANGE}, "takes no --lmbda_range"),
        ("pyramid", {"lmbda_range": RANGE}, "takes no --lmbda_range"),
    ],
)
def test_a_range_that_cannot_work_is_refused(method, settings, words):
    with pytest.raises(LicError, match=words):
        configure(method, "tiny", **settings)
