"""Synthetic pictures, stored models, and ways to run commands."""

import functools
import importlib.metadata
import importlib.util
import json
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from PIL import Image, ImageDraw

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests/fixtures"
SHARED = ROOT.parent / "shared"
TRAIN_FLAGS = ("--size=tiny", "--steps=40", "--log_every=10", "--checkpoint_every=20")

needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="../shared with its images is absent")
needs_tfc = pytest.mark.skipif(
    not importlib.util.find_spec("tensorflow_compression_ops"),
    reason="tensorflow-compression-ops is not installed, or has no wheel for this platform",
)


def sampled(cases, *in_ci):
    """Marks as `thorough` each case of a slow test that has none of these values."""

    def marked(case):
        if not hasattr(case, "marks"):
            case = pytest.param(*case) if isinstance(case, tuple) else pytest.param(case)
        more = [] if any(value in in_ci for value in case.values) else [pytest.mark.thorough]
        return pytest.param(*case.values, id=case.id, marks=[*case.marks, *more])

    return [marked(case) for case in cases]


def interpreter(venv, package):
    """The Python of another environment in the checkout."""
    if not any((ROOT / venv).glob(f"lib/*/site-packages/{package}")):
        pytest.skip(f"{venv} has no {package}: .ci/run installs it where it has a wheel")
    return str(ROOT / venv / "bin/python")


def xla_flags(devices, *more):
    """Tiny models take far longer to compile than to run, so optimisation is off."""
    flags = ["--xla_backend_optimization_level=0", "--xla_llvm_disable_expensive_passes=true"]
    if importlib.metadata.version("jaxlib").startswith("0.10."):
        flags.append("--xla_cpu_use_fusion_emitters=false")
    return " ".join([*flags, f"--xla_force_host_platform_device_count={devices}", *more])


def mappings():
    """How many memory mappings this process has, on Linux."""
    path = Path("/proc/self/maps")
    return path.read_bytes().count(b"\n") if path.exists() else 0


def photo(height, width, seed=0):
    """Noise with a photograph's spectrum, under a few discs."""
    random = np.random.default_rng(seed)
    frequency = np.hypot(*np.meshgrid(*map(np.fft.fftfreq, (height, width)), indexing="ij"))
    spectrum = np.fft.fft2(random.normal(size=(3, height, width))) / (frequency + 0.01) ** 1.5
    grey, *tints = np.fft.ifft2(spectrum).real
    planes = np.stack([grey + 0.4 * tints[0], grey, grey + 0.4 * tints[1]], axis=-1)
    image = Image.fromarray((128 + 40 * planes / planes.std()).clip(0, 255).astype(np.uint8))
    for x, y, radius in random.random((6, 3)) * (width, height, 30):
        ImageDraw.Draw(image).circle((x, y), radius + 1, tuple(random.integers(256, size=3)))
    return np.array(image)


def write_photos(folder, count=6, size=(176, 200)):
    folder.mkdir(parents=True, exist_ok=True)
    for seed in range(count):
        Image.fromarray(photo(*size, seed + 1)).save(folder / f"{seed}.png")
    return folder


# Stored beside each method's first form: the one that new runs have.
REVISED = (
    "asymmetric-masked",
    "adaptive-masked",
    "adaptive-lapped",
    "dual_branch-slim",
    "adaptive-range",
)


def stored(method):
    return FIXTURES / f"{method}.safetensors"


@functools.cache
def pipeline(path, engine="builtin"):
    from lic_jax.codec import codec, model_file

    return codec.Codec(model_file.read(path), engine)


def exported(method, folder, **settings):
    """Untrained, through the check that `export` makes."""
    from lic_jax.codec import codec, model_file
    from lic_jax.methods.experiment import configure, init_params

    experiment, path = configure(method, "tiny", **settings), folder / "model.safetensors"
    module = experiment.model()
    params = init_params(module, 0)
    model_file.write(path, experiment.method, module, params, 0.01, 0, checked=True)
    return codec.Codec(model_file.read(path, method), "builtin")


def metrics_of(workdir):
    return [json.loads(line) for line in (workdir / "metrics.jsonl").read_text().splitlines()]


def weights_of(workdir):
    from lic_jax.training.layout import Layout
    from lic_jax.training.workdir import Workdir

    params = Workdir(workdir).weights()[1]
    return Layout(params).ravel(params)


def relative(a, b):
    return np.linalg.norm(np.ravel(a) - np.ravel(b)) / np.linalg.norm(np.ravel(b))


class Result(NamedTuple):
    code: int
    out: str
    err: str

    def ok(self):
        assert self.code == 0, self.err
        return self

    def fails(self, *words):
        """One line of error that has all the words, at the end and with no traceback."""
        last = self.err.splitlines()[-1] if self.err else ""
        assert self.code and last.startswith("error: ") and "Traceback" not in self.err, self.err
        assert all(str(word) in last for word in words), last
        return self


def argv(*arguments, **flags):
    def values(value):
        return value if isinstance(value, list) else [value]

    return [*map(str, arguments), *(f"--{k}={v}" for k in flags for v in values(flags[k]))]


def start(*arguments, devices=1, preexec_fn=None, **flags):
    """A real lic-jax process."""
    return subprocess.Popen(
        [sys.executable, "-m", "lic_jax", *argv(*arguments, **flags)],
        env={**os.environ, "XLA_FLAGS": xla_flags(devices)},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=preexec_fn,
    )


def finish(process):
    try:
        out, err = process.communicate(timeout=600)
    finally:
        process.kill()
    return Result(process.returncode, out, err)


def run(*command, env=None, **options):
    """The standard output of any command, which must succeed."""
    environment = {**os.environ, **(env or {})}
    done = subprocess.run(
        [*map(str, command)], env=environment, capture_output=True, text=True, **options
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def mutations(data, count, seed):
    """Copies of `data` with a few bytes changed, inserted or cut, half of them near the start."""
    random = np.random.default_rng(seed)
    for _ in range(count * int(os.environ.get("LIC_JAX_FUZZ", "1"))):
        changed = bytearray(data)
        for _ in range(random.integers(1, 4)):
            at = random.integers(min(len(changed), 32) if random.random() < 0.5 else len(changed))
            removed, added = [(1, 1), (1, 1), (0, 3), (3, 0), (8, 8)][random.integers(5)]
            fill = [random.bytes(added), b"\xff" * added, bytes(added)][random.integers(3)]
            changed[at : at + removed] = fill
        yield bytes(changed)
