import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from lic_jax import LicError, methods, nn
from lic_jax.entropy import tally
from lic_jax.entropy.distributions import Mixture
from lic_jax.entropy.passes import LatentCoder, wavefront_order
from lic_jax.methods.coded import survey_of
from lic_jax.native import gather_dot
from lic_jax.nn import maths
from lic_jax.nn.estimate import FloatNetwork
from lic_jax.nn.prior import FactorizedPrior
from support import photo, pipeline, stored

CODED = [name for name in methods.NAMES if name not in ("resgdn", "pyramid")]


def latents(method, size=3.0, shape=(8, 12)):
    channels = pipeline(stored(method)).exported.module.latent_channels
    return np.random.default_rng(1).normal(0, size, (1, *shape, channels)).astype(np.float32)


def mixture_bits(value, raw):
    return maths.bits(Mixture(raw).likelihood(maths.Maths(), value)).sum()


def test_the_mixture_equals_scipys():
    random = np.random.default_rng(0)
    value, (logits, mean) = random.normal(0, 4, (50, 4)), random.normal(0, 2, (2, 50, 3, 4))
    scale, v = random.uniform(0.11, 5, (50, 3, 4)), value[:, None]
    mass = stats.norm.cdf(v + 0.5, mean, scale) - stats.norm.cdf(v - 0.5, mean, scale)
    expected = (special.softmax(logits, axis=1) * mass).sum(axis=1)
    found = Mixture(np.stack([logits, mean, scale], 2).reshape(50, -1)).likelihood(
        maths.Maths(), value
    )
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-12)


def test_the_factorized_prior_sums_to_one_and_has_43_parameters_a_channel():
    prior, values = FactorizedPrior(2), jnp.arange(-400.0, 400).repeat(2)
    mass, variables = prior.init_with_output(jax.random.key(0), values.reshape(-1, 2))
    np.testing.assert_allclose(mass.sum(axis=0), 1, atol=1e-4)
    assert sum(leaf.size for leaf in jax.tree.leaves(variables)) == 2 * 43


@pytest.mark.parametrize("value", [0.0, 1e4])
@pytest.mark.parametrize("raw", [0.0, 0.11, 1e4, -1e4])
def test_rates_and_gradients_are_finite_at_extremes(value, raw):
    parameters = jnp.array([raw, 0, raw, -raw, raw, 0, 0, 0, raw])
    found = jax.value_and_grad(mixture_bits, (0, 1))(jnp.array([value]), parameters)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found))


def test_a_scale_at_its_floor_can_rise_again():
    def bits(scale):
        return mixture_bits(jnp.ones(1), jnp.tile(jnp.array([0, 0, scale]), 3))

    assert jax.grad(bits)(0.01) < 0


def test_ms_ssim_has_finite_gradients_on_negatives_and_flat_images():
    x, loss = photo(168, 168)[None] / np.float32(255), jax.jit(jax.value_and_grad(nn.ms_ssim))
    for a, b in ((x, 1 - x), (0 * x, 0 * x), (0 * x + 1, 0 * x + 1), (0 * x, 0 * x + 1)):
        value, gradient = loss(a, b)
        assert 0 <= value <= 1.001 and np.isfinite(gradient).all()


def test_a_kodak_image_has_141_wavefronts_whose_contexts_come_earlier():
    rows, columns, bounds = wavefront_order(32, 48, 2)
    front = np.full((34, 52), -1)
    front[rows + 2, columns + 2] = np.arange(len(bounds) - 1).repeat(np.diff(bounds))
    assert len(bounds) - 1 == 141
    for i, j in list(np.ndindex(5, 5))[:12]:
        assert (front[i : i + 32, j : j + 48] < front[2:, 2:50]).all()


