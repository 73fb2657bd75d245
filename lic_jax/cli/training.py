"""The commands that make models: train, sweep, export, import and demo."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from lic_jax import methods
from lic_jax.cli import command as c

if TYPE_CHECKING:
    from lic_jax.methods.experiment import Experiment
    from lic_jax.training.loop import Options

_RUN_FLAGS = (
    c.text("method", f"One of {', '.join(methods.NAMES)}.", required=True),
    c.text("size", "tiny (for tests), small (for a laptop) or paper (as published).", "small"),
    c.items("train_data", "Image folders and tfds:NAME[:SPLIT], with commas.", required=True),
    c.text("workdir", "The folder of the run. Launching again resumes it.", required=True),
    c.text("distortion", "mse (the default) or ms_ssim."),
    c.integer("steps", "Steps over all phases. The default is the size's own."),
    c.integer("batch_size", "The global batch size, per λ. The default is the size's own."),
    c.integer("crop_size", "The side of a training crop. The default is the size's own."),
    c.integer("seed", "Seeds the weights, the data and the noise; 0 by default.", low=0),
    c.integer("checkpoint_every", "Steps between checkpoints and validations.", 1000),
    c.integer("log_every", "Steps between lines of metrics.jsonl.", 50),
    c.text("eval_data", "Held-out images: a folder or tfds:NAME[:SPLIT]."),
    c.text("init_from", "A workdir or an exported model whose weights a new run starts from."),
    c.SET,
    c.switch("profile", "Writes a trace of five steps for TensorBoard's profiler."),
    c.integer("cache_mb", "Megabytes of decoded training images to keep in memory.", 0, low=0),
    c.integer("read_threads", "Threads that read and augment images.", 2),
    c.text(
        "coordinator_address", "HOST:PORT of process 0, for several hosts outside TPU and Slurm."
    ),
    c.integer("num_processes", "The number of processes, with --coordinator_address."),
    c.integer("process_id", "This process's number, from 0, with --coordinator_address.", low=0),
)


def experiment(flags: Any, lmbda: float | None) -> Experiment:
    from lic_jax.methods.experiment import configure

    named = {name: flags[name].value for name in ("distortion", "batch_size", "crop_size", "seed")}
    given = {name: value for name, value in named.items() if value is not None}
    return configure(flags.method, flags.size, lmbda, **(c.settings(flags.set) | given))


def _start(flags: Any) -> Options:
    import dataclasses

    from lic_jax.training import placement
    from lic_jax.training.loop import Options

    placement.connect(flags.coordinator_address, flags.num_processes, flags.process_id)
    return Options(**{field.name: flags[field.name].value for field in dataclasses.fields(Options)})


def _train(flags: Any) -> None:
    chosen = experiment(flags, flags.lmbda)
    from lic_jax.training import launch

    launch.train(chosen, flags.train_data, flags.workdir, _start(flags))


def _sweep(flags: Any) -> None:
    chosen = [experiment(flags, lmbda) for lmbda in c.numbers("lmbdas", flags.lmbdas)]
    from lic_jax.training import launch, placement

    runs = launch.sweep(chosen, flags.train_data, flags.workdir, _start(flags))
    if flags.eval_data and placement.is_primary():
        from lic_jax.workflows import sweep_summary

        print(sweep_summary.summarise(runs, flags.workdir, flags.eval_data))


def _export(flags: Any) -> None:
    from lic_jax.training import export

    print(*export.export(flags.workdir, flags.output, flags.half), sep="\n")


def _import(flags: Any, checkpoint: str) -> None:
    from lic_jax.workflows import compressai

    compressai.convert(flags.method, checkpoint, flags.output, flags.lmbda)
    print(flags.output)


def _demo(flags: Any) -> None:
    from lic_jax.workflows import demo

    for line in demo.run(flags.workdir, flags.steps):
        print(line, flush=True)


COMMANDS = (
    c.Command(
        "demo",
        "Shows the shipped model beside JPEG, then trains a small one and shows that.",
        _demo,
        (
            c.text("workdir", "The folder for all that it makes.", "runs/demo"),
            c.integer("steps", "Training steps."),
        ),
    ),
    c.Command(
        "train",
        "Trains one model, or resumes its training.",
        _train,
        (*_RUN_FLAGS, c.number("lmbda", "λ in bpp + λ D. The default suits the distortion.")),
    ),
    c.Command(
        "sweep",
        "Trains one model per λ, spread over all devices.",
        _sweep,
        (*_RUN_FLAGS, c.items("lmbdas", "The values of λ, with commas.", required=True)),
    ),
    c.Command(
        "export",
        "Writes a run's newest weights, with their coding tables, as one file.",
        _export,
        (
            c.text("workdir", "The folder of a run or of a sweep.", required=True),
            c.text("output", "MODEL.safetensors, or a folder for a sweep.", required=True),
            c.switch("half", "Stores the weights as float16."),
        ),
    ),
    c.Command(
        "import",
        "Converts a CompressAI checkpoint into a model file.",
        _import,
        (
            c.text(
                "method",
                "mbt2018 (also for the mean-scale hyperprior) or cheng2020.",
                required=True,
            ),
            c.text("output", "MODEL.safetensors.", required=True),
            c.number("lmbda", "The λ of MSE that it was trained with, to record in the model."),
        ),
        "CHECKPOINT",
    ),
)
