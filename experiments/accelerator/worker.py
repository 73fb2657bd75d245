"""One job on the devices. Its argument is a JSON list [function, method, size, ...]."""

import importlib.util
import io
import json
import math
import os
import sys
from pathlib import Path

from lic_jax.cli import process

if __name__ == "__main__":
    process.prepare("train")

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.extend import backend

import lic_jax
from accelerator.parts import DTYPES, Result
from lic_jax import files
from lic_jax.autoencoder import counting
from lic_jax.data import crops
from lic_jax.data.pool import Pool
from lic_jax.methods.experiment import Experiment, configure, init_params, param_shapes
from lic_jax.pictures import images
from lic_jax.training import checkpoints, dry_run, export
from lic_jax.training.layout import PyTree
from lic_jax.training.machine import unused_accelerator
from lic_jax.training.optimizer import Timeline
from lic_jax.training.placement import Placement
from lic_jax.training.step import Batch, Trainer
from lic_jax.training.stepper import Stepper

_SOAP_STEPS = 72  # SOAP renews its eigenvectors every 32 steps.


def _experiment(method: str, size: str, dtype: str = "float32", **settings: object) -> Experiment:
    return configure(method, size, bfloat16=dtype == "bfloat16", **settings)


def _crops(experiment: Experiment, photos: str) -> np.ndarray:
    recipe = experiment.recipe
    return crops.Crops(Pool([photos]), recipe).batch(0, range(recipe.batch_size))


def _stepper(experiment: Experiment, place: Placement) -> Stepper:
    trainer, recipe = Trainer(experiment), experiment.recipe
    state = trainer.init(init_params(trainer.model, recipe.seed))
    # So long a plan that no measurement reaches a second phase.
    return Stepper(trainer, Timeline(recipe, 10**9), place, [state], [experiment.lmbda or 0.0])


def machine(_: str, size: str, photos: str) -> Result:
    """What the report is of: the devices, the versions and the photographs."""
    pool = Pool([photos])
    crops.choose_crops_per_image(pool, _experiment("asymmetric", size).recipe.crop_size)
    names = [name for name, client in backend.backends().items() if client is backend.get_backend()]
    return {
        "platform": jax.default_backend(),
        "platforms": ",".join(dict.fromkeys([*names, "cpu"])),
        "unused": unused_accelerator(),
        "device": jax.devices()[0].device_kind,
        "devices": jax.device_count(),
        "cores": os.cpu_count(),
        "jax": jax.__version__,
        "lic_jax": lic_jax.__version__,
        "photos": pool.summaries()[0].digest,
    }


def _matmul_rate(dtype: str) -> float:
    """Multiply-accumulates a second on one device, at the precision that training uses."""
    side = 1024 if jax.default_backend() == "cpu" else 8192
    x, product = jax.random.normal(jax.random.key(0), (side, side), dtype), jax.jit(jnp.dot)

    def multiply(count: int) -> None:
        for _ in range(count):
            result = product(x, x)
        result.block_until_ready()

    multiply(1)
    return side**3 / dry_run.seconds_each(multiply, 4)


def speed(method: str, size: str, photos: str, dtype: str) -> Result:
    """The step's compile time, speed and memory, beside the device's matmul rate."""
    experiment = _experiment(method, size, dtype)
    place, crops = Placement.plan(1, experiment.recipe), _crops(experiment, photos)
    compiling, step = dry_run.time_steps(_stepper(experiment, place), crops)
    memory, model = dry_run.peak_memory(), experiment.model()

    def forward(params: PyTree, x: jax.Array) -> jax.Array:
        return model.apply({"params": params}, x, None, 0.01, 0, 0, method="loss")[0]

    # The backward pass is counted as twice the forward one.
    traced = jax.make_jaxpr(forward)(param_shapes(model), crops.astype(np.float32))
    macs, limit = 3 * counting.count_macs(traced.jaxpr), _matmul_rate(dtype)
    return {
        "devices_used": place.working,
        "batch": list(crops.shape),
        "compile_seconds": compiling,
        "seconds_per_step": step,
        "crops_per_second": len(crops) / step,
        "matmul_tflops": 2 * limit / 1e12,
        "share_of_matmul_rate": macs / step / place.working / limit,
        **memory._asdict(),
    }


def _error(found: np.ndarray | float, expected: np.ndarray | float) -> float | None:
    """The relative error, or None if that is not finite."""
    error = float(np.linalg.norm(found - expected) / np.linalg.norm(expected))
    return error if math.isfinite(error) else None


