"""The contract that every registered method keeps."""

import dataclasses
import functools
import json
import re

import jax
import jax.export
import numpy as np
import pytest
from flax.traverse_util import flatten_dict

from lic_jax import LicError, methods, metrics
from lic_jax.autoencoder import transforms
from lic_jax.bitstream import jxl
from lic_jax.codec import model_file
from lic_jax.codec.rate_control import Request
from lic_jax.entropy.payload import Analysis, Overflow
from lic_jax.methods.base import Rate
from lic_jax.methods.experiment import configure, init_params, param_shapes
from lic_jax.methods.layered import Layered
from lic_jax.nn.lossless import lossless_bits
from lic_jax.nn.quantizers import affine_quantize
from lic_jax.pictures.images import Picture
from lic_jax.training import logbook
from lic_jax.training.step import Batch, StepStats, Trainer
from support import ROOT, metrics_of, needs_tfc, photo, pipeline, sampled, stored, write_photos

pytestmark = pytest.mark.one_jax
# One worker takes all of a method, so that each program compiles once.
EACH = [pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in methods.NAMES]
# `pyramid` has no Flax network in its files, so test_pyramid.py holds it to its float model.
BY_FLAX = [param for param in EACH if param.values != ("pyramid",)]
CODED = [param for param in BY_FLAX if param.values != ("resgdn",)]
ABLATIONS = sorted(ROOT.glob("experiments/*/ablations/*.flags"))
X = np.stack([photo(192, 192, seed) for seed in (0, 1)]) / np.float32(255)


def assert_round_trip(coding, pixels):
    encoded = coding.encode(Picture(pixels))
    np.testing.assert_equal(coding.read_streams(encoded.data).y_hat, encoded.coded.y_hat)
    decoded = coding.decode(encoded.data).pixels
    assert decoded.shape == pixels.shape and decoded.dtype == np.uint8
    return encoded, decoded


@pytest.mark.parametrize("method", EACH)
def test_the_loss_falls_and_every_parameter_learns(method, trained):
    model = model_file.read(trained(method) / "model.safetensors")
    weights = init_params(model.module, 0), model.params
    losses = [line["loss"] for line in metrics_of(trained(method)) if line["phase"] == 1]
    if method in ("compact", "pyramid"):  # Their logs follow the rates that each step draws.
        x = photo(*(128, 128) if method == "compact" else (32, 32))[None] / np.float32(255)
        loss = jax.jit(lambda p: model.module.apply({"params": p}, x, None, 0, 0, 0, method="loss"))
        losses = [loss(params)[0] for params in weights]
    assert losses[-1] < 0.95 * losses[0]
    start, end = map(flatten_dict, weights)
    assert [name for name in start if np.array_equal(start[name], end[name])] == []


@pytest.mark.parametrize("method", EACH)
def test_any_size_round_trips_with_the_encoders_latents(method, trained):
    for size in (1, 1), (1, 70), (65, 3), (131, 77):
        assert_round_trip(
            pipeline(trained(method) / "model.safetensors"), photo(140, 140)[: size[0], : size[1]]
        )


@pytest.mark.parametrize("method", BY_FLAX)
def test_a_file_gives_what_the_module_gives_in_training(method):
    """The tile is larger than the picture, which must not show."""
    coding, pixels = pipeline(stored(method)), photo(128, 192)
    module, variables = coding.exported.module, {"params": coding.exported.params}
    encoded, decoded = assert_round_trip(coding, pixels)

    @jax.jit
    def whole(x, y_hat):
        y = module.latent(module.apply(variables, x, method="analyze"))
        return y, module.apply(variables, y_hat, method="synthesize")

    contrast = module.rate(encoded.coded.setting).contrast
    y, x_hat = whole(0.5 + (pixels[None] / 255 - 0.5) * contrast, encoded.coded.y_hat)
    x_hat = 0.5 + (x_hat - 0.5) / contrast
    np.testing.assert_allclose(encoded.coded.analysis.y, y, atol=2e-3)
    residual = 0 if encoded.coded.content.residual is None else encoded.coded.content.residual
    assert abs(((255 * x_hat[0].clip(0, 1)).round() + residual).clip(0, 255) - decoded).max() <= 1
    assert metrics.psnr(pixels, decoded) > metrics.psnr(pixels, np.full_like(pixels, 128)) + 2


