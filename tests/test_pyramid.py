"""What is particular to `pyramid`: its wavelet, its trellis, and its integer twin."""

import concurrent.futures
import dataclasses
import itertools
import sys

import jax
import numpy as np
import pytest
import reference_pyramid
from scipy import ndimage

import lic_jax
import support
from lic_jax import LicError, metrics
from lic_jax.bitstream import container
from lic_jax.codec import model_file, shipped
from lic_jax.codec.rate_control import Request
from lic_jax.entropy import contrast
from lic_jax.methods.experiment import configure
from lic_jax.pictures import images
from lic_jax.pictures.images import Picture
from lic_jax.pyramid import design
from lic_jax.pyramid.integer import slices, viterbi, wavelet
from lic_jax.pyramid.integer.coder import Header, IntegerCoder, as_latents
from lic_jax.pyramid.integer.layers import Grid, IntegerConv
from lic_jax.pyramid.networks import trellis
from lic_jax.pyramid.networks.context import DeadZoneLogistic
from lic_jax.pyramid.paths import TRELLISES
from support import FIXTURES, photo, pipeline, stored

pytestmark = pytest.mark.xdist_group("pyramid")


def test_the_wavelet_has_the_published_filters():
    """Antonini, Barlaud, Mathieu and Daubechies, "Image Coding Using Wavelet Transform"."""
    low = np.sqrt(2) * np.array([0.026749, -0.016864, -0.078223, 0.266864, 0.602949])
    high = np.sqrt(2) * np.array([0.045636, -0.028772, -0.295636, 0.557543])
    x = np.random.default_rng(0).normal(size=40).astype(np.float32)
    for start, found, taps in zip((0, 1), wavelet.lift(x, 0), (low, high), strict=True):
        expected = ndimage.correlate1d(x, [*taps, *taps[-2::-1]], mode="mirror")[start::2]
        np.testing.assert_allclose(found, expected, atol=2e-5)


@pytest.mark.parametrize("size", [(1, 1), (1, 6), (7, 2), (9, 13), (16, 16)])
def test_the_wavelet_drops_nothing_and_the_blur_is_scipys(size):
    x = np.random.default_rng(0).normal(size=(3, *size)).astype(np.float32)
    np.testing.assert_allclose(wavelet.merge(*wavelet.split(x), size), x, atol=1e-5)
    expected = ndimage.uniform_filter(x, (1, 5, 5), mode="nearest")
    np.testing.assert_allclose(wavelet.blur(x), expected, atol=1e-6)


