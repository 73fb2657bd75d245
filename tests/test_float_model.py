"""`codec.model` and validation, held to real files."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax.traverse_util import flatten_dict

import lic_jax
from lic_jax import LicError, metrics
from lic_jax.codec.rate_control import Request
from lic_jax.methods.experiment import configure
from lic_jax.pictures.images import Picture
from lic_jax.training.step import Trainer
from lic_jax.training.validation import Validation
from support import photo, pipeline, stored

PIXELS = photo(121, 187)


def each(*names, slow=()):
    marks = {name: [pytest.mark.xdist_group(name)] for name in (*names, *slow)}
    return [
        pytest.param(name, marks=marks[name] + [pytest.mark.slow] * (name in slow))
        for name in marks
    ]


# One for each kind of schedule and of payload.
@pytest.mark.parametrize(
    "method", each("adaptive", "mbt2018", slow=["asymmetric", "compact", "resgdn", "pyramid"])
)
def test_it_gives_what_a_file_gives(method):
    coding = pipeline("pyramid-1" if method == "pyramid" else stored(method))
    quality = 70 if coding.variable_rate else None
    encoded = coding.encode(Picture(PIXELS), Request(quality))
    out = coding.model(PIXELS[None] / 255, quality)
    size = sum(map(len, encoded.coded.streams.values()))
    assert float(out.bpp) * 121 * 187 / 8 == pytest.approx(size, rel=0.02, abs=6)
    ours, theirs = np.uint8(np.rint(255 * out.x_hat[0])), coding.decode(encoded.data).pixels
    assert metrics.psnr(PIXELS, ours) == pytest.approx(metrics.psnr(PIXELS, theirs), abs=0.03)
    assert jax.tree.map(np.shape, out.latents) == jax.tree.map(np.shape, out.bits)
    if method not in ("pyramid", "resgdn"):
        streams = {name: len(data) for name, data in encoded.coded.streams.items()}
        found = {name: float(bits.sum()) / 8 for name, bits in out.bits.items()}
        assert found == pytest.approx(streams, rel=0.03, abs=4)
    if method in ("compact", "mbt2018"):  # Their passes are put together again.
        assert np.mean(abs(out.latents["y"] - encoded.coded.y_hat) < 0.01) > 0.97


@pytest.mark.parametrize("method", each("adaptive", slow=["pyramid", "resgdn"]))
def test_no_gradient_is_zero_without_a_key(method):
    model, x = pipeline(stored(method)).model, photo(40, 40)[None] / np.float32(255)

    def losses(x, params):
        out = model(x, params=params)
        return jnp.square(out.x_hat - 0.5).mean(), out.bpp

    def gradient(*terms):
        return jax.jit(jax.grad(lambda *v: sum(losses(*v)[i] for i in terms), (0, 1)))(
            x, model.params
        )

    if method == "resgdn":
        with pytest.raises(LicError, match="rate has no gradient"):
            gradient(1)
    to_pixels, to_params = gradient(0) if method == "resgdn" else gradient(0, 1)
    assert np.isfinite(to_pixels).all() and np.mean(to_pixels != 0) > 0.99
    assert [k for k, v in flatten_dict(to_params).items() if not np.any(v)] == []


@pytest.mark.xdist_group("adaptive")
def test_it_maps_over_batches_and_a_key_brings_the_training_quantizer():
    model = lic_jax.load(stored("adaptive")).model
    x = np.stack([photo(20, 30, seed) for seed in (0, 1)]) / 255
    whole, mapped = model(x), jax.vmap(model)(x[:, None])
    np.testing.assert_allclose(mapped.x_hat[:, 0], whole.x_hat, atol=1e-5)
    assert mapped.bpp.mean() == pytest.approx(float(whole.bpp), rel=1e-5)
    noisy = model(x, key=jax.random.key(0)).latents["y"]
    assert (whole.latents["y"] % 1 == 0).all() and (noisy % 1 != 0).mean() > 0.99


@pytest.mark.parametrize(
    ("x", "quality", "words"),
    [
        (np.zeros((8, 8, 3)), None, "expected floats"),
        (np.zeros((1, 8, 8, 3), np.uint8), None, "expected floats"),
        (np.zeros((1, 8, 8, 3)), 101, "from 1 to 100"),
        (np.zeros((1, 8, 8, 3)), [1, 2], "one for each image"),
    ],
)
def test_wrong_input_is_named(x, quality, words):
    with pytest.raises(LicError, match=words):
        pipeline(stored("compact")).model(x, quality)
    with pytest.raises(LicError, match="variable-rate"):
        pipeline(stored("adaptive")).model(np.zeros((1, 8, 8, 3)), 50)


@pytest.mark.parametrize("method", each("mbt2018", slow=["cheng2020"]))
def test_validation_scores_what_the_file_would(method, trained):
    coding, pixels = pipeline(trained(method) / "model.safetensors"), photo(128, 128)
    trainer = Trainer(configure(method, "tiny", bfloat16=True))
    scores = Validation(trainer, [pixels])(trainer.layout.ravel(coding.exported.params), 0.01)[0]
    data = coding.encode(Picture(pixels)).data
    assert scores["val_bpp"] * 128**2 / 8 == pytest.approx(len(data), rel=0.02, abs=4)
    psnr = metrics.psnr(pixels, coding.decode(data).pixels)
    assert scores["val_psnr"] == pytest.approx(psnr, abs=0.02)
