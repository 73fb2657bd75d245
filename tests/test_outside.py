"""Methods that are not ours: naming them, coding with them, and what export refuses."""

import ast
import json
import sys

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lic_jax
import outside
import support
from lic_jax import LicError, methods
from lic_jax.bitstream import model_format
from lic_jax.codec import model_file
from lic_jax.codec.codec import Codec
from lic_jax.codec.rate_control import Request
from lic_jax.entropy import tally
from lic_jax.methods.api import Gaussian, Layer, Logistic, Prior
from lic_jax.methods.experiment import configure, init_params
from lic_jax.methods.mbt2018 import Mbt2018
from lic_jax.nn import Conv, TransposedConv, exact_modules
from lic_jax.pictures.images import Picture
from lic_jax.training.step import Batch, Trainer
from support import FIXTURES, ROOT, exported, photo, pipeline, stored

pytestmark = [pytest.mark.xdist_group("outside"), pytest.mark.one_jax]
PIXELS = photo(192, 192)


def assert_codes_as_it_trains(coding):
    encoded = coding.encode(Picture(PIXELS))
    out = jax.jit(coding.exported.module.apply)(
        {"params": coding.exported.params}, PIXELS[None] / 255
    )
    error = abs(255 * np.array(out.x_hat[0]).clip(0, 1) - coding.decode(encoded.data).pixels)
    assert np.quantile(error, 0.99) <= 1  # A rare latent rounds the other way.
    size = sum(map(len, encoded.coded.streams.values()))
    assert size == pytest.approx(float(out.bpp) * 192**2 / 8, rel=0.03, abs=4)


@pytest.mark.parametrize(
    "method",
    [
        outside.NewParameter,
        outside.with_schedule(lambda run, y: run.code("y", y, Logistic(0.0, 0 * y + 1.5))),
        outside.with_schedule(outside.both_families),
    ],
    ids=["stock-layers-and-a-new-parameter", "logistic", "two-distributions"],
)
def test_an_outside_method_codes_as_it_trains(method, tmp_path):
    assert_codes_as_it_trains(coding := exported(method, tmp_path))
    assert coding.exported.module.portable


def test_a_subclass_of_ours_does_not_inherit_its_tiles():
    class Mine(Mbt2018):
        pass

    assert (Mbt2018.halo, Mbt2018.fixed_tiles, Mine.halo, Mine.fixed_tiles) == (64, True, 0, False)


def test_tiles_without_padding_give_the_whole_pictures_result(tmp_path):
    class Tiled(outside.Simple):
        halo = 64

    picture = Picture(photo(100, 1100))
    tiled, whole = (exported(cls, tmp_path) for cls in (Tiled, outside.Simple))
    results = [coding.decode(coding.encode(picture).data).pixels for coding in (tiled, whole)]
    assert abs(results[0].astype(int) - results[1]).max() <= 1


def test_latents_at_two_resolutions_with_a_trellis_are_an_ordinary_method(tmp_path):
    coding = exported(outside.Pyramid, tmp_path)
    for effort in 0, 1:
        encoded = coding.encode(Picture(PIXELS[:100]), Request(effort=effort))
        fine, coarse = coding.read_streams(encoded.data).y_hat
        np.testing.assert_array_equal(fine, encoded.coded.y_hat[0])
        assert coarse.shape == (1, 4, 6, 3) and (coarse % 1 == 0.5).any()
    assert lic_jax.metrics.psnr(PIXELS[:100], coding.decode(encoded.data).pixels) > 18
    streams = list(encoded.coded.streams.values())
    bits = tally.bits_by_position(coding.coder.payload.coder, streams, fine.shape, coarse.shape)
    assert bits.sum() / 8 == pytest.approx(sum(map(len, streams)), abs=4)