@pytest.mark.parametrize(
    "method", ["asymmetric", "backproj", "mbt2018", "cheng2020", "dual_branch"]
)
def test_no_context_sees_a_latent_that_is_not_yet_decoded(method):
    model, y = pipeline(stored(method)).exported, latents(method)
    params = jax.tree.map(np.copy, model.params)
    for layer in params["entropy"]["hyper_analysis"].values():
        layer["kernel"] *= 0  # Side information may see everything.

    @jax.jit
    def scales(y):
        terms = model.module.apply({"params": params}, y, method="estimate").terms
        return jnp.concatenate(
            [t["scale"].reshape(96, -1) for t in terms.values() if "scale" in t], 1
        )

    changed = y.copy()
    if method == "dual_branch":  # From the first slice of the second latent on.
        first = model.module.config.latent_channels
        changed[..., first:] += 5
        known = np.s_[:, : first + first // model.module.config.slices]
    else:
        changed.reshape(96, -1)[40:] += 5
        known = np.s_[:41]
    np.testing.assert_array_equal(scales(y)[known], scales(changed)[known])
    assert not np.array_equal(scales(y), scales(changed))


def rounding_bound(layer, params, x):
    """The most that one layer in fixed point can be off, from the format alone.

    A weight moves by at most 2^-15 of its output's largest, and the sum is rounded to 2^-12. An
    activation has a slope below 1.13, is rounded too, and its table is off by under 2^-15.
    """
    largest = abs(params["kernel"]).max()
    inputs = layer.size**2 * abs(x).sum(axis=-1).max()
    of_sum = (inputs + 2**-12) * largest * 2**-15 + 2**-13
    return of_sum if layer.activation == "none" else 1.13 * of_sum + 2**-13 + 2**-15


@pytest.mark.parametrize("method", CODED)
def test_exact_networks_follow_the_float_ones(method):
    coding, random = pipeline(stored(method)), np.random.default_rng(0)
    module, params = coding.exported.module, coding.exported.params["entropy"]
    assert not survey_of(module).inexact
    assert coding.coder.payload.coder.networks.keys() == params.keys() - {"prior"}
    for name, layers in list(module.schedule.networks().items())[:5]:
        shape = 1, 4, 8, params[name]["layer_0"]["kernel"].shape[2]
        x = np.float32(np.rint(4096 * random.normal(size=shape)) / 4096)
        network = coding.coder.payload.coder.networks[name]
        whole = network(x)

        @jax.jit
        def in_float(inputs, layers=layers, name=name):
            return [
                FloatNetwork((layer,), module.base_style).apply(
                    {"params": {"layer_0": params[name][f"layer_{i}"]}}, inputs[i]
                )
                for i, layer in enumerate(layers)
            ]

        # Each layer gets the exact result of the one before, so that errors do not compound.
        values = list(itertools.accumulate(network.layers, lambda v, f: f(v), initial=x))
        for i, expected in enumerate(in_float(values)):
            bound = rounding_bound(layers[i], params[name][f"layer_{i}"], values[i])
            np.testing.assert_allclose(values[i + 1], expected, atol=bound, rtol=1e-6)
        np.testing.assert_array_equal(whole, values[-1])
        np.testing.assert_array_equal(whole * 4096, np.rint(whole * 4096))


@pytest.mark.parametrize("width", [8, 32])
@pytest.mark.parametrize("count", [5, 37])  # Threads share out the outputs, or the positions.
def test_the_inner_loop_is_exact_at_any_vector_width(width, count, monkeypatch):
    random = np.random.default_rng(0)
    monkeypatch.setattr(gather_dot, "panel_width", lambda: width)
    monkeypatch.setattr(gather_dot, "_PARALLEL_MACS", 1000)
    x, kernel = (
        random.integers(-(2**24), 2**24, (40, 70)),
        random.integers(-32768, 32767, (3, 70, 41)),
    )
    positions, taps = np.arange(1, count + 1), np.array([-1, 0, 2])
    found = gather_dot.gather_dot(
        x * 1.0, positions, taps, gather_dot.pack(kernel.astype(np.int16))
    )
    expected = np.einsum("pti,tio->po", x[positions[:, None] + taps], kernel)
    np.testing.assert_array_equal(found[:, :41].astype(np.int64), expected)


def test_a_sum_that_could_be_inexact_is_refused():
    model = pipeline(stored("asymmetric")).exported
    params = jax.tree.map(np.copy, model.params)
    params["entropy"]["head"]["layer_0"]["bias"] += 1e12
    with pytest.raises(LicError, match="head cannot run in fixed point"):
        model.module.payload(params, model.tables, "builtin").verify()


@pytest.mark.parametrize("method", CODED)
@pytest.mark.parametrize("size", [0, 3, 70_000])
def test_latents_of_any_size_come_back_exactly(method, size):
    coder, y = pipeline(stored(method)).coder.payload.coder, latents(method, size)
    assert isinstance(coder, LatentCoder)
    coded = coder.encode(y)
    decoded = coder.decode(list(coded.streams.values()), y.shape)
    np.testing.assert_array_equal(decoded.y_hat, coded.y_hat)
    assert decoded.crc == coded.crc and abs(decoded.y_hat - y).max() <= 1.05


def test_a_channel_of_zeros_costs_only_its_flag():
    coder, y = pipeline(stored("asymmetric")).coder.payload.coder, latents("asymmetric")
    streams = coder.encode(0 * y + 0.4).streams
    assert streams["flags"] == b"\xff" and not streams.get("y")
    y[..., 1] = 0
    assert coder.encode(y).streams["flags"] == bytes([0b01000000])


@pytest.mark.parametrize("method", CODED)
def test_the_bits_by_position_add_up_to_the_streams(method):
    coder, y = pipeline(stored(method)).coder.payload.coder, latents(method)
    streams = coder.encode(y).streams
    size = sum(len(data) for name, data in streams.items() if name != "flags")
    bits = tally.bits_by_position(coder, list(streams.values()), y.shape)
    assert bits.sum() / 8 == pytest.approx(size, abs=8)