def gradients(method: str, size: str, photos: str) -> Result:
    """The real step over all devices, against one example at a time on the CPU."""
    experiment = _experiment(method, size)
    trainer, recipe, crops = Trainer(experiment), experiment.recipe, _crops(experiment, photos)
    start = trainer.layout.ravel(init_params(trainer.model, recipe.seed))
    loss, gradient = 0.0, np.zeros(trainer.layout.size)
    with jax.default_device(jax.devices("cpu")[0]):
        one = jax.jit(trainer.gradient)
        for index, crop in enumerate(crops):
            batch = Batch(crop[None], 0, experiment.lmbda or 0.0, 0.0, recipe.seed, index)
            part, stats, _ = jax.device_get(one(start, batch))
            loss, gradient = loss + float(stats["loss"]) / len(crops), gradient + part / len(crops)

    errors: Result = {}
    for dtype in DTYPES:
        with_adam = _experiment(method, size, dtype, optimizer="adam")
        stepper = _stepper(with_adam, Placement.plan(1, recipe))
        (stats,) = stepper.read(stepper.advance(0, crops))
        # After one step, Adam's first moment points along the gradient.
        moment = optax.tree_utils.tree_get(stepper.fetch(0)[0].optimizer, "mu").astype(float)
        found = moment * stats.grad_norm / np.linalg.norm(moment)
        errors[dtype] = {
            "loss_error": _error(stats.loss, loss),
            "gradient_error": _error(found, gradient),
        }
    return errors


def soap(method: str, size: str, photos: str) -> Result:
    """A short run with SOAP. It is at most of size `small`, which the CPU can follow."""
    size = "tiny" if size == "tiny" else "small"
    experiment = _experiment(method, size, optimizer="soap")
    recipe, steps = experiment.recipe, []
    stepper = _stepper(experiment, Placement.plan(1, recipe))
    source = crops.Crops(Pool([photos], cache_mb=500), recipe)
    for step, batch in enumerate(source.batches(0, _SOAP_STEPS, range(recipe.batch_size))):
        steps += stepper.read(stepper.advance(step, batch))
    last = float(np.mean([stats.loss for stats in steps[-16:]]))
    return {
        "platform": jax.default_backend(),
        "first_loss": steps[0].loss,
        "last_loss": last if math.isfinite(last) else None,
        "skipped": sum(stats.bad_steps > 0 for stats in steps),
    }


def write_crop(_method: str, _size: str, photos: str, path: str) -> Result:
    """Writes a part of a photograph, for a sweep to be scored on."""
    pixels = Pool([photos]).read_any(0, 64, [0])[1][:384, :384]
    images.write(path, images.Picture(np.ascontiguousarray(pixels)))
    return {}


def compare_runs(_method: str, _size: str, whole: str, resumed: str) -> Result:
    """Counts how a resumed run's last checkpoint differs from that of the unbroken run."""
    last, middle = checkpoints.steps(Path(whole, "checkpoints"))
    before, expected, found = (
        checkpoints.read(Path(run, "checkpoints"), step)
        for run, step in ((whole, middle), (whole, last), (resumed, last))
    )
    weights = [name for name in expected if name.startswith("params")]
    return {
        "steps": [middle, last],
        "arrays_that_differ": sum(not np.array_equal(found[k], v) for k, v in expected.items()),
        "weights_that_moved": sum(int((before[k] != expected[k]).sum()) for k in weights),
    }


def code(method: str, _: str, photos: str, folder: str, here: str, writers: list[str]) -> Result:
    """Decodes the files of `writers`. If this side is among them, it first writes its own."""
    if method == "resgdn" and not importlib.util.find_spec("av"):
        return {"why": "resgdn's files need the codecs extra"}
    root, model = Path(folder), Path(folder, "model.safetensors")
    if writers == [here]:  # The first call.
        export.export(root / "whole", model)
        pixels = Pool([photos]).read_any(0, 64, [0])[1][:509, :765]  # No multiple of a tile.
        images.write(root / "original.png", images.Picture(np.ascontiguousarray(pixels)))
    codec = lic_jax.load(model)
    if here in writers:
        original = images.read(root / "original.png").rgb
        files.write_bytes(root / f"{here}.lic", codec.compress(original))
    for writer in writers:
        decoded = codec.decompress(files.read_bytes(root / f"{writer}.lic"))
        images.write(root / f"{writer}_on_{here}.png", images.as_picture(decoded))
    return {"platform": jax.default_backend()}


def one_device(method: str, size: str, photos: str, crops_file: str) -> Result:
    """Our side of the race, which also leaves its batch for CompressAI."""
    experiment = _experiment(method, size)
    crops, config = _crops(experiment, photos), experiment.config.to_dict()
    np.save(stored := io.BytesIO(), crops)
    files.write_bytes(crops_file, stored.getvalue())
    stepper = _stepper(experiment, Placement((jax.devices()[0],), 1))
    latents = {"M": config["latent_channels"]} if method == "mbt2018" else {}
    return {
        "platform": jax.default_backend(),
        "widths": {"N": config["channels"], **latents},
        "batch": list(crops.shape),
        "seconds_per_step": dry_run.time_steps(stepper, crops)[1],
    }


if __name__ == "__main__":
    function, *arguments = json.loads(sys.argv[1])
    try:
        print(json.dumps(globals()[function](*arguments)))
    except lic_jax.LicError as error:
        sys.exit(f"error: {error}")
