"""lic_jax.nn, as someone with a model and a loop of their own uses it."""

import jax
import numpy as np
import pytest
from scipy import special, stats

from lic_jax import LicError, nn

pytestmark = pytest.mark.xdist_group("parts")
SHAPES = [(), (3000,), (2, 5, 6, 10, 4), (0, 4)]
GAUSSIAN, MIXTURE = nn.GaussianEntropyModel(), nn.MixtureEntropyModel()


def assert_real(data, bits):
    """Four bytes are the checksum."""
    assert len(data) - 4 == pytest.approx(float(np.sum(bits)) / 8, rel=0.01, abs=3)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_gaussian_model_gives_scipys_bits_and_as_many_bytes(shape):
    random = np.random.default_rng(0)
    mean, scale = (
        np.float32(random.normal(0, 50, shape)),
        np.float32(random.uniform(0.2, 30, shape)),
    )
    y = np.float32(random.normal(mean, scale))
    y_hat, bits = jax.jit(GAUSSIAN)(y, mean, scale)
    mass = stats.norm.cdf(y_hat + 0.5, mean, scale) - stats.norm.cdf(y_hat - 0.5, mean, scale)
    np.testing.assert_allclose(bits, -np.log2(mass), atol=1e-3)
    assert_real(data := GAUSSIAN.compress(y, mean, scale), bits)
    np.testing.assert_array_equal(GAUSSIAN.decompress(data, mean, scale), y_hat, strict=True)


@pytest.mark.parametrize(("shape", "count"), [*zip(SHAPES, (3, 7, 1, 2), strict=True)])
def test_the_mixture_model_gives_scipys_bits_and_as_many_bytes(shape, count):
    random = np.random.default_rng(0)
    logits, means = (np.float32(random.normal(0, size, (*shape, count))) for size in (0.5, 9))
    scales = np.float32(random.uniform(0.3, 5, means.shape))
    y = np.float32(random.normal(means[..., 0], scales[..., 0]))
    y_hat, bits = jax.jit(MIXTURE)(y, logits, means, scales)
    upper, lower = (stats.norm.cdf(np.rint(y)[..., None] + d, means, scales) for d in (0.5, -0.5))
    expected = -np.log2((special.softmax(logits, -1) * (upper - lower)).sum(-1))
    np.testing.assert_allclose(bits, expected, atol=1e-3)
    assert_real(data := MIXTURE.compress(y, logits, means, scales), bits)
    np.testing.assert_array_equal(
        MIXTURE.decompress(data, logits, means, scales), y_hat, strict=True
    )


@pytest.mark.parametrize("shape", [(4,), (2, 5, 6, 10, 4)])
def test_the_factorized_model_gives_as_many_bytes_as_bits(shape):
    model, y = nn.FactorizedEntropyModel(4), np.random.default_rng(0).normal(0, 5, shape)
    (y_hat, bits), variables = jax.jit(model.init_with_output)(jax.random.key(0), y)
    assert_real(data := model.apply(variables, y, method="compress"), bits)
    np.testing.assert_array_equal(model.bind(variables).decompress(data, shape), y_hat)
    with pytest.raises(LicError, match="4 channels last"):
        model.apply(variables, np.zeros((1, 4, 8, 8)))


def test_outliers_come_back_and_faults_are_errors():
    y, ones = np.float32([0, 1e6, -70_000, 3]), np.ones(4)
    data = GAUSSIAN.compress(y, 0.0, ones)
    np.testing.assert_array_equal(GAUSSIAN.decompress(data, 0.0, ones), y)
    eight = np.ones((4, 8))
    for fault, words in [
        (lambda: GAUSSIAN.decompress(data, 0.0, 2 * ones), "other parameters"),
        (lambda: GAUSSIAN.decompress(data[:-3], 0.0, ones), "damaged"),
        (lambda: GAUSSIAN.compress(y * np.nan, 0.0, ones), "non-finite"),
        (lambda: GAUSSIAN.compress(y, 0.0, ones * np.inf), "finite"),
        (lambda: GAUSSIAN.compress(y, 0.0, np.ones(3)), "does not fit"),
        (lambda: MIXTURE.compress(y, eight, eight, eight), "1 to 7"),
        (lambda: nn.GaussianEntropyModel("floor")(y, 0, 1), "unknown quantizer"),
        (lambda: nn.Conv(64, 3).init(jax.random.key(0), np.ones((1, 4, 4, 3))), "odd size"),
    ]:
        with pytest.raises(LicError, match=words):
            fault()


@pytest.mark.parametrize("quantizer", [nn.additive_noise, nn.stochastic_round])
@pytest.mark.parametrize("make_key", [jax.random.key, jax.random.PRNGKey])
def test_a_quantizer_takes_one_key_or_one_per_example(quantizer, make_key):
    y, key = np.full((2, 4000), 0.3, np.float32), make_key(0)
    one, each = quantizer(y, key), quantizer(y, keys := jax.random.split(key))
    assert one.mean() == pytest.approx(0.3, abs=0.02) and not np.array_equal(*one)
    np.testing.assert_array_equal(each[1], quantizer(y[1], keys[1]))
    with pytest.raises(LicError, match="one per example"):
        quantizer(y, jax.random.split(key, 4))
