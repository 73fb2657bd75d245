import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import ndimage, stats

from lic_jax.entropy.distributions import rate_pull
from lic_jax.methods.experiment import configure, init_params
from lic_jax.nn import quantizers, resample
from lic_jax.nn.conv import Conv, Style, TransposedConv
from lic_jax.nn.convolve import convolve
from lic_jax.nn.cpu import winograd
from lic_jax.nn.gdn import GDN
from lic_jax.nn.importance import channel_mask
from lic_jax.nn.maths import bits, bound
from lic_jax.nn.prior import FactorizedPrior
from support import relative

NUMBERS = ("NHWC", "HWIO", "NHWC")
KEYS = jax.random.split(jax.random.key(0), 2)


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape).astype(np.float32)


def assert_same_with_gradients(ours, theirs, *inputs):
    def both(function):
        value, pull = jax.vjp(function, *inputs)
        return value, *pull(normal(*value.shape, seed=9))

    for a, b in zip(*jax.jit(lambda: (both(ours), both(theirs)))(), strict=True):
        assert a.shape == b.shape and relative(a, b) < 1e-5


@pytest.mark.parametrize(
    ("x", "kernel", "stride", "minimal"),
    [
        ((2, 9, 7), (3, 3, 4, 5), 1, False),
        ((2, 8, 6), (5, 5, 5, 4), 2, False),
        ((1, 9, 7), (3, 3, 2, 4), 2, False),
        ((1, 8, 6), (1, 1, 3, 4), 2, False),
        ((1, 8, 9), (7, 7, 64, 3), 1, False),
        ((2, 8, 9), (3, 3, 64, 3), 1, False),
        ((2, 40, 9), (3, 3, 48, 48), 1, True),
        ((1, 48, 10), (5, 5, 48, 48), 2, True),
        ((2, 8, 7), (3, 3, 48, 50), 1, True),
        ((2, 8, 7), (3, 3, 48, 32), 1, True),
        ((1, 12, 7), (5, 5, 50, 48), 1, True),
        ((2, 16, 6), (5, 5, 48, 48), 2, True),
    ],
)
def test_every_form_of_convolution_equals_xlas(x, kernel, stride, minimal, monkeypatch):
    monkeypatch.setattr(winograd, "_MIN_MACS", 0)
    monkeypatch.setattr(winograd, "_BAND_SIZE", 5000)
    x, kernel = normal(*x, kernel[2]), normal(*kernel, seed=1)
    padding = ((len(kernel) // 2,) * 2,) * 2
    assert winograd.pays(x, kernel, stride) == minimal
    assert_same_with_gradients(
        lambda x, k: convolve(x, k, stride, padding),
        lambda x, k: lax.conv_general_dilated(x, k, (stride,) * 2, padding, None, None, NUMBERS),
        x,
        kernel,
    )


@pytest.mark.parametrize(("size", "stride"), [(3, 1), (5, 1), (3, 2), (5, 2)])
def test_the_tiled_backward_pass_equals_xlas(size, stride, monkeypatch):
    calls, tiled = [], winograd.gradients
    monkeypatch.setattr(winograd, "gradients", lambda *v: calls.append(v) or tiled(*v))
    padding = ((size // 2,) * 2,) * 2
    assert_same_with_gradients(
        lambda x, k: convolve(x, k, stride, padding),
        lambda x, k: lax.conv_general_dilated(x, k, (stride,) * 2, padding, None, None, NUMBERS),
        normal(3, 12 * stride, 32 * stride, 32),
        normal(size, size, 32, 35, seed=1),
    )
    assert calls


@pytest.mark.parametrize(("size", "features"), [(3, 3), (5, 3), (3, 48), (5, 48)])
def test_transposed_convolution_equals_xlas(size, features, monkeypatch):
    monkeypatch.setattr(winograd, "_MIN_MACS", 0)
    layer, padding = TransposedConv(size, features, style=Style()), [(size // 2, size // 2 + 1)] * 2
    assert_same_with_gradients(
        lambda x, k, b: layer.apply({"params": {"kernel": k, "bias": b}}, x),
        lambda x, k, b: lax.conv_transpose(x, k[::-1, ::-1], (2, 2), padding, None, NUMBERS) + b,
        normal(2, 16, 32, 64),
        normal(size, size, 64, features, seed=1),
        normal(features, seed=2),
    )


def test_kernels_start_with_variance_gain_over_fan_in():
    by_flax = Conv(3, 64, style=Style(gain=1 / 3)).init(KEYS[0], normal(1, 4, 4, 32))["params"]
    on_host = init_params(configure("asymmetric", "small").model(), 0)["encoder"]["Down_2"]
    for kernel in by_flax["kernel"], on_host["Conv_0"]["kernel"]:
        assert kernel.var() == pytest.approx(1 / 3 / (9 * 32), rel=0.03)


@pytest.mark.parametrize("power", [-0.5, 0.5])
def test_gdn_follows_its_formula(power):
    x, beta, gamma = normal(1, 2, 2, 3), abs(normal(3)) + 0.1, abs(normal(3, 3)) + 0.1
    out = GDN(inverse=power > 0).apply({"params": {"beta": beta, "gamma": gamma}}, x)
    np.testing.assert_allclose(out, x * (beta**2 + x**2 @ gamma**2) ** power, rtol=1e-5)


def test_a_value_below_its_floor_can_rise_but_not_fall():
    assert jax.grad(lambda v: -bound(v, 1.0))(0.0) == -1
    assert jax.grad(lambda v: bound(v, 1.0))(0.0) == 0
    assert jax.grad(lambda v: bound(v, 1.0))(2.0) == 1


def test_depth_to_space_has_the_stated_order():
    x = normal(1, 2, 3, 8)
    out = resample.depth_to_space(x)
    for i, j, a, b, c in np.ndindex(2, 3, 2, 2, 2):
        assert out[0, 2 * i + a, 2 * j + b, c] == x[0, i, j, (2 * a + b) * 2 + c]
    np.testing.assert_array_equal(resample.space_to_depth(out), x)


def test_box_blur_averages_the_pixels_in_the_image():
    x = normal(1, 6, 7, 1)
    expected = ndimage.generic_filter(x, np.nanmean, (1, 5, 5, 1), mode="constant", cval=np.nan)
    np.testing.assert_allclose(resample.box_blur(x, 5), expected, atol=1e-6)


def test_channel_mask_keeps_the_low_channels():
    np.testing.assert_allclose(channel_mask(np.zeros(1), 5), [1, 1, 0.5, 0, 0])


@pytest.mark.parametrize("value", [-1.7, 0.0, 0.25, 3.5])
def test_stochastic_rounding_is_unbiased(value):
    rounded = quantizers.stochastic_round(jnp.full((2, 50_000), value), KEYS)
    assert set(np.unique(rounded)) == {np.floor(value), np.ceil(value)}
    assert rounded.mean() == pytest.approx(value, abs=0.006)


def test_rounding_to_bits_is_unbiased_and_keeps_zero():
    y = np.tile(np.float32([-1, 0, 0.3, 2]), (2, 20_000, 1))[..., None]
    rounded = quantizers.round_to_bits(y, 2, KEYS)
    assert set(np.unique(rounded)) == {-1, 0, 1, 2} and not rounded[:, :, 1].any()
    np.testing.assert_allclose(rounded.mean(axis=(0, 1, 3)), [-1, 0, 0.3, 2], atol=0.01)


@pytest.mark.parametrize("name", ["noise", "ste", "stochastic", "mixed", "bits"])
def test_a_quantizers_gradient_is_the_identity(name):
    def quantize(y):
        if name == "bits":
            return quantizers.round_to_bits(y, 3, KEYS)
        return sum(quantizers.quantize(y, name, KEYS)) / 2

    g = normal(2, 3, 3, 2, seed=1)
    np.testing.assert_array_equal(jax.vjp(quantize, 3 * normal(2, 3, 3, 2))[1](g)[0], g)


@pytest.mark.parametrize("scale", [0.15, 0.3, 1, 4])
def test_the_rate_pull_comes_near_the_best_choice_of_symbols(scale):
    source = stats.logistic(scale=scale)
    y = source.rvs(20_000, random_state=0)

    def cost(symbols):
        nats = -np.log(source.sf(abs(symbols) - 0.5) - source.sf(abs(symbols) + 0.5))
        return 6 * (y - symbols) ** 2 + nats

    best = np.minimum(cost(np.floor(y)), cost(np.ceil(y))).mean()
    pulled = cost(np.rint(y - rate_pull(y, scale, 0.4))).mean()
    assert pulled - best < 0.2 * (cost(np.rint(y)).mean() - best)


def test_mixed_is_noise_for_the_rate_and_rounding_for_the_synthesis():
    y = 3 * normal(2, 20_000)
    rated, used = quantizers.quantize(y, "mixed", KEYS)
    np.testing.assert_array_equal(used, y.round())
    assert abs(rated - y).max() <= 0.5 and (rated - y).var() == pytest.approx(1 / 12, rel=0.03)


@pytest.mark.parametrize("value", [-1e4, -400.0, -150.0, 150.0, 400.0, 1e4])
def test_the_prior_pulls_a_value_back_from_any_distance(value):
    """It starts as a logistic density of scale 10, whose tails cost 1 / (10 ln 2) bits a step."""
    prior, y = FactorizedPrior(1), jnp.full((1, 1), value)
    params = prior.init(jax.random.key(0), y)
    cost, slope = jax.value_and_grad(lambda y: bits(prior.apply(params, y)).sum())(y)
    assert slope.item() == pytest.approx(np.sign(value) / (10 * np.log(2)), rel=0.01)
    assert abs(value) < 400 or cost == pytest.approx(-np.log2(1e-9))
