import jax
import numpy as np
import pytest

from lic_jax import methods
from lic_jax.codec import codec, model_file
from lic_jax.methods.experiment import configure, init_params
from lic_jax.pictures import images
from lic_jax.training.step import Batch, Trainer
from support import SHARED, needs_shared, photo, sampled


@needs_shared
@pytest.mark.paper
@pytest.mark.parametrize("method", sampled(methods.NAMES[:5], "asymmetric"))
def test_a_published_size_trains_and_round_trips_a_kodak_image(method, tmp_path):
    trainer, side = Trainer(configure(method, "paper")), 168 if method == "resgdn" else 64
    state, step = trainer.init(init_params(trainer.model, 0)), jax.jit(trainer.step)
    losses = []
    for index in range(3):
        state, stats, _ = step(state, Batch(photo(side, side)[None], index, 0.01, 0.0))
        losses.append(float(stats["loss"]))
    assert state.step == 3 and not state.bad_steps and min(losses[1:]) < losses[0]

    params, path = trainer.layout.unravel(np.asarray(state.params)), tmp_path / "m.safetensors"
    model_file.write(path, method, trainer.model, params, 0.01, 3)
    coding = codec.Codec(model_file.read(path), "builtin")
    encoded = coding.encode(images.read(SHARED / "data/kodak/kodim01.png"))
    (file := tmp_path / "a.lic").write_bytes(encoded.data)
    assert coding.decode(file.read_bytes()).pixels.shape == (512, 768, 3)
    if method != "resgdn":  # So short a training leaves most latents zero.
        y = (
            np.random.default_rng(0)
            .normal(0, 2, encoded.coded.y_hat[:, :8, :8].shape)
            .astype(np.float32)
        )
        coded = coding.coder.payload.coder.encode(y)
        decoded = coding.coder.payload.coder.decode(list(coded.streams.values()), y.shape)
        np.testing.assert_array_equal(decoded.y_hat, coded.y_hat)
