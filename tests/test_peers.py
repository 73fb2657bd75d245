"""Against tensorflow-compression 2.14.1 and CompressAI, each in an environment of its own."""

import contextlib
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import safetensors.numpy
from PIL import Image

import lic_jax
import support
from benchmarks.common import Peer
from lic_jax import metrics
from lic_jax.codec import model_file
from lic_jax.entropy.distributions import Gaussian, Logistic, Mixture
from lic_jax.evaluation.tfc_client import Oracle
from lic_jax.nn import maths
from lic_jax.nn.prior import FactorizedPrior
from support import photo, relative, sampled, stored


@pytest.fixture
def tfc_python(monkeypatch):
    monkeypatch.delenv("XLA_FLAGS")  # TensorFlow's own XLA is older than these flags.
    return support.interpreter(".venv-peer-tfc", "tensorflow_compression")


def logistic(value, spread):
    return Logistic(0.0, jnp.log(spread)).likelihood(maths.Maths(), value)


def normal(value, mean, scale):
    return Gaussian(mean, scale).likelihood(maths.Maths(), value - mean)


def mixture(value, logits, mean, scale):
    raw = jnp.stack([logits, mean, scale], 2).reshape(len(value), -1)
    return Mixture(raw).likelihood(maths.Maths(), value)


def factorized(value, **params):
    return FactorizedPrior(4).apply({"params": params}, value)


@pytest.mark.slow
def test_rates_and_their_gradients_equal_tfcs(tfc_python):
    random = np.random.default_rng(0)
    value = random.normal(0, 1, (200, 4))
    start = FactorizedPrior(4).init(jax.random.key(0), value)["params"]
    shape = (200, 3, 4)
    cases = {
        normal: {
            "mean": value + random.uniform(-1, 1, (200, 4)),
            "scale": random.uniform(0.11, 9, (200, 4)),
        },
        mixture: {
            "logits": random.normal(0, 2, shape),
            "mean": random.normal(0, 1, shape),
            "scale": random.uniform(0.5, 4, shape),
        },
        logistic: {"spread": random.uniform(0.3, 9, (200, 4))},
        factorized: {k: v + random.normal(0, 0.3, v.shape) for k, v in start.items()},
    }
    with contextlib.closing(Oracle(tfc_python)) as oracle:
        for likelihood, parameters in cases.items():

            def bits(inputs, likelihood=likelihood):
                return maths.bits(likelihood(**inputs))

            theirs = oracle.ask(inputs := {"value": value, **parameters})
            ours, pull = jax.vjp(bits, inputs)
            np.testing.assert_allclose(ours, theirs["bits"], rtol=1e-4, atol=1e-4)
            for name, gradient in pull(np.ones_like(ours))[0].items():
                assert relative(gradient, theirs[f"d_{name}"]) < 1e-3, name


@pytest.mark.slow
def test_evaluate_reports_tfcs_estimate(tfc_python, cli, photos, tmp_path):
    models, output = f"{stored('asymmetric')},{stored('dual_branch')}", tmp_path / "r.json"
    cli("evaluate", model=models, data=photos / "0.png", output=output, tfc_python=tfc_python).ok()
    columns = json.loads(output.read_text())["results"]
    assert columns["bpp-tfc"] == pytest.approx(columns["bpp-estimated"], rel=1e-3)


