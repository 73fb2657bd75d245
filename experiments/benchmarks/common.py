"""Timing, child processes and tables."""

import dataclasses
import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from lic_jax.codec import model_file
from lic_jax.methods.experiment import Experiment, init_params
from lic_jax.pictures import images
from lic_jax.training.placement import Placement
from lic_jax.training.step import Batch, Trainer

LIC_JAX = [sys.executable, "-m", "lic_jax"]


@dataclasses.dataclass(frozen=True)
class Setup:
    images: list[Path]
    scratch: Path
    peer_python: str
    only: Sequence[str]  # Rows to keep; all of them if empty.
    model: str | None
    reuse_memory: bool

    def wants(self, name: str) -> bool:
        return not self.only or name in self.only

    def crops(self, count: int, side: int) -> np.ndarray:
        paths = (self.images[i % len(self.images)] for i in range(count))
        return np.stack([images.read(path).rgb[-side:, -side:] for path in paths])

    def untrained(self, experiment: Experiment) -> Path:
        path, module = self.scratch / f"{experiment.method}.safetensors", experiment.model()
        params = init_params(module, 0)
        model_file.write(path, experiment.method, module, params, experiment.lmbda, 0)
        return path


def seconds(action: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(action())
    return time.perf_counter() - start


def warm(action: Callable[[], Any], repeats: int = 3) -> float:
    action()
    return statistics.median(seconds(action) for _ in range(repeats))


def spread(times: Sequence[float]) -> str:
    return f"{statistics.median(times):.3g} ({min(times):.3g} to {max(times):.3g})"


def row(*cells: object) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"


def header(*titles: str) -> str:
    return row(*titles) + "\n" + "|---" * len(titles) + "|"


def stepper(experiment: Experiment, pixels: np.ndarray) -> Callable[[], Any]:
    """Each call takes one step of the program that `lic-jax train` runs."""
    trainer = Trainer(experiment)
    place = Placement((jax.devices()[0],), 1)
    program = trainer.pmap(place.devices, 1)
    state = place.put([trainer.init(init_params(trainer.model, 0))])
    steps = iter(range(10**6))

    def step() -> Any:
        nonlocal state
        batch = Batch(pixels, next(steps), 0.01, 0.0)
        state = program(state, place.spread([batch]))[0]
        return jax.block_until_ready(state)

    return step


# A child inherits its parent's peak memory, so a small process in between starts and measures it.
_MEASURE = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)
"""


def process(*command: object, stdin: str = "", env: Any = None) -> tuple[float, float]:
    """Seconds and peak megabytes of a whole process, on Linux."""
    full = [sys.executable, "-S", "-c", _MEASURE, *map(str, command)]
    done = subprocess.run(full, input=stdin, env=env, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stderr)
    elapsed, megabytes = map(float, done.stdout.split())
    return elapsed, megabytes


class Peer:
    """CompressAI, in its own interpreter."""

    def __init__(self, python: str, reuse_memory: bool = False):
        malloc = {
            "MALLOC_TRIM_THRESHOLD_": str(2**40),
            "MALLOC_MMAP_MAX_": "0",
            "MALLOC_ARENA_MAX": "1",
        }
        env = {**os.environ, **(malloc if reuse_memory else {})}
        self.command = [python, str(Path(__file__).parents[1] / "peers/compressai_worker.py")]
        self._process = subprocess.Popen(
            self.command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=env
        )

    def __call__(self, *call: Any) -> Any:
        assert self._process.stdout
        print(json.dumps(call, default=str), file=self._process.stdin, flush=True)
        return json.loads(self._process.stdout.readline())

    def save(self, path: Path) -> Path:
        """Saves the checkpoint. Returns a copy that `import` reads without PyTorch."""
        from safetensors.numpy import save_file

        self("save", path)
        copy = path.with_suffix(".weights.safetensors")
        with np.load(f"{path}.npz") as weights:
            save_file({k: np.ascontiguousarray(v) for k, v in weights.items()}, copy)
        return copy

    def close(self) -> None:
        self._process.communicate()
