"""From the same weights, batches and noise, our training follows CompressAI's."""

import contextlib
import zlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import support
from benchmarks.common import Peer
from lic_jax.codec import model_file
from lic_jax.methods.experiment import configure
from lic_jax.nn.quantizers import additive_noise
from lic_jax.training.step import Batch, Trainer
from lic_jax.workflows import compressai

STEPS, BATCH, SIDE, LMBDA, RATE = 200, 2, 64, 0.01, 1e-4


def noise(name, shape):
    """[STEPS, *shape]: what the train step adds to the tensor of this name, with the seed 0."""

    def draw(step):
        key = jax.random.fold_in(jax.random.key(0), step)
        keys = jax.vmap(lambda i: jax.random.fold_in(key, i))(jnp.arange(BATCH))
        keys = jax.vmap(lambda k: jax.random.fold_in(k, zlib.crc32(name.encode())))(keys)
        return additive_noise(jnp.zeros(shape), keys)

    return np.asarray(jax.jit(lambda: jax.lax.map(draw, jnp.arange(STEPS)))())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "name", "widths"),
    [
        ("mbt2018", "JointAutoregressiveHierarchicalPriors", {"N": 8, "M": 12}),
        ("cheng2020", "Cheng2020Attention", {"N": 8}),
    ],
)
def test_the_loss_follows_compressais_for_200_steps(method, name, widths, tmp_path, monkeypatch):
    python = support.interpreter(".venv-peer-compressai", "compressai")
    crops = np.array([support.photo(SIDE, SIDE, seed) for seed in range(32)])
    batches = crops[np.random.default_rng(0).integers(len(crops), size=(STEPS, BATCH))]
    np.save(tmp_path / "batches.npy", batches)
    shapes = {"y": (SIDE // 16, widths.get("M", widths["N"])), "z": (SIDE // 64, widths["N"])}
    drawn = {key: noise(key, (BATCH, side, side, n)) for key, (side, n) in shapes.items()}
    np.savez(tmp_path / "noise.npz", **drawn)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.setattr(model_file, "check_coding", lambda _: None)  # The import tests cover it.
    with contextlib.closing(Peer(python)) as peer:
        peer("build", name, widths)
        compressai.convert(method, peer.save(tmp_path / "start.pth"), tmp_path / "start")
        theirs = peer("follow", tmp_path / "batches.npy", tmp_path / "noise.npz", LMBDA, RATE)

    start = model_file.read(tmp_path / "start")
    settings = start.module.config.to_dict() | {"learning_rate": RATE}
    trainer = Trainer(configure(method, "paper", LMBDA, **settings))
    state, step, ours = trainer.init(start.params), jax.jit(trainer.step), []
    for index, pixels in enumerate(batches):
        state, stats, _ = step(state, Batch(pixels, index, LMBDA, 0.0))
        ours.append(float(stats["loss"]))
    print(
        f"largest difference: {np.abs(np.divide(ours, theirs) - 1).max():.2e}", ours[::40], ours[-1]
    )
    assert np.mean(theirs[-20:]) < 0.7 * np.mean(theirs[:20])
    np.testing.assert_allclose(ours, theirs, rtol=0.01)
