"""The time that a device idles for logs and checkpoints, with a slow bucket as the workdir.

The loop, the logs and the checkpoints are those of `lic-jax train`, at its default intervals and
with the state of a paper-size model. The bucket is simulated, and so is the device: a CPU that did
the steps' arithmetic would share its cores with the saving, as an accelerator does not.
"""

import itertools
import logging
import time
from collections.abc import Iterator
from typing import Any, ClassVar

import fsspec
import jax
import numpy as np

from benchmarks.common import Setup, header, row
from lic_jax.methods.experiment import Experiment, configure
from lic_jax.training.divergence import Divergence
from lic_jax.training.logbook import Logbook
from lic_jax.training.loop import Cohort, Run
from lic_jax.training.optimizer import Timeline
from lic_jax.training.placement import Placement
from lic_jax.training.plan import LaunchOptions
from lic_jax.training.record import History, RunRecord
from lic_jax.training.step import State, Trainer
from lic_jax.training.stepper import Stepper
from lic_jax.training.workdir import Workdir

_BYTES_PER_SECOND, _LATENCY, _STEP_SECONDS = 50e6, 0.1, 0.04
_STATISTICS = "loss", "mse", "bpp", "bpp_rounded", "grad_norm", "learning_rate", "bad_steps"


class SlowBucket(fsspec.AbstractFileSystem):
    """Objects in memory. Each request takes the latency, and its bytes their time."""

    protocol = "gs"
    objects: ClassVar[dict[str, bytes]] = {}  # fsspec makes an instance for each thread.

    def ls(self, path: str, detail: bool = True, **_: Any) -> list[dict[str, str]]:
        time.sleep(_LATENCY)
        prefix = self._strip_protocol(path) + "/"
        rests = [name.removeprefix(prefix) for name in [*self.objects] if name.startswith(prefix)]
        kinds = {rest.split("/")[0]: "directory" if "/" in rest else "file" for rest in rests}
        return [{"name": prefix + name, "type": kind} for name, kind in kinds.items()]

    def cat_file(self, path: str, **_: Any) -> bytes:
        data = self.objects.get(self._strip_protocol(path))
        time.sleep(_LATENCY + len(data or b"") / _BYTES_PER_SECOND)
        if data is None:
            raise FileNotFoundError(path)
        return data

    def pipe_file(self, path: str, value: bytes, **_: Any) -> None:
        time.sleep(_LATENCY + len(value) / _BYTES_PER_SECOND)
        self.objects[self._strip_protocol(path)] = value

    def rm_file(self, path: str) -> None:
        time.sleep(_LATENCY)
        self.objects.pop(self._strip_protocol(path), None)


class _Later:
    """An array that is ready only when the simulated device has finished its step."""

    def __init__(self, array: jax.Array, ready: float):
        self.addressable_data, self._ready = array.addressable_data, ready

    def block_until_ready(self) -> None:
        time.sleep(max(self._ready - time.perf_counter(), 0))


class SimulatedDevice(Stepper):
    """Each step dispatches a trivial program, and then keeps the device busy for a fixed time."""

    def __init__(self, experiment: Experiment):
        trainer, random = Trainer(experiment), np.random.default_rng(0)
        # Noise, which compresses as badly as trained weights do.
        self.state = jax.tree.map(
            lambda leaf: random.standard_normal(leaf.shape, np.float32).astype(leaf.dtype),
            trainer.shapes(),
        )._replace(bad_steps=np.int32(0))
        small = State(*np.zeros(5, np.int32))
        place, timeline = Placement((jax.devices()[0],), 1), Timeline(experiment.recipe, 10**6)
        super().__init__(trainer, timeline, place, [small], [0.01])

        def step(state: State, batch: Any) -> Any:
            return state, {k: batch.lmbda[None] * (k != "bad_steps") for k in _STATISTICS}, 0.0

        self._programs = [jax.pmap(step, devices=place.devices)] * 2
        self.busy_until, self.idle = 0.0, list[float]()

    def advance(self, step: int, crops: np.ndarray | None, measure: bool = False) -> list[Any]:
        (table,) = super().advance(step, crops, measure)
        now = time.perf_counter()
        self.idle.append(max(now - self.busy_until, 0))
        self.busy_until = max(now, self.busy_until) + _STEP_SECONDS
        self.state, self._crops = self.state._replace(step=np.int32(step + 1)), crops
        return [{name: _Later(value, self.busy_until) for name, value in table.items()}]

    def fetch(self, run: int) -> tuple[State, np.ndarray]:
        assert self._crops is not None
        return jax.tree.map(np.array, self.state), self._crops[0] / 255


class _SameCrops:
    def __init__(self, pixels: np.ndarray):
        self._pixels = pixels

    def batches(self, *_: Any) -> Iterator[np.ndarray]:
        yield from itertools.repeat(self._pixels)


def run(setup: Setup) -> Iterator[str]:
    for name in "absl", "lic_jax":
        logging.getLogger(name).setLevel(logging.WARNING)
    fsspec.register_implementation("gs", SlowBucket, clobber=True)
    experiment, options = configure("mbt2018", "paper"), LaunchOptions()
    device, workdir = SimulatedDevice(experiment), Workdir("gs://simulated/run")
    workdir.begin(RunRecord(experiment, 10**6), History())
    # After two log lines that compile, one whole period, which starts with its checkpoint.
    warm_up, period = 2 * options.log_every, options.checkpoint_every
    start, stop = period - warm_up, 2 * period - 1
    runs = [Run(workdir, 0.01, start, Logbook(workdir, start), Divergence())]
    crops: Any = _SameCrops(setup.crops(experiment.recipe.batch_size, experiment.recipe.crop_size))
    Cohort(device, runs, options, stop).train(crops)
    saving = time.perf_counter() - device.busy_until  # The last checkpoint has no steps beside it.
    idle = device.idle[warm_up - 1 :]
    megabytes = sum(leaf.nbytes for leaf in jax.tree.leaves(device.state)) / 1e6
    yield header("State", "Step", "A checkpoint takes", "The device idles", "At most at once")
    yield row(
        f"{megabytes:.0f} MB",
        f"{1000 * _STEP_SECONDS:.0f} ms",
        f"{saving:.1f} s",
        f"{sum(idle) / (len(idle) * _STEP_SECONDS):.2%}",
        f"{max(idle):.2f} s",
    )
