"""Scores the checkpoints of train.sh on held-out photographs, and draws docs/paper_size.png.

python experiments/paper_size/plot.py HELD_OUT_FOLDER METHOD...

The scores of the named methods replace those in experiments/results/paper_size.json.
"""

import functools
import json
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lic_jax.cli import process
from lic_jax.data.pool import Pool
from lic_jax.evaluation import plots
from lic_jax.methods.base import Method
from lic_jax.methods.experiment import init_params
from lic_jax.training import checkpoints, validation
from lic_jax.training.workdir import Workdir

ROOT = Path(__file__).parents[2]
SCORES = ROOT / "experiments/results/paper_size.json"


def psnr(x: Array, x_hat: Array) -> Array:
    return -10 * jnp.log10(jnp.square(x_hat.clip(0, 1) - x).mean())


def score(model: Method, x: Array, lmbda: float) -> dict[str, Array]:
    loss, out = model.loss(x, None, lmbda, jnp.inf, 0)
    scores = {
        "loss": loss,
        "psnr": psnr(x, out.x_hat),
        "psnr_unrounded": psnr(x, model.synthesize(out.y)),
        "psnr_flat": psnr(x, x.mean(axis=(1, 2), keepdims=True)),
    }
    if (weights := model.importance(model.analyze(x))) is not None:
        # A dead map is the same at every place, whatever it is in each channel.
        scores |= {"map_size": abs(weights).mean(), "map_spread": weights.std(axis=(1, 2)).mean()}
    return scores


def measure(method: str, held_out: str) -> list[dict[str, float]]:
    run = Workdir(f"runs/paper_size/{method}")
    experiment = run.record().experiment
    model, side = experiment.model(), max(128, experiment.recipe.crop_size)
    crops = validation.centre_crops(Pool([held_out], training=False), side)
    start = (len(crops[0]) - side) // 2
    crops = np.stack(crops)[:, None, start : start + side, start : start + side] / np.float32(255)
    apply, lines = jax.jit(functools.partial(model.apply, method=score)), []
    for step in 0, *sorted(checkpoints.steps(run.checkpoints)):
        params = run.weights(step)[1] if step else init_params(model, experiment.recipe.seed)
        variables = jax.device_put({"params": params})
        rows = jax.device_get([apply(variables, x, experiment.lmbda or 0.0) for x in crops])
        means = {name: float(np.mean([row[name] for row in rows])) for name in rows[0]}
        lines.append({"step": step, **{name: round(value, 4) for name, value in means.items()}})
    return lines


def draw(scores: dict[str, list[dict[str, float]]]) -> bytes:
    with plots.canvas(10, 3.2) as figure:
        loss, quality, spread = figure.subplots(1, 3)
        for index, (method, lines) in enumerate(scores.items()):
            column = {name: np.array([line[name] for line in lines]) for name in lines[0]}
            steps, style = column["step"], {"color": f"C{index}", "marker": "o", "markersize": 3}
            loss.semilogy(steps, column["loss"], label=method, **style)
            quality.plot(steps, column["psnr"], **style)
            quality.plot(steps, column["psnr_unrounded"], color=style["color"], linestyle=":")
            if "map_spread" in column:
                spread.plot(steps, column["map_spread"] / column["map_size"], **style)
        loss.set(title="Each method's own loss")
        loss.yaxis.set_major_formatter("{x:g}")
        quality.set(title="PSNR in dB (dotted: not rounded)")
        spread.set(title="Importance map: spread / mean", ylim=(0, None))
        for axes in figure.axes:
            axes.set_xlabel("Step")
            axes.grid()
        figure.legend(loc="outside lower center", ncols=len(scores))
        return plots.save(figure, ".png")


def main(held_out: str, *methods: str) -> None:
    measured = {method: measure(method, held_out) for method in methods}
    scores = (json.loads(SCORES.read_text()) if SCORES.exists() else {}) | measured
    SCORES.write_text(json.dumps(scores, indent=1) + "\n")
    (ROOT / "docs/paper_size.png").write_bytes(draw(scores))


if __name__ == "__main__":
    process.prepare()
    main(*sys.argv[1:])