@pytest.mark.parametrize("method", CODED)
def test_the_payload_is_within_one_percent_and_16_bytes_of_the_estimate(method, trained):
    for path in stored(method), trained(method) / "model.safetensors":  # At a high and a low λ.
        coding = pipeline(path)
        encoded = coding.encode(Picture(photo(250, 256)))
        estimate = encoded.coded.estimated_bits() / 8
        assert abs(sum(map(len, encoded.coded.streams.values())) - estimate) <= 0.01 * estimate + 16


@needs_tfc
@pytest.mark.parametrize("method", EACH)
def test_both_engines_write_the_same_file_and_read_it(method):
    ours, theirs = (
        assert_round_trip(pipeline(stored(method), engine), photo(99, 130))
        for engine in ("builtin", "tfc")
    )
    assert ours[0].data == theirs[0].data
    np.testing.assert_array_equal(ours[1], theirs[1])


@pytest.mark.parametrize("method", BY_FLAX)
def test_coding_asks_for_full_precision(method):
    model, valid = pipeline(stored(method)).exported, np.int32([64, 64])
    side = 64 // model.module.stride
    inputs = {
        transforms.analysis: np.zeros((1, 64, 64, 3), np.uint8),
        transforms.synthesis: np.zeros((1, side, side, model.module.latent_channels), np.float32),
    }
    for function, x in inputs.items():
        program = jax.jit(functools.partial(function, model.module)).trace(
            model.params, x, valid, np.ones(2, np.float32)
        )
        lines = program.lower(lowering_platforms=("tpu",)).as_text().splitlines()
        products = [line for line in lines if ".convolution" in line or ".dot_general" in line]
        assert products and all("HIGHEST" in line for line in products)


@pytest.mark.slow
@pytest.mark.parametrize("method", EACH)
def test_the_train_step_lowers_for_tpu_and_cuda_with_no_host_callback(method):
    trainer = Trainer(configure(method, "tiny", bfloat16=True, remat=True, ema=0.9, accumulate=2))
    side, phase = trainer.recipe.crop_size, int(bool(trainer.recipe.phase2_start))
    batch = Batch(np.zeros((2, side, side, 3), np.uint8), 0, 0.01, 0.0)
    inputs = jax.tree.map(
        lambda v: jax.ShapeDtypeStruct((4, *v.shape), v.dtype),
        (trainer.shapes(), jax.eval_shape(lambda b: b, batch)),
    )
    step = jax.jit(trainer.pmap(jax.devices(), 2, phase))
    text = step.trace(*inputs).lower(lowering_platforms=("tpu", "cuda")).as_text()
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|recv)", text)
    assert "all_reduce" in text and "bf16" in text


@pytest.mark.slow
@pytest.mark.parametrize("method", sampled(EACH, "asymmetric", "backproj", "elic", "pyramid"))
def test_no_tensor_of_a_train_step_has_seven_axes(method):
    """jaxlib 0.10.2 crashes on some of those, depending on their sizes and on the CPU."""
    trainer = Trainer(configure(method, "tiny", optimizer="soap"))
    side = trainer.recipe.crop_size
    batch = Batch(np.zeros((2, side, side, 3), np.uint8), 0, 0.01, 0.0)
    text = jax.jit(trainer.step).lower(trainer.shapes(), batch).as_text()
    assert 4 <= max(shape.count("x") for shape in re.findall(r"tensor<((?:\d+x)+)f", text)) < 7


@pytest.mark.slow
@pytest.mark.parametrize("method", sampled(EACH, "asymmetric", "resgdn", "adaptive", "compact"))
def test_loss_and_gradients_are_finite_on_flat_images_and_huge_latents(method):
    model = pipeline(stored(method)).exported
    module, keys = model.module, jax.random.split(jax.random.key(0), 2)
    side = configure(method, "tiny").recipe.crop_size

    def loss(params, x, y):
        total = module.apply({"params": params}, x, keys, 0.01, 0, 0, method="loss")[0]
        if method not in ("resgdn", "pyramid"):
            total += module.apply({"params": params}, y, keys, method="estimate").total().sum()
        return total

    x = np.stack([np.zeros((side, side, 3)), np.ones((side, side, 3))])
    channels = getattr(module, "latent_channels", 1)
    y = np.random.default_rng(0).choice([-1e4, 0, 1e4], (2, 4, 4, channels))
    found = jax.jit(jax.value_and_grad(loss))(model.params, x, y)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found))


