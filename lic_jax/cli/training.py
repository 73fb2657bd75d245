"""The commands that make models: prepare, train, sweep, export, import and demo."""

from __future__ import annotations

import contextlib
import dataclasses
import json
import os
import tempfile
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from lic_jax import files, methods
from lic_jax.bitstream.model_format import Precision
from lic_jax.cli import command as c
from lic_jax.cli import process
from lic_jax.cli.compression import METHOD
from lic_jax.errors import LicError

if TYPE_CHECKING:
    from lic_jax.methods.fields import Values
    from lic_jax.training.plan import LaunchOptions, TrainingJob
    from lic_jax.training.request import RunRequest

_TRAIN_DATA = c.items(
    "train_data", "Image folders, prepared sets and tfds:NAME[:SPLIT], with commas.", required=True
)
_READ_THREADS = c.integer("read_threads", "Threads that read images; one for each core by default.")
RUN_FLAGS = (
    c.text(
        "method",
        f"One of {', '.join(methods.NAMES)}; or FILE.py:Class or module:Class. "
        "With --init_from, the default is that of the weights.",
    ),
    c.text("size", "tiny (for tests), small (the default, for a laptop) or paper (as published)."),
    _TRAIN_DATA,
    c.text("workdir", "The folder of the run, local or gs://. Launching again resumes it."),
    c.switch("dry_run", "Trains nothing: prints the devices, memory, speeds and hours as JSON."),
    c.text("distortion", "mse (the default), ms_ssim, or on VGG-16: lpips or wasserstein."),
    c.text("vgg_weights", "VGG-16's model.safetensors for those two, in place of a download."),
    c.text("lmbda_range", "LOW,HIGH: one model for every λ between, which then takes --quality."),
    c.integer("steps", "Steps over all phases. The default is the size's own."),
    c.integer("batch_size", "The global batch size, per λ. The default is the size's own."),
    c.integer("crop_size", "The side of a training crop. The default is the size's own."),
    c.integer("seed", "Seeds the weights, the data and the noise; 0 by default.", low=0),
    c.integer("checkpoint_every", "Steps between checkpoints and validations.", 1000),
    c.integer("keep_checkpoints", "The newest checkpoints to keep besides the best; 2 at first."),
    c.switch("deterministic", "Slower GPU kernels that make a run, and its resuming, exact."),
    c.integer("log_every", "Steps between lines of metrics.jsonl.", 50),
    c.text("eval_data", "Held-out images: a folder or tfds:NAME[:SPLIT]."),
    c.text(
        "init_from",
        "A workdir, an exported model or a shipped model's name. "
        "A new run takes its weights and architecture.",
    ),
    c.switch("accept_new_data", "Resumes although the data is not what the run had."),
    c.SET,
    c.switch("profile", "Writes a trace of five steps for TensorBoard's profiler."),
    c.integer("cache_mb", "Megabytes of decoded training images to keep in memory.", 0, low=0),
    _READ_THREADS,
    c.integer(
        "crops_per_image", "Crops from each decoded image. By default, up to 32 by its size."
    ),
    c.text(
        "coordinator_address", "HOST:PORT of process 0, for several hosts outside TPU and Slurm."
    ),
    c.integer("num_processes", "The number of processes, with --coordinator_address."),
    c.integer("process_id", "This process's number, from 0, with --coordinator_address.", low=0),
)


LMBDA = c.number("lmbda", "λ in bpp + λ D. The default suits the distortion.")
LMBDAS = c.items("lmbdas", "The values of λ, with commas.", required=True)
# `--set` reaches these too.
SETTING_FLAGS = ("distortion", "lmbda_range", "batch_size", "crop_size", "seed")


def _settings(flags: c.Flags) -> Values:
    """The fields of the config and the recipe that the flags give a value."""
    names = [name for name in SETTING_FLAGS if name in flags]
    given = {name: flags[name].value for name in names if flags[name].value is not None}
    return c.settings(flags.set) | given


def request(flags: c.Flags, lmbda: float | None) -> RunRequest:
    """What the flags name of one run."""
    from lic_jax.training.request import RunRequest

    method, size, init_from = flags.method or None, flags.size or None, flags.init_from or None
    return RunRequest(method, size, lmbda, _settings(flags), init_from)


def options(flags: c.Flags) -> LaunchOptions:
    """What the flags name of this launch."""
    from lic_jax.training.plan import LaunchOptions

    names = [field.name for field in dataclasses.fields(LaunchOptions)]
    return LaunchOptions(**{name: getattr(flags, name) for name in names})


def connect(flags: c.Flags) -> None:
    """Joins the other hosts and starts the devices. It must come before any other use of JAX."""
    from lic_jax.nn import vgg
    from lic_jax.training import hosts

    if flags.vgg_weights:
        os.environ[vgg.WEIGHTS_VARIABLE] = flags.vgg_weights
    hosts.connect(flags.coordinator_address, flags.num_processes, flags.process_id)
    process.adapt_to_hosts()


@contextlib.contextmanager
def workdir_or_empty(flags: c.Flags) -> Iterator[str]:
    """--workdir, or an empty folder for a dry run that has none."""
    if flags.workdir:
        yield flags.workdir
    else:
        with tempfile.TemporaryDirectory() as empty:
            yield empty


def print_report(report: files.JsonObject) -> None:
    """Prints a dry run's figures, on the first host."""
    from lic_jax.training import hosts

    if hosts.is_primary():
        print(json.dumps(report, indent=1))