@pytest.mark.parametrize(
    ("layers", "inexact"),
    [
        ([nn.Conv(6, (3, 3)), nn.leaky_relu, nn.Dense(8)], {}),
        ([nn.Conv(6, (3, 3)), nn.gelu, nn.Dense(8), jnp.tanh], {}),
        (
            [nn.Conv(6, (3, 3)), nn.LayerNorm(), nn.Dense(8)],
            {
                "context": "reduce_sum in the layer layers_1 "
                "(exact in its place: a learned scale, with no normalisation)"
            },
        ),
    ],
)
def test_a_flax_entropy_network_is_exact_where_it_can_be(layers, inexact, tmp_path, cli):
    method = outside.with_schedule(outside.with_context, Prior(4), context=nn.Sequential(layers))
    assert_codes_as_it_trains(coding := exported(method, tmp_path))
    assert coding.exported.module.inexact == inexact
    (file := tmp_path / "a.lic").write_bytes(data := coding.encode(Picture(PIXELS)).data)
    assert ("only on the machine that wrote" in cli("info", file).ok().out) == bool(inexact)
    notices = coding.compress_picture(Picture(PIXELS), Request())[1]
    assert any("bound to this machine" in notice for notice in notices) == bool(inexact)
    if inexact:  # Another machine's last digits.
        network = coding.coder.payload.coder.networks["context"]
        network._compiled = lambda x, run=network._compiled: run(x) * (1 + 1e-4)
        with pytest.raises(LicError, match=r"checksum.*only on the machine"):
            coding.decode(data)


def test_arithmetic_in_a_schedule_that_machines_do_differently_is_found():
    method = outside.with_schedule(lambda run, y: run.code("y", y, Gaussian(0.0, jnp.exp(0 * y))))
    assert configure(method, "tiny").model().inexact["the schedule"].startswith("exp (exact in")


@pytest.mark.parametrize(
    "function",
    [
        nn.tanh,
        nn.sigmoid,
        nn.silu,
        nn.gelu,
        lambda x: nn.gelu(x, False),
        lambda x: x / (1 + abs(x)),
        jax.lax.erf,
    ],
)
def test_smooth_activations_follow_flax_with_no_float_library(function):
    x, layer = (
        np.float32(np.linspace(-40, 40, 6001)).reshape(1, 1, -1, 1),
        nn.Sequential([function]),
    )
    assert not exact_modules.obstacle(exact_modules.trace(layer, {}, x).jaxpr.eqns)
    found = exact_modules.ModuleNetwork(
        layer, {}, pipeline(stored("adaptive")).exported.tables, True
    )(x)
    np.testing.assert_allclose(found, function(x), atol=1 / 4096)


def test_a_stored_file_whose_gelu_ran_in_float_decodes():
    coding = Codec(model_file.read(stored("outside-gelu"), outside.Gelu), "builtin")
    old = (FIXTURES / "outside-gelu.lic").read_bytes()
    new = coding.encode(Picture(photo(120, 150))).data
    assert not methods.is_portable(old[4]) and methods.is_portable(new[4])
    assert abs(coding.decode(old).pixels.astype(int) - coding.decode(new).pixels).mean() < 0.1


def test_a_block_is_replaced_by_its_path_and_the_rest_keeps_its_weights():
    def module(path):
        def replacements(self):
            return {path: nn.Sequential([nn.Dense(3), jnp.zeros_like])}

        return configure(
            type("Swap", (outside.Simple,), {"replacements": replacements}), "tiny"
        ).model()

    params = init_params(swapped := module("decoder/Conv_0"), 0)
    assert (
        list(params["decoder"]["Conv_0"]) == ["replacement"]
        and "kernel" in params["encoder"]["Conv_0"]
    )
    assert (jax.jit(swapped.apply)({"params": params}, PIXELS[None] / 255).x_hat == 0.5).all()
    with pytest.raises(LicError, match="did you mean decoder/Conv_0"):
        init_params(module("decoder/Conv0"), 0)
    with pytest.raises(LicError, match="starts with encoder/ or decoder/"):
        init_params(module("Conv_0"), 0)


