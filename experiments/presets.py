"""Shows that the sizes `tiny` and `small` learn on real photographs, whatever the seed.

Usage: python experiments/presets.py PHOTO_FOLDER [METHOD...]

Each run takes the first steps of its recipe, which hold the highest learning rate. It passes if no
step is skipped, and the loss on four other batches falls. The output is a Markdown table.
"""

import sys

from lic_jax.cli import process

process.prepare("train")

import jax  # noqa: E402
import numpy as np  # noqa: E402

from lic_jax import methods  # noqa: E402
from lic_jax.data.crops import Crops  # noqa: E402
from lic_jax.data.pool import Pool  # noqa: E402
from lic_jax.methods.experiment import Experiment, configure, init_params  # noqa: E402
from lic_jax.training.step import Batch, Trainer  # noqa: E402

STEPS, SEEDS = 60, (0, 1, 2)
_FIXED_BATCHES, _FIXED_SEED = 4, 1000


def crops(pool: Pool, experiment: Experiment, seed: int, count: int) -> list[np.ndarray]:
    recipe = experiment.replace(seed=seed).recipe
    return list(Crops(pool, recipe, 1).batches(0, count, list(range(recipe.batch_size)), 1))


def row(pool: Pool, method: str, size: str) -> bool:
    experiment = configure(method, size)
    trainer, lmbda = Trainer(experiment), experiment.lmbda or 0.0
    step, fixed = jax.jit(trainer.step), crops(pool, experiment, _FIXED_SEED, _FIXED_BATCHES)

    def loss(state) -> float:
        # A batch of another step leaves the state alone, so one compiled program serves.
        batches = (Batch(x, STEPS + 1 + i, lmbda, 1e9, _FIXED_SEED) for i, x in enumerate(fixed))
        return float(np.mean([step(state, batch)[1]["loss"] for batch in batches]))

    cells, passed = [], True
    for seed in SEEDS:
        state = jax.device_put(trainer.init(init_params(trainer.model, seed)))
        before, errors, skipped = loss(state), [], 0
        for index, x in enumerate(crops(pool, experiment, seed, STEPS)):
            state, stats, _ = step(state, Batch(x, index, lmbda, float(index), seed))
            errors.append(stats["mse"])
            skipped += bool(stats["bad_steps"])
        after = loss(state)
        passed &= after < before and not skipped
        cells.append(f"{before:.3g} to {after:.3g}, {-10 * np.log10(np.max(errors)):.1f} dB")
    print(
        f"| `{method}` | `{size}` | {' | '.join(cells)} | {'yes' if passed else 'NO'} |", flush=True
    )
    jax.clear_caches()
    return passed


if __name__ == "__main__":
    folder, *names = sys.argv[1:]
    print("| Method | Size | Seed 0: loss, worst batch | Seed 1 | Seed 2 | Learns |")
    print("|---|---|---|---|---|---|")
    photos = Pool([folder], cache_mb=700)
    passed = [
        row(photos, name, size) for name in names or methods.NAMES for size in ("tiny", "small")
    ]
    sys.exit(not all(passed))