def _start(command: str, flags: c.Flags, lmbdas: Sequence[float | None]) -> list[RunRequest]:
    """Refuses what needs no JAX to tell, and starts the devices. Returns a request for each λ."""
    if not (flags.method or flags.init_from):
        raise LicError(f"{command} needs --method or --init_from")
    if not (flags.workdir or flags.dry_run):
        raise LicError(f"{command} needs --workdir")
    if flags.deterministic:
        process.make_deterministic()
    requests = [request(flags, lmbda) for lmbda in lmbdas]
    connect(flags)
    return requests


def _launch(flags: c.Flags, jobs: list[TrainingJob]) -> None:
    """Checks the jobs, and then trains or times them."""
    # A library that training lacks must show in a dry run too.
    from lic_jax.training import dry_run, hosts, launch, plan

    planned = plan.make(jobs, flags.train_data, options(flags))
    if flags.dry_run:
        print_report(dry_run.measure(planned).to_json())
    else:
        launch.train(planned)
        hosts.leave()  # At their exit, the others would wait only so long for the first.


def _train(flags: c.Flags) -> None:
    (asked,) = _start("train", flags, [flags.lmbda])
    from lic_jax.training import plan

    with workdir_or_empty(flags) as workdir:
        _launch(flags, [plan.single_job(asked, workdir)])


def _sweep(flags: c.Flags) -> None:
    requests = _start("sweep", flags, c.numbers("lmbdas", flags.lmbdas))
    from lic_jax.training import hosts, plan
    from lic_jax.workflows import sweep_summary  # A library that it lacks must show at the start.

    primary = hosts.is_primary()
    with workdir_or_empty(flags) as workdir:
        jobs = plan.sweep_jobs(requests, workdir)
        runs = [job.workdir for job in jobs]
        if flags.eval_data:
            hosts.on_primary(lambda: sweep_summary.check_outputs(runs, files.locate(workdir)))
        _launch(flags, jobs)
    if flags.eval_data and primary and not flags.dry_run:
        print(sweep_summary.summarise(runs, flags.workdir, flags.eval_data))


def _prepare(flags: c.Flags) -> None:
    from lic_jax.data import prepare
    from lic_jax.methods.experiment import configure
    from lic_jax.methods.recipe import Recipe

    if flags.method:
        recipe = configure(flags.method, flags.size, **_settings(flags)).recipe
    else:
        recipe = Recipe.from_dict(_settings(flags))
    count = prepare.prepare(
        flags.train_data, flags.output, recipe, flags.crops_per_image, flags.read_threads
    )
    print(f"{flags.output}: {count} patches of {recipe.crop_size}x{recipe.crop_size}")


def _export(flags: c.Flags) -> None:
    if flags.step not in (None, "best") and not flags.step.isdecimal():
        raise LicError(f"--step must be a step's number or best, got {flags.step!r}")
    if flags.half and flags.int8:
        raise LicError("--half and --int8 exclude each other: give one")
    from lic_jax.training import export

    step = flags.step if flags.step in (None, "best") else int(flags.step)
    switches = c.settings(flags.set)
    precision: Precision = "int8" if flags.int8 else "float16" if flags.half else "float32"
    paths = export.export(flags.workdir, flags.output, precision, step, flags.method, switches)
    print(*paths, sep="\n")


def _import(flags: c.Flags, checkpoint: str) -> None:
    from lic_jax.training import outputs
    from lic_jax.workflows import compressai

    outputs.check(files.locate(flags.output), outputs.MODEL)
    compressai.convert(flags.method, checkpoint, flags.output, flags.lmbda)
    print(flags.output)


def _demo(flags: c.Flags) -> None:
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
        "prepare",
        "Cuts images into ready patches, which train and sweep read many times faster.",
        _prepare,
        (
            _TRAIN_DATA,
            c.text("output", "A new folder, to give as --train_data later.", required=True),
            c.text("method", "Takes the size and scaling of patches from this method's recipe."),
            c.text("size", "The size whose recipe that is.", "paper"),
            c.text("distortion", "mse (the default) or ms_ssim, which can need larger patches."),
            c.integer("crop_size", "The side of a patch: the method's, or else 256."),
            c.integer("crops_per_image", "By default, as many as would cover each image."),
            c.integer("seed", "Seeds the places and scales; 0 by default.", low=0),
            c.SET,
            _READ_THREADS,
        ),
    ),
    c.Command(
        "train",
        "Trains one model, or resumes its training.",
        _train,
        (*RUN_FLAGS, LMBDA),
    ),
    c.Command(
        "sweep",
        "Trains one model per λ, spread over all devices.",
        _sweep,
        (*RUN_FLAGS, LMBDAS),
    ),
    c.Command(
        "export",
        "Writes a run's weights, with their coding tables, as one file.",
        _export,
        (
            c.text("workdir", "The folder of a run or of a sweep.", required=True),
            c.text("output", "MODEL.safetensors, or a folder for a sweep.", required=True),
            c.text("step", "A kept step, or best: that of least validation loss. Else the newest."),
            METHOD,
            c.switch("half", "Stores the weights as float16."),
            c.switch(
                "int8", "Stores most large kernels in 8 bits, and the other weights as float16."
            ),
            dataclasses.replace(
                c.SET, help="KEY=VALUE: a switch that leaves the weights alone. Repeatable."
            ),
        ),
    ),
    c.Command(
        "import",
        "Converts a CompressAI checkpoint into a model file.",
        _import,
        (
            c.text(
                "method",
                "hyperprior (bmshj2018), mbt2018 (also mbt2018-mean), cheng2020 or elic.",
                required=True,
            ),
            c.text("output", "MODEL.safetensors.", required=True),
            c.number("lmbda", "The λ of MSE that it was trained with, to record in the model."),
        ),
        "CHECKPOINT",
    ),
)