def paths_as_in_the_docs(states, height, width):
    """For each path, its (band, row, column) in the order in which a decoder meets them."""
    group = 0, 1, 2, 3, 3, 3, 4, 4, 4
    places = sorted(
        np.ndindex(9, height, width), key=lambda p: (p[2] + 3 * p[1], group[p[0]], p[1], p[0])
    )
    found = {}
    for band, y, x in places:
        found.setdefault((y, band) if states == 8 else (y // 8, band // 3), []).append((band, y, x))
    return found.values()


@pytest.mark.parametrize(
    ("states", "from_odd", "from_parity", "size"),
    [(8, 5, 2, (3, 8)), (128, 78, 43, (1, 2)), (128, 78, 43, (11, 7))],
)
def test_both_searches_find_the_cheapest_of_all_paths(states, from_odd, from_parity, size):
    random, code = np.random.default_rng(0), TRELLISES[states]
    values = random.laplace(0, 2, (9, 1, *size)).astype(np.float32)
    options = trellis.candidates(values, random.uniform(0, 3, (5, *values.shape)).astype("f"))
    costs, points = (np.asarray(part)[:, :, 0] for part in jax.jit(trellis.branches)(options))
    in_jax, odd = jax.jit(trellis.search, static_argnums=0)(code, options)
    np.testing.assert_array_equal(odd, jax.jit(trellis.odd_states, static_argnums=0)(code, in_jax))
    np.testing.assert_array_equal(odd[:, 0], viterbi.odd_states(code, np.int16(in_jax[:, 0])))

    def after(state, parity):
        return state >> 1 ^ from_odd * (state & 1) ^ from_parity * parity

    rounded = np.rint(64 * (costs - costs.min(0))) / 64  # As the compiled search counts them.
    for found, cost in (
        (np.asarray(in_jax)[:, 0], costs),
        (viterbi.search(code, costs, points), rounded),
    ):
        for path in paths_as_in_the_docs(states, *size):
            cheapest, state, spent = {0: 0.0}, 0, 0.0
            for place in path:
                reached = {}
                for (start, total), parity in itertools.product(cheapest.items(), (0, 1)):
                    end, price = after(start, parity), cost[2 * (start & 1) + parity][place]
                    reached[end] = min(reached.get(end, np.inf), total + price)
                cheapest, parity = reached, (abs(int(found[place])) + (state & 1)) // 2 % 2
                kind = 2 * (state & 1) + parity
                assert found[place] == points[kind][place]
                spent, state = spent + cost[kind][place], after(state, parity)
            assert spent == pytest.approx(min(cheapest.values()), abs=0.01)


def test_the_compiled_search_takes_a_valid_path_whatever_the_costs():
    random, code = np.random.default_rng(0), TRELLISES[128]
    costs = random.choice(np.float32([0, 30, 1e9, np.inf, np.nan]), (4, 9, 9, 40))
    # The points 0, 2, 0 and 1 suit the four kinds. The last bit says which state that was for.
    options = np.broadcast_to(np.int16([0, 4, 1, 3])[:, None, None, None], costs.shape)
    found = viterbi.search(code, costs, options)
    np.testing.assert_array_equal(viterbi.odd_states(code, found >> 1), found & 1)


@pytest.mark.parametrize(("states", "least"), [(8, 1.25), (128, 1.33)])
def test_the_trellis_gains_most_of_what_any_quantizer_can_over_rounding(states, least):
    """On a uniform source the limit is that of a sphere over a cube, πe/6."""
    values = np.random.default_rng(0).uniform(20, 200, (9, 8, 1000)).astype(np.float32)
    points = viterbi.quantize(TRELLISES[states], values, np.zeros((8, 1002, 48), np.int16))
    gain = 2**2 / 12 / np.mean((points - values) ** 2)
    assert least < gain < np.pi * np.e / 6


@pytest.mark.parametrize(("taps", "inputs", "outputs"), [(1, 2, 1), (3, 6, 17), (3, 32, 48)])
@pytest.mark.parametrize("scale", [0.01, 1, 40])
def test_a_layer_is_exact_also_where_it_overflows(taps, inputs, outputs, scale):
    random = np.random.default_rng(0)
    kernel = (scale * random.normal(size=(taps, taps, inputs, outputs))).astype(np.float32)
    bias, x = random.normal(size=outputs), random.integers(-32768, 32768, (5, 7, inputs))
    found = IntegerConv(kernel, bias)(Grid.of(x)).inside[..., :outputs]
    np.testing.assert_array_equal(
        found, reference_pyramid.layer(kernel, bias)(x).clip(-32768, 32767)
    )


def test_no_machines_powers_can_change_the_weights_of_pixels():
    for setting in contrast.SETTINGS:
        exact = design.COLOURS.T * 255 / (design.GAIN * contrast.of(setting))
        for error in -1e-14, 1e-14:
            assert (np.float32(exact * (1 + error)) == design.pixel_weights(setting)).all()


@pytest.mark.parametrize("name", ["pyramid", "pyramid-1", "pyramid-2"])
def test_a_decoder_written_from_the_docs_gets_the_same_pixels(name):
    path = stored(name) if name == "pyramid" else shipped.path_of(name)
    data, expected = (FIXTURES / f"{name}.lic").read_bytes(), images.read(FIXTURES / f"{name}.png")
    np.testing.assert_array_equal(reference_pyramid.pixels(path, data), expected.pixels)
    np.testing.assert_array_equal(pipeline(path).decode(data).pixels, expected.pixels)
    odd = pipeline(path).encode(Picture(photo(21, 53)), Request(100)).data
    np.testing.assert_array_equal(
        reference_pyramid.pixels(path, odd), pipeline(path).decode(odd).pixels
    )


def test_that_decoder_also_follows_strips_that_leave_out_their_colours():
    pixels = np.repeat(photo(160, 128)[..., :1], 3, axis=2)
    pixels[100:130] = photo(30, 128, seed=1)  # In the third of four strips.
    coding = pipeline("pyramid-2")
    encoded = coding.encode(Picture(pixels), Request(90))
    colours = encoded.coded.y_hat[0][0, ..., 3:]
    assert colours[48:72].any() and not colours[:24].any() and not colours[72:].any()
    np.testing.assert_array_equal(
        reference_pyramid.pixels(shipped.path_of("pyramid-2"), encoded.data),
        coding.decode(encoded.data).pixels,
    )


def test_a_mean_near_zero_gives_no_spike_in_the_bits_or_their_gradient():
    random = np.random.default_rng(0)
    means = random.normal(0, 5e-8, 4096).astype("f")
    log_scales, widths = random.uniform((-3, 0), (1, 1), (4096, 2)).astype("f").T

    def total(log_scales):
        distribution = DeadZoneLogistic(means, jax.numpy.exp(log_scales), (widths, widths))
        bits = distribution.bits(np.zeros_like(means), np.zeros(4096, bool))
        return bits.sum(), bits

    slopes, bits = jax.jit(jax.grad(total, has_aux=True))(log_scales)
    reach = (1 + widths) / np.exp(log_scales, dtype=float)
    np.testing.assert_allclose(bits, -np.log2(np.tanh(reach / 2)), atol=1e-5)
    np.testing.assert_allclose(slopes, reach / np.sinh(reach) / np.log(2), atol=1e-5)


@pytest.mark.parametrize("name", ["pyramid-1", "pyramid-2"])
def test_files_agree_with_the_float_model_that_was_trained(name):
    coding, pixels = pipeline(name), photo(58, 62)
    module, variables = coding.exported.module, {"params": coding.exported.params}
    both = jax.jit(
        lambda v, x, y_hat: (module.apply(v, x), module.apply(v, y_hat, method="decoded"))
    )
    for quality in 10, 50, 100:
        encoded = coding.encode(Picture(pixels), Request(quality, tune="psnr"))
        setting = container.unpack(encoded.data).setting
        factor, content = contrast.of(setting), encoded.coded
        out, (x_hat, bits) = both(
            variables, 0.5 + (pixels[None] / 255 - 0.5) * factor, content.y_hat
        )
        values = coding.coder.integer.values(pixels, setting)
        for ours, theirs in zip(as_latents(values), out.y, strict=True):
            np.testing.assert_allclose(ours, theirs, atol=2e-3)
        # Where two paths cost nearly the same, the two guides may choose differently.
        assert np.mean(content.y_hat[0] == out.y_hat[0]) > 0.9
        assert np.mean(content.y_hat[1] == out.y_hat[1]) > 0.9
        expected = 255 * (0.5 + (x_hat[0] - 0.5) / factor).clip(0, 1)
        assert abs(expected - coding.decode(encoded.data).pixels).max() < 1
        levels = coding.coder.integer.encode(pixels, setting)
        *details, low = (level.sum() / 8 for level in levels.bits_by_level())
        assert sum(details) == pytest.approx(
            sum(float(level.sum()) for level in bits) / 8, rel=0.01, abs=2
        )
        assert sum(map(len, content.streams.values())) == pytest.approx(sum(details) + low, abs=3)


@pytest.mark.parametrize("name", ["pyramid-1", "pyramid-2"])  # Without steps, and with them.
def test_threads_and_slices_leave_no_trace(name, monkeypatch):
    coding, picture = pipeline(name), Picture(photo(403, 301))

    def both(_=None):
        data = coding.encode(picture).data
        return data, coding.decode(data).pixels.tobytes()

    monkeypatch.setattr(slices, "threads", lambda: 1)
    whole = both()
    monkeypatch.setattr(slices, "threads", lambda: 2)
    monkeypatch.setattr(slices, "_MAX_AREA", 100)
    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        assert set(pool.map(both, range(3))) == {whole}


@pytest.mark.parametrize("lost", [0, 1])
def test_either_thread_can_run_out_without_stalling_the_other(lost, monkeypatch):
    monkeypatch.setattr(slices, "threads", lambda: 2)
    coding = pipeline("pyramid-1")
    file = container.unpack(coding.encode(Picture(photo(200, 400)), Request(100)).data)
    streams = [
        data[: len(data) * 3 // 4] if i == lost else data for i, data in enumerate(file.streams)
    ]
    with pytest.raises(LicError, match="too short"):
        coding.decode(container.pack(dataclasses.replace(file, streams=tuple(streams))))


@pytest.mark.parametrize("name", ["pyramid-1", "pyramid-2"])
def test_the_largest_values_of_the_deepest_level_fit(name):
    _, columns = np.indices((128, 1024)) // 256
    pixels = np.dstack([255 * (columns % 2)] * 3).astype(np.uint8)
    coding = pipeline(name)
    encoded = coding.encode(Picture(pixels), Request(100))
    assert 8000 < abs(encoded.coded.y_hat[7]).max() < 32000
    assert metrics.psnr(pixels, coding.decode(encoded.data).pixels) > 45


def test_points_that_the_model_finds_absurd_still_round_trip():
    coder = pipeline(stored("pyramid")).coder.integer
    bands = [np.zeros_like(band) for band in coder.encode(photo(16, 16), 1).bands]
    for band in bands:
        band[:, ::2] = -32000  # A multiple of four keeps the trellis in its first state.
    coded = coder.encode_points(bands, Header((16, 16), 1))
    decoded = coder.decode(list(coded.streams.values()), (16, 16), 1)
    assert (decoded.bands[0][:, ::2] == -32000).all() and decoded.crc == coded.crc


@pytest.mark.slow
def test_export_refuses_networks_that_leave_the_range_of_integers():
    model = pipeline("pyramid-1").exported
    model_file.check_coding(model)
    params = jax.tree.map(np.float32, model.params)
    # In floats this changes nothing, since only a ReLU lies between the two layers.
    context = params["levels_0"]["context"]
    context["head0"] = jax.tree.map(lambda weights: weights * 1024, context["head0"])
    context["out0"]["kernel"] = context["out0"]["kernel"] / 1024
    with pytest.raises(LicError, match="±128"):
        model_file.check_coding(dataclasses.replace(model, params=params))


@pytest.mark.parametrize(
    ("change", "words"),
    [({"tail": None}, "lacks the table tail"), ({"exp": np.zeros(3585, int)}, "exp is malformed")],
)
def test_a_faulty_table_is_refused(change, words):
    model = pipeline(stored("pyramid")).exported
    with pytest.raises(LicError, match=words):
        IntegerCoder(model.params, model.tables | change, model.config)


@pytest.mark.parametrize("change", [{"states": "8"}, {"skips": "false"}, {"spacing": "1,1,1"}])
def test_a_stored_setting_that_is_text_is_refused(change):
    model = pipeline(stored("pyramid")).exported
    with pytest.raises(LicError, match="must not be text"):
        IntegerCoder(model.params, model.tables, model.config | change)


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ({"channels": 64}, "unknown pyramid setting"),
        ({"trunk": (20, 32, 32)}, "16"),
        ({"head": (8,)}, "three"),
    ],
)
def test_a_setting_that_cannot_apply_is_refused(setting, words):
    with pytest.raises(LicError, match=words):
        configure("pyramid", **setting)


def test_the_commands_import_no_jax_and_only_the_first_use_compiles(tmp_path):
    script = """
import sys
from lic_jax.cli import main
assert main.run(["compress", sys.argv[1], "a.lic", "--force"]) == 0
assert main.run(["decompress", "a.lic", "a.png", "--force"]) == 0
assert not {"jax", "flax", "tensorflow", "numba"} & sys.modules.keys()
"""
    codec = lic_jax.load()
    codec.decompress(codec.compress(photo(40, 40)))
    support.run(sys.executable, "-c", script, FIXTURES / "compact-1.png", cwd=tmp_path)