def test_a_python_without_tfc_is_refused(cli, photos, tmp_path):
    flags = {"model": stored("adaptive"), "data": photos, "output": tmp_path / "r.json"}
    cli("evaluate", tfc_python=tmp_path / "python", **flags).fails("--tfc_python")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "name", "widths"),
    sampled(
        [
            ("mbt2018", "MeanScaleHyperprior", {"N": 16, "M": 24}),
            ("mbt2018", "JointAutoregressiveHierarchicalPriors", {"N": 16, "M": 24}),
            ("hyperprior", "ScaleHyperprior", {"N": 16, "M": 24}),
            ("hyperprior", "FactorizedPrior", {"N": 16, "M": 24}),
            ("elic", "Elic2022Official", {"N": 16, "M": 24, "groups": [4, 8, 12]}),
            ("elic", "Elic2022Chandelier", {"N": 16, "M": 24, "groups": [4, 8, 12]}),
            ("cheng2020", "Cheng2020Attention", {"N": 16}),
        ],
        "JointAutoregressiveHierarchicalPriors",
        "ScaleHyperprior",
        "Elic2022Official",
    ),
)
def test_an_imported_model_codes_like_compressai(method, name, widths, cli, tmp_path, monkeypatch):
    python = support.interpreter(".venv-peer-compressai", "compressai")
    crops, image, checkpoint = (tmp_path / file for file in ("c.npy", "a.png", "model.pth"))
    # ELIC's contexts reach far. Trained on small crops or fast, they leave thousands of outliers,
    # whose escapes the two coders price differently.
    side, count, rate = (192, 1, 5e-4) if method == "elic" else (64, 4, 2e-3)
    np.save(crops, [photo(side, side, seed) for seed in range(count)])
    Image.fromarray(pixels := photo(512, 768)).save(image)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    with contextlib.closing(Peer(python)) as peer:
        peer("build", name, widths)
        for _ in range(60 if method == "elic" else 150):
            peer("step", crops, rate)
        peer("save", checkpoint, "network" if method == "hyperprior" else "state_dict")
        theirs = peer("code", image, tmp_path / "theirs.png")

    # PyTorch is borrowed from CompressAI's environment, after all that is ours.
    (packages,) = support.ROOT.glob(".venv-peer-compressai/lib/*/site-packages")
    script = f"import sys, lic_jax.__main__ as m; sys.path.append({str(packages)!r}); m.main()"
    argv = support.argv("import", checkpoint, method=method, output=tmp_path / "m")
    same_python = support.interpreter(".venv", "jax")  # PyTorch is built for one version.
    support.run(same_python, "-c", script, *argv)
    codec = lic_jax.load(tmp_path / "m")
    data = codec.compress(pixels)
    assert len(data) == pytest.approx(theirs["bytes"], rel=0.01)
    decoded, expected = codec.decompress(data), np.array(Image.open(tmp_path / "theirs.png"))
    assert expected.std(axis=(0, 1)).min() > 5
    # With a context, one latent rounded the other way moves the rounding grid of all later ones.
    assert metrics.psnr(decoded, expected) > (38 if name.endswith(("Hyperprior", "Prior")) else 26)
    assert metrics.psnr(pixels, decoded) == pytest.approx(theirs["psnr"], abs=0.02)


@pytest.mark.slow
def test_elic_is_imported_by_the_names_of_compressais_master_too(cli, tmp_path, monkeypatch):
    python = support.interpreter(".venv-peer-compressai", "compressai")
    with contextlib.closing(Peer(python)) as peer:
        peer("build", "Elic2022Official", {"N": 16, "M": 24, "groups": [4, 8, 12]})
        peer("save", tmp_path / "model")
    released, master = dict(np.load(tmp_path / "model.npz")), {}
    for key, value in released.items():  # After 1.2.8, the hyperprior's parts moved.
        key = key.replace("hyper.entropy_bottleneck", "z.entropy_bottleneck")
        master[key.replace("latent_codec.hyper.", "latent_codec.")] = value
    assert {"latent_codec.h_a.0.bias", "latent_codec.z.entropy_bottleneck.quantiles"} < {*master}
    written = []
    monkeypatch.setattr(model_file, "write", lambda *arguments, **_: written.append(arguments[3]))
    for weights in released, master:
        safetensors.numpy.save_file(weights, tmp_path / "in.safetensors")
        cli("import", tmp_path / "in.safetensors", method="elic", output=tmp_path / "out").ok()
    jax.tree.map(np.testing.assert_array_equal, *written)
    assert len(written) == 2 and len(jax.tree.leaves(written[1])) > 200


def test_a_foreign_checkpoint_is_refused(cli, tmp_path):
    flags = {"method": "mbt2018", "output": tmp_path / "m"}
    cli("import", stored("adaptive"), **flags).fails("not a CompressAI mbt2018", "g_a")
    cli("import", tmp_path / "none.pth", **flags).fails("none.pth")
    cli("import", stored("adaptive"), **flags | {"method": "resgdn"}).fails("cheng2020")
