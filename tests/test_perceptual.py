"""LPIPS and Wasserstein distortion, on a VGG-16 of random weights unless said otherwise."""

import io

import jax
import numpy as np
import pytest
import safetensors.numpy
from PIL import Image
from scipy import ndimage

import outside
import support
from lic_jax import LicError, nn
from lic_jax.methods.experiment import configure, init_params
from lic_jax.nn import perceptual, vgg
from lic_jax.training.step import Batch, Trainer
from support import photo

pytestmark = pytest.mark.xdist_group("perceptual")

# The authors' package, with the same backbone.
REFERENCE = """
import sys, lpips, numpy, torch
model = lpips.LPIPS(net="vgg", pnet_rand=True, verbose=False)
stored = numpy.load("inputs.npz")
for name, parameter in model.net.named_parameters():
    parameter.data.copy_(torch.tensor(stored["features." + name.split(".", 1)[1]]))
a, b = (torch.tensor(stored[name]).permute(0, 3, 1, 2).requires_grad_() for name in "ab")
distance = model(a, b, normalize=True).mean()
distance.backward()
numpy.savez("answer.npz", distance=distance.item(), gradient=b.grad.permute(0, 2, 3, 1))
"""


@pytest.fixture
def weights(tmp_path, monkeypatch):
    random, tensors, inputs = np.random.default_rng(0), {}, 3
    for width, places in vgg._STAGES:
        for place in places:
            kernel = random.standard_normal((width, inputs, 3, 3), np.float32)
            tensors[f"features.{place}.weight"] = kernel * np.float32((2 / 9 / inputs) ** 0.5)
            tensors[f"features.{place}.bias"] = np.full(width, 0.01, np.float32)
            inputs = width
    safetensors.numpy.save_file(tensors, tmp_path / "vgg.safetensors")
    monkeypatch.setenv(vgg.WEIGHTS_VARIABLE, str(tmp_path / "vgg.safetensors"))
    return tensors


def pair(height, width):
    pixels, file = photo(height, width), io.BytesIO()
    Image.fromarray(pixels).save(file, "JPEG", quality=10)
    return (np.float32(v)[None] / 255 for v in (pixels, Image.open(file)))


@pytest.mark.slow
def test_lpips_and_its_gradient_equal_its_authors(weights, tmp_path):
    peer, (a, b) = support.interpreter(".venv-peer-compressai", "lpips"), pair(33, 40)
    # In flat areas a pooling's maximum is tied, and the libraries share its gradient differently.
    b = b + np.random.default_rng(0).normal(0, 0.01, b.shape).astype(np.float32)
    np.savez(tmp_path / "inputs.npz", a=a, b=b, **weights)
    support.run(peer, "-c", REFERENCE, cwd=tmp_path)
    expected = np.load(tmp_path / "answer.npz")
    distance, gradient = jax.jit(jax.value_and_grad(nn.lpips, 1))(a, b)
    assert distance == pytest.approx(expected["distance"], rel=1e-3)
    assert support.relative(gradient, expected["gradient"]) < 1e-2


def test_the_local_distance_has_the_closed_form_of_two_gaussians():
    f, g = np.random.default_rng(0).standard_normal((2, 1, 256, 256, 2), np.float32)
    distance = jax.jit(perceptual.local_wasserstein, static_argnums=2)
    # Another sample of one texture is near, though its squared error is 2.
    assert distance(f, g, 0) == pytest.approx(2, rel=0.02) and distance(f, g, 4) < 0.02
    assert distance(f, 3 * g + 1, 4) == pytest.approx(1**2 + 2**2, rel=0.03)

    def shrink(x):
        for axis in 1, 2:
            x = ndimage.correlate1d(x, [0.25, 0.5, 0.25], axis, mode="nearest")
        return x[:, ::2, ::2]

    np.testing.assert_allclose(perceptual._shrink(f[:, :9, :8]), shrink(f[:, :9, :8]), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("distortion", ["lpips", "wasserstein"])
def test_training_descends_the_mixture_with_mse(distortion, weights):
    trainer = Trainer(configure(outside.Simple, "tiny", distortion=distortion, mse_share=0.25))
    vector, pixels = trainer.layout.ravel(init_params(trainer.model, 0)), photo(64, 64)[None]
    run = jax.jit(lambda v: trainer.gradient(v, Batch(pixels, 0, 0.01, 0.0)))
    gradient, before, _ = run(vector)
    after = run(vector - 0.01 * gradient / np.linalg.norm(gradient))[1]
    assert after["loss"] < before["loss"]
    assert before["loss"] > 1.01 * (before["bpp"] + 0.01 * 0.25 * 255**2 * before["mse"])


@pytest.mark.parametrize(
    ("tensors", "words"),
    [
        (None, "cannot read"),
        ({"a": np.ones(1)}, "features.0.weight"),
        ({"features.0.weight": np.ones((64, 3, 11, 11)), "features.0.bias": np.ones(64)}, "shape"),
    ],
)
def test_other_weights_are_refused(tensors, words, tmp_path, monkeypatch):
    monkeypatch.setenv(vgg.WEIGHTS_VARIABLE, str(path := tmp_path / "w.safetensors"))
    if tensors:
        safetensors.numpy.save_file(tensors, path)
    with pytest.raises(LicError, match=words):
        vgg.weights()


@pytest.mark.parametrize("shifted", [False, True])
def test_window_attention_starts_as_the_identity_and_sees_only_its_window(shifted):
    block = nn.WindowAttention(window=4, heads=2, shifted=shifted)
    random = np.random.default_rng(0)
    x = random.standard_normal((1, 7, 10, 4), np.float32)
    start, variables = jax.jit(block.init_with_output)(jax.random.key(0), x)
    np.testing.assert_array_equal(start, x)
    variables = jax.tree.map(lambda v: random.standard_normal(v.shape, np.float32) / 2, variables)
    changed, apply = x.copy(), jax.jit(block.apply)
    changed[0, 5, 8, 0] += 3
    expected = np.zeros((7, 10), bool)
    expected[(slice(2, 6), slice(6, 10)) if shifted else (slice(4, 7), slice(8, 10))] = True
    moved = abs(apply(variables, changed) - apply(variables, x)).max(axis=-1)[0] > 0
    np.testing.assert_array_equal(moved, expected)
