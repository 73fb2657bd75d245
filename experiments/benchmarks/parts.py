"""Each hand-written part against the plain library call, on a job that uses it."""

import os
import statistics
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from benchmarks.common import LIC_JAX, Setup, header, process, row
from lic_jax.codec import shipped
from lic_jax.methods.experiment import configure

# The part, as plain.py names it; the job; and its method at a size, or "compact-1".
ROWS = (
    ("kernel", "decode", "mbt2018:paper"),
    ("loader", "decompress", "compact-1"),
    ("programs", "decompress", "asymmetric:small"),
    ("winograd", "encode", "cheng2020:paper"),
    ("winograd-backward", "step", "mbt2018:paper"),
    ("gradients", "step", "mbt2018:small"),
)


def _seconds(setup: Setup, part: str, job: str, subject: str) -> float:
    cache, image = setup.scratch / f"cache_{part}", setup.images[0]
    paths = {
        "LIC_JAX_CACHE": cache,
        "NUMBA_CACHE_DIR": cache,
        "PYTHONPATH": Path(__file__).parents[1],
    }
    env = os.environ | {k: str(v) for k, v in paths.items()}
    env["PYTHONPATH"] += os.pathsep + os.environ.get("PYTHONPATH", "")
    command = [sys.executable, "-m", "benchmarks.plain", part, job]
    if job == "step":
        return float(subprocess.check_output([*command, subject, image], env=env))
    is_shipped = subject in shipped.MODELS.values()
    model = subject if is_shipped else setup.untrained(configure(*subject.split(":")))
    if job == "decompress":
        file = setup.scratch / "parts.lic"
        flags = f"--model={model}", "--range_coder=builtin", "--force"
        process(*LIC_JAX, "compress", image, file, *flags)
        times = [process(*command, file, f"{file}.png", *flags, env=env)[0] for _ in range(6)]
        return statistics.median(times[1:])  # The first fills the caches.
    return float(subprocess.check_output([*command, model, image], env=env))


def run(setup: Setup) -> Iterator[str]:
    yield header("Part", "Job", "Plain, s", "Ours, s", "Time saved")
    for part, job, subject in ROWS:
        if setup.wants(part):
            plain, ours = (_seconds(setup, name, job, subject) for name in (part, "none"))
            yield row(
                part, f"{job}, {subject}", f"{plain:.3g}", f"{ours:.3g}", f"{1 - ours / plain:.0%}"
            )