@functools.cache
def outcome(method, **settings):
    """A variant's traced loss, and its streams for fixed latents. Neither needs compiling."""
    experiment = configure(method, "tiny", **settings)
    module, keys = experiment.model(), jax.random.split(jax.random.key(0), 2)
    params = init_params(module, 0)
    phase, side = int("rounding_loss" in settings), experiment.recipe.crop_size
    loss = jax.make_jaxpr(
        lambda p, x: module.apply({"params": p}, x, keys, 0.01, 0, phase, method="loss")
    )(params, X[:, :side, :side])
    assert loss.out_avals[1].shape == (2, side, side, 3)  # The reconstruction.

    payload, pixels = module.payload(params, module.tables(params), "builtin"), photo(70, 90)
    (shape,), setting = module.latent_shapes((70, 90)), payload.settings[-1]
    y = np.random.default_rng(0).normal(0, 2, shape).astype(np.float32)
    content = payload.encode(Analysis(y, pixels, lambda _: pixels // 2), setting)
    streams = list(content.streams.values())
    np.testing.assert_array_equal(payload.decode(streams, setting, (70, 90)).y_hat, content.y_hat)
    return re.sub("0x[0-9a-f]+", "", str(loss)), streams


@pytest.mark.slow
@pytest.mark.parametrize(
    "path",
    [
        pytest.param(p, id=f"{p.parts[-3]}-{p.stem}", marks=pytest.mark.xdist_group(p.parts[-3]))
        for p in ABLATIONS
    ],
)
def test_an_ablation_changes_the_result_and_round_trips(path):
    pairs = (line[6:].split("=") for line in path.read_text().splitlines() if line[:6] == "--set=")
    method, settings = path.parts[-3], dict(pairs)
    default = configure(method, "tiny").config
    same = {name: getattr(default, name) for name in settings.keys() & {"rounding_loss"}}
    assert outcome(method, **settings) != outcome(method, **same)


@pytest.mark.slow
@pytest.mark.parametrize(  # A mixture with a context, a centred context, and slices.
    "method", [p for p in CODED if p.values[0] in ("asymmetric", "mbt2018", "dual_branch")]
)
def test_each_quantizer_gives_its_own_latents_and_rate(method):
    model, keys = pipeline(stored(method)).exported, jax.random.split(jax.random.key(0), 1)
    (shape,) = model.module.latent_shapes((64, 64))
    y, results = np.random.default_rng(0).normal(0, 2, shape).astype(np.float32), set()
    for name in "noise", "ste", "stochastic", "mixed":
        module = model.module.clone(config=dataclasses.replace(model.module.config, quantizer=name))
        apply = jax.jit(functools.partial(module.apply, method="estimate"))
        estimate = apply({"params": model.params}, y, keys)
        results.add((float(estimate.total()[0]), float(estimate.y_hat.sum())))
    assert len(results) == 4 and np.isfinite(list(results)).all()


@pytest.mark.parametrize("method", EACH)
def test_every_size_builds_for_each_distortion(method, capsys):
    for size in "tiny", "small", "paper":
        for setting in [{}] if methods.get(method).fixed_loss else [{}, {"distortion": "ms_ssim"}]:
            experiment = configure(method, size, **setting)
            assert not setting or experiment.recipe.crop_size > 160
            aids = [experiment.settings().get(name) for name in ("shortcuts", "widths")]
            assert size != "paper" or not any(aids)
    assert param_shapes(configure(method, "small").model())
    assert not capsys.readouterr().err


@pytest.mark.parametrize(("lmbda", "distortion"), [(12, "mse"), (0.01, "ms_ssim")])
def test_a_lambda_of_the_other_distortion_gets_a_warning(lmbda, distortion, capsys):
    configure("adaptive", "tiny", lmbda, distortion=distortion)
    assert "other distortion" in capsys.readouterr().err


@pytest.mark.parametrize("setting", [{"lmbda": 0.01}, {"distortion": "mse"}])
def test_resgdn_refuses_a_choice_of_loss(setting):
    with pytest.raises(LicError, match="one joint L2 and MS-SSIM loss"):
        configure("resgdn", "tiny", **setting)


@pytest.mark.parametrize("kind", ["noise", "ramp", "patchy"])
def test_the_estimate_of_lossless_bits_is_near_jpeg_xls(kind):
    noise = np.random.default_rng(0).normal(0, 2, (128, 128))
    values = {
        "noise": noise,
        "ramp": noise + np.linspace(-60, 60, 128),
        "patchy": noise * (np.arange(128) // 16 % 2),
    }[kind]
    real = 8 * len(jxl.encode(np.rint(values + 128).astype(np.uint8), lossless=True, effort=9))
    estimate = lossless_bits(values[None, :, :, None]).item() * values.size
    assert estimate == pytest.approx(real, rel=0.15)


@pytest.mark.parametrize("bits", range(1, 9))
def test_resgdns_base_layer_keeps_the_quantized_code_whatever_its_channels_signs(bits):
    layers = Layered(configure("resgdn", "tiny", residual=False).model())
    centres = np.array([-9, -2, -1, 0, 0, 1, 2, 9])
    code = np.random.default_rng(bits).normal(centres, 1, (1, 6, 5, 8)).astype(np.float32)
    coded = layers.encode(Analysis(code, photo(48, 40), None), 64 * bits)
    index, step, zero = affine_quantize(code, bits, 0.5)
    np.testing.assert_array_equal(coded.y_hat, (index - zero) * step)
    zero_points = set(coded.streams["levels"][4::5])
    assert len(zero_points) == 1 or bits == 8


def test_resgdns_residual_takes_the_picture_if_the_base_layer_overflows():
    layers, pixels = Layered(configure("resgdn", "tiny").model()), photo(48, 40)

    def synthesize(y_hat, limit=0):
        if abs(y_hat).max() > limit:
            raise Overflow("too large")
        return np.full_like(pixels, 128)

    analysis = Analysis(np.ones((1, 6, 5, 8), np.float32), pixels, synthesize)
    coded = layers.encode(analysis, 64 * 4 + 10)
    assert metrics.psnr(pixels, layers.pixels(coded, synthesize)) > 38
    with pytest.raises(Overflow):
        layers.encode(analysis._replace(synthesize=lambda y: synthesize(y, limit=-1)), 64 * 4)


def test_resgdns_rate_term_gives_no_reward_for_a_smaller_code():
    """Each channel's step follows its range, so its scale changes neither bits nor error."""
    module = configure("resgdn", "tiny", rate_weight=0.1).model()
    params = init_params(module, 0)
    code = np.random.default_rng(0).normal(0, 1, (1, 8, 8, 8)).astype(np.float32)

    def bpp(code):
        return module.apply({"params": params}, code, 4, method="_with_rate")[1]

    terms = jax.jit(jax.grad(bpp))(code) * code
    assert abs(terms.sum((1, 2))).max() < 1e-4 * abs(terms).sum((1, 2)).min()


@pytest.mark.xdist_group("resgdn")
def test_resgdns_quality_is_monotone_and_its_residual_raises_psnr():
    coding, pixels = pipeline(stored("resgdn")), photo(128, 192)
    files = [coding.encode(Picture(pixels), Request(q)) for q in (1, 25, 50, 75, 100)]
    scores = [metrics.psnr(pixels, coding.decode(file.data).pixels) for file in files]
    assert (np.diff([len(file.data) for file in files]) > 0).all() and (np.diff(scores) > 0).all()
    base = coding.coder.transforms.synthesize(files[2].coded.y_hat, (128, 192), (256, 256), Rate())
    assert scores[2] > metrics.psnr(pixels, base) + 1
    ends = [divmod(coding.coder.settings[end], 64) for end in (0, -1)]
    assert ends == [(3, 50), (7, 25)] and files[-1].setting == coding.coder.settings[-1]


def test_a_term_of_one_phase_is_logged_from_a_window_that_spans_two():
    step = {"loss": 1.0, "mse": 0.01, "grad_norm": 1.0, "learning_rate": 1e-4, "bad_steps": 0}
    window = [step, step | {"loss/rounding": 0.1}, step | {"loss/rounding": 0.3}]
    assert logbook.summarise([*map(StepStats.from_dict, window)])["loss/rounding"] == pytest.approx(
        0.2
    )


def test_backprojs_second_phase_trains_only_the_decoder(trained):
    log = metrics_of(trained("backproj"))
    assert [line["phase"] for line in log] == [1, 1, 1, 2]
    trainer = Trainer(configure("backproj", "tiny"))
    vector = trainer.layout.ravel(pipeline(stored("backproj")).exported.params)
    batch = Batch(photo(64, 64)[None], 0, 0.01, 0.0)
    gradient = jax.jit(lambda v: trainer.gradient(v, batch, 1)[0])(vector)
    parts = trainer.layout.unravel(np.asarray(gradient))
    assert [k for k, v in parts.items() if any(map(np.any, jax.tree.leaves(v)))] == ["decoder"]


@pytest.mark.slow
@pytest.mark.xdist_group("backproj")
@pytest.mark.parametrize(
    ("size", "steps", "first"), sampled([("tiny", 100, 75), ("small", 60, 54)], "tiny")
)
def test_backprojs_second_phase_lowers_the_held_out_loss(size, steps, first, cli, tmp_path):
    # On a handful of pictures, so short a run would learn little but their mean colour.
    photos, held_out = write_photos(tmp_path / "photos", 232, (96, 96)), tmp_path / "held_out"
    held_out.mkdir()
    for name in (f"{seed}.png" for seed in range(32)):
        (photos / name).rename(held_out / name)
    flags = {"train_data": photos, "eval_data": held_out, "workdir": tmp_path / "run"}
    flags |= {"crop_size": 64, "checkpoint_every": first, "log_every": 1}
    cli("train", method="backproj", size=size, steps=steps, **flags).ok()
    log = metrics_of(tmp_path / "run")
    before, start, after = log[first - 1], log[first], log[-1]
    assert (before["phase"], start["phase"]) == (1, 2)
    assert start["loss/rounding"] < 1  # Rounding itself causes 1/12.
    assert after["val_loss"] < before["val_loss"] and after["val_bpp"] == before["val_bpp"]


@pytest.mark.parametrize(
    ("method", "setting", "count"),
    [
        ("asymmetric", "channels=128", 11_360_396),
        ("asymmetric", "channels=256", 41_987_084),
        ("dual_branch", "slices=5", 17_163_875),
        ("dual_branch", ["slim=false", "slice_channels=224,128"], 77_345_219),
        ("resgdn", "code_channels=8", 12_824_091),
        ("resgdn", "res_block=none", 4_217_115),
        ("adaptive", "channels=128", 2_592_338),
        ("adaptive", "channels=192", 5_805_330),
        ("backproj", "channels=128", 25_369_150),
        ("backproj", "channels=192", 55_727_334),
    ],
)
def test_the_published_sizes_have_the_parameters_of_their_tables(method, setting, count, cli):
    facts = json.loads(cli("info", "--json", method=method, size="paper", set=setting).ok().out)
    assert facts["parameters"] == count and facts["kmacs_encode"] > 0 < facts["kmacs_decode"]


def test_dual_branch_has_both_of_its_papers_sizes():
    def megabytes(slices):
        shapes = param_shapes(configure("dual_branch", "paper", slices=slices).model())
        return 4e-6 * sum(leaf.size for leaf in jax.tree.leaves(shapes))

    five, ten = megabytes(5), megabytes(10)
    assert (five, ten - five) == pytest.approx((68.6, 1.6), rel=0.15)


@pytest.mark.parametrize("method", ["asymmetric", "adaptive"])
def test_a_closed_importance_map_zeroes_the_shortcut_too(method):
    model = pipeline(stored(f"{method}-masked")).exported
    module = model.module
    features = jax.jit(functools.partial(module.apply, method="analyze"))(
        {"params": model.params}, X[:1, :64, :64]
    )
    weights = module.importance(features)
    assert module.config.shortcuts and np.abs(features.y).max() > 5  # The DC of a block.
    np.testing.assert_array_equal(module.latent(features), features.y * weights)
