"""Trains variants of `compact` for equal wall time, and scores them on held-out photographs.

python experiments/compact/race.py TRAINING_FOLDER HELD_OUT_FOLDER SECONDS "KEY=VALUE ..." ...
"""

import sys
import time

import jax
import numpy as np

from lic_jax.cli import command, process
from lic_jax.data.crops import Crops
from lic_jax.data.pool import Pool
from lic_jax.methods.experiment import configure, init_params
from lic_jax.training import validation
from lic_jax.training.step import Batch, Trainer


def race(pool: Pool, held_out: list[np.ndarray], seconds: float, variant: str) -> str:
    settings = {"phase2_start": 0, "decay_start": 1000, **command.settings(variant.split())}
    trainer = Trainer(configure("compact", "small", **settings))
    recipe, step = trainer.recipe, jax.jit(trainer.step, donate_argnums=0)
    crops, state = Crops(pool, recipe), trainer.init(init_params(trainer.model, 0))
    index, share, start = 0, 0.0, None
    while share < 1:  # The schedule follows the time, which starts after compiling.
        pixels = crops.batch(index, range(recipe.batch_size))
        batch = Batch(pixels, index, 0.0, share * recipe.schedule_steps)
        state = jax.block_until_ready(step(state, batch)[0])
        start = start or time.perf_counter()
        index, share = index + 1, (time.perf_counter() - start) / seconds
    scores = validation.Validation(trainer, held_out)(state.params, 0.0)[0]
    return f"| {variant or 'default'} | {index} | {scores['val_loss']:.4f} |"


if __name__ == "__main__":
    process.reuse_freed_memory()
    training, testing, seconds, *variants = sys.argv[1:]
    pool, held_out = Pool([training], 700), validation.centre_crops(Pool([testing]), 256)
    for index in range(len(pool)):
        pool.read(index, 0)
    for variant in variants:
        print(race(pool, held_out, float(seconds), variant), flush=True)