@pytest.mark.parametrize("settings", [{}, {"lmbda_range": (0.001, 0.1)}])
def test_a_loss_can_apply_a_frozen_network(settings):
    frozen = {"params": {"kernel": np.eye(3, dtype=np.float32), "bias": np.ones(3, np.float32)}}

    class Judged(outside.Simple):
        def distortion(self, x, x_hat):
            return 255**2 * jnp.square(nn.Dense(3).apply(frozen, x_hat) - 1 - x).mean()

        def extra_losses(self, x, out):
            return {"zero": 0 * nn.Dense(3).apply(frozen, x).mean()}

    gradients = []
    for method in Judged, outside.Simple:
        trainer = Trainer(configure(method, "tiny", **settings))
        vector = trainer.layout.ravel(init_params(trainer.model, 0))
        batch = Batch(np.stack([photo(64, 64, seed) for seed in (0, 1)]), 0, 0.01, 0.0)
        gradients.append(jax.jit(trainer.gradient)(vector, batch)[0])
    assert support.relative(*gradients) < 1e-4


@pytest.mark.parametrize(
    "layer",
    [
        nn.Conv(5, (4, 3), strides=(2, 1), kernel_dilation=(1, 2)),
        nn.Conv(5, (3, 3), padding=((-1, 2), (0, 0))),
        nn.ConvTranspose(5, (5, 5), (2, 2)),
        nn.Sequential([Conv(3, 4, 2), nn.relu, TransposedConv(5, 5)]),
    ],
)
def test_fixed_point_follows_flax_whatever_the_order_of_its_sums(layer):
    random = np.random.default_rng(0)
    x = np.float32(np.rint(4096 * random.normal(size=(1, 6, 8, 16))) / 4096)
    expected, variables = jax.jit(layer.init_with_output)(jax.random.key(0), x)
    found = exact_modules.ModuleNetwork(layer, variables["params"], {}, True)(x)
    np.testing.assert_allclose(found, expected, atol=4 / 4096)
    turned = jax.tree.map(lambda v: v[:, :, ::-1] if v.shape[2:3] == (16,) else v, variables)
    again = exact_modules.ModuleNetwork(layer, turned["params"], {}, True)(x[..., ::-1])
    np.testing.assert_array_equal(found, again)


@pytest.mark.parametrize(
    ("method", "words"),
    [
        (outside.ClaimsFixedTiles, "remove fixed_tiles"),
        (outside.Bypass, "other pixels than synthesize"),
        (
            outside.with_schedule(
                lambda r, y: r.code("y", y, outside.Mislabelled(0.0, 0 * y + 1.5))
            ),
            r"takes \d+ bytes where training estimates",
        ),
        (
            outside.with_schedule(lambda r, y: r.code("y", y, Gaussian(0.0, abs(y)))),
            "not yet coded",
        ),
        (type("Stride", (outside.Simple,), {"stride": 8}), "set its stride and latent_channels"),
        (type("Method", (outside.Simple,), {"schedule": lambda _: 0}), "must be a @property"),
        (
            outside.with_schedule(
                outside.with_context,
                Prior(4),
                context=nn.Sequential([nn.Dense(8), nn.BatchNorm(False)]),
            ),
            "state",
        ),
    ],
)
def test_a_faulty_method_is_refused_with_the_cause(method, words, tmp_path):
    with pytest.raises(LicError, match=words):
        exported(method, tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "arguments", [(1, 4, "swish"), (1, 4, "relu", "up"), (2, 4), (3, 4, "none", "masked", False)]
)
def test_a_layer_that_would_be_ignored_is_refused(arguments):
    with pytest.raises(LicError, match="Layer"):
        Layer(*arguments)


def test_stock_initialisers_give_seeded_arrays():
    module = configure(outside.NewParameter, "tiny").model()
    first, same, other = (jax.tree.leaves(init_params(module, seed)) for seed in (0, 0, 1))
    assert all(type(leaf) is np.ndarray for leaf in first)
    assert all(map(np.array_equal, first, same)) and not all(map(np.array_equal, first, other))


def test_an_edit_of_the_users_code_takes_effect(tmp_path):
    text, source = (ROOT / "tests/outside.py").read_text(), tmp_path / "mine.py"
    source.write_text(text)
    data = exported(name := f"{source}:Simple", tmp_path).encode(Picture(PIXELS)).data
    before = lic_jax.load(tmp_path / "model.safetensors", method=name).decompress(data)
    source.write_text(text.replace("/ 50 + 0.5", "/ 50 + 0.7"))
    after = lic_jax.load(tmp_path / "model.safetensors", method=name).decompress(data)
    assert np.median(after.astype(int) - before) == 51


def test_a_model_needs_its_code_named_and_never_imports_it(cli, photos, tmp_path, monkeypatch):
    (file := tmp_path / "a.lic").write_bytes(
        exported(outside.Simple, tmp_path).encode(Picture(PIXELS)).data
    )
    model, out = tmp_path / "model.safetensors", tmp_path / "a.png"
    assert methods.is_outside(file.read_bytes()[4])
    cli("decompress", file, out).fails("--model", "--method=FILE.py:Class")
    cli("decompress", file, out, model=model).fails("Simple", "--method=FILE.py:Class")
    cli("decompress", file, out, model=model, method="outside:Bypass").fails("Simple", "Bypass")
    cli("compress", photos / "0.png", tmp_path / "b.lic", method="outside:Simple").fails("pyramid")
    cli("decompress", file, out, model=model, method="outside:Simple").ok()
    assert json.loads(cli("info", model, "--json", method="outside:Simple").ok().out)["portable"]

    (tmp_path / "planted.py").write_text("raise SystemExit('imported')")
    monkeypatch.syspath_prepend(tmp_path)
    for name in "planted:Simple", f"{tmp_path}/planted.py:Simple":
        fields = {"method": name, "config": {}, "lmbda": None, "step": 0}
        (tmp_path / "m").write_bytes(model_format.pack(fields, {})[0])
        cli("info", tmp_path / "m").fails("unknown method")


def test_an_installed_package_announces_its_methods(cli, tmp_path, monkeypatch):
    exported(outside.Simple, tmp_path)
    (info := tmp_path / "mine-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: mine\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[lic_jax.methods]\nsimple = outside:Simple\nx = no:X\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert "method: Simple" in cli("info", method="simple", size="tiny").ok().out
    result = cli("info", tmp_path / "model.safetensors").ok()
    assert "method: Simple" in result.out and "cannot import the method x" in result.err


@pytest.mark.parametrize(
    ("text", "name", "words"),
    [
        ("", "mine.py", "FILE.py:Class"),
        ("", "none.py:A", "none.py"),
        ("", "no.such.module:A", "No module named"),
        ("class B: pass", "mine.py:A", "it defines B"),
        ("class A: pass", "mine.py:A", "not a subclass"),
        ("\n1 / 0", "mine.py:A", "ZeroDivisionError: division by zero (line 2)"),
        ("def (", "mine.py:A", "SyntaxError"),
    ],
)
def test_a_method_that_cannot_be_had_gets_one_line(text, name, words, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(text)
    cli("info", method=name).fails(words)


@pytest.mark.parametrize(
    "path",
    [
        "lic_jax/methods/hyperprior.py",
        "lic_jax/methods/elic.py",
        *sorted(ROOT.glob("experiments/examples/*.py")),
    ],
    ids=lambda p: str(p).rpartition("/")[2],
)
def test_the_baselines_and_the_examples_import_only_what_is_public(path):
    public = {
        name: sys.modules[name].__all__ for name in ("lic_jax", "lic_jax.nn", "lic_jax.methods.api")
    }
    for node in ast.walk(ast.parse((ROOT / path).read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("lic_jax"):
            assert {alias.name for alias in node.names} <= {"nn", *public[node.module]}


def test_a_stored_file_gives_its_latents_without_jax():
    script = """
import sys
from lic_jax.bitstream import container, model_format
from lic_jax.entropy.passes import LatentCoder
from lic_jax.entropy.schedules import ChannelGroups
model, file = model_format.read(sys.argv[1]), container.unpack(open(sys.argv[2], "rb").read())
c = model.config
schedule = ChannelGroups(c["groups"], c["passes"], c["channels"], c["side_channels"], 0)
coder = LatentCoder(schedule, 0.2, model.params["entropy"], model.tables, "builtin")
assert coder.decode(file.streams, (1, 8, 12, sum(c["groups"]))).crc == file.latent_crc
assert "jax" not in sys.modules
"""
    model = stored("compact")
    support.run(sys.executable, "-c", script, model, model.with_suffix(".lic"))
