"""The checks and measurements. Each uses the devices only from processes of its own."""

import dataclasses
import json
import os
import shutil
import statistics
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

from lic_jax import LicError, metrics
from lic_jax.pictures import images

Result = dict[str, Any]  # "passed" is True, False, or None if the part does not apply.
DTYPES = ("float32", "bfloat16")
# Relative errors of the loss and the gradient against the CPU's float32. In float32, GPUs and
# TPUs by default round the factors of a product to 11 or 8 bits.
TOLERANCES = {"float32": (0.01, 0.05), "bfloat16": (0.03, 0.15)}
# CompressAI's class for each of our baselines.
PEERS = {"mbt2018": "JointAutoregressiveHierarchicalPriors", "cheng2020": "Cheng2020Attention"}
# The parts that test no method, and the baselines that they run.
FIXED_METHODS = {"soap": ("mbt2018",), "sweep": ("mbt2018",), "compressai": tuple(PEERS)}
SWEEP_LMBDAS = (0.002, 0.008, 0.032)
_SOAP_TOLERANCE, _LMBDA_TOLERANCE = 0.15, 0.05
_STEPS = {"tiny": 20, "paper": 100}


def _output(command: list[object], env: dict[str, str], stdin: str = "") -> list[str]:
    """The lines that a command prints. If it fails, its last error is raised."""
    try:
        done = subprocess.run(
            list(map(str, command)), input=stdin, env=env, capture_output=True, text=True
        )
    except OSError as error:
        raise LicError(f"cannot run {command[0]}: {error.strerror}") from None
    if done.returncode:
        lines = [line for line in done.stderr.splitlines() if line.strip()]
        errors = [line for line in lines if "error" in line.lower()] or lines
        cause = errors[-1].removeprefix("error: ") if errors else ""
        raise LicError(f"{cause} (exit code {done.returncode})")
    return done.stdout.splitlines()


@dataclasses.dataclass(frozen=True)
class Setup:
    """What all parts share, and the ways in which they start processes."""

    photos: str
    size: str
    scratch: Path
    compressai_python: str
    platforms: str = os.environ.get("JAX_PLATFORMS", "")  # Empty for whatever JAX finds.

    def environment(self, method: str) -> dict[str, str]:
        """The variables of a process that works on this method."""
        return {
            **os.environ,
            "JAX_PLATFORMS": self.platforms,
            "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
            "JAX_COMPILATION_CACHE_DIR": str(self.scratch / method / "xla"),
        }

    def work(self, function: str, method: str, *arguments: object, cpu: bool = False) -> Result:
        """Calls a function of worker.py."""
        env = self.environment(method) | ({"JAX_PLATFORMS": "cpu"} if cpu else {})
        call = json.dumps([function, method, self.size, *arguments], default=str)
        return json.loads(_output([sys.executable, "-m", "accelerator.worker", call], env)[-1])

    def launch(self, command: str, method: str, workdir: Path, **more: object) -> None:
        """Runs lic-jax train or sweep."""
        flags = {"method": method, "size": self.size, "train_data": self.photos}
        flags |= {"workdir": workdir, "steps": _STEPS[self.size], **more}
        program = [sys.executable, "-m", "lic_jax", command]
        _output(program + [f"--{k}={v}" for k, v in flags.items()], self.environment(method))

    def train(self, method: str, name: str) -> Path:
        """A short deterministic run with a checkpoint halfway. Returns its workdir."""
        workdir, half = self.scratch / method / name, _STEPS[self.size] // 2
        self.launch("train", method, workdir, checkpoint_every=half, deterministic=True)
        return workdir


def speed(setup: Setup, method: str) -> Result:
    """Times the step in each dtype."""
    shutil.rmtree(setup.scratch / method / "xla", ignore_errors=True)  # So that it compiles.
    found = {dtype: setup.work("speed", method, setup.photos, dtype) for dtype in DTYPES}
    return {"passed": True, **found}


def within_tolerance(errors: dict[str, dict[str, float | None]]) -> bool:
    """Whether the errors in each dtype are small enough. None is one that is not finite."""
    pairs = (
        zip((errors[dtype]["loss_error"], errors[dtype]["gradient_error"]), limits, strict=True)
        for dtype, limits in TOLERANCES.items()
    )
    return all(error is not None and error <= limit for pair in pairs for error, limit in pair)


def gradients(setup: Setup, method: str) -> Result:
    """The devices' loss and gradient must be near the CPU's."""
    errors = setup.work("gradients", method, setup.photos)
    return {"passed": within_tolerance(errors), **errors}


def resume(setup: Setup, method: str) -> Result:
    """A new process takes a run's second half again."""
    whole, resumed = setup.train(method, "whole"), setup.scratch / method / "resumed"
    shutil.rmtree(resumed, ignore_errors=True)
    shutil.copytree(whole, resumed)
    shutil.rmtree(resumed / "checkpoints" / str(_STEPS[setup.size]))
    setup.train(method, "resumed")
    found = setup.work("compare_runs", method, whole, resumed, cpu=True)
    shutil.rmtree(resumed)
    return {"passed": found["arrays_that_differ"] == 0 < found["weights_that_moved"], **found}


def files(setup: Setup, method: str) -> Result:
    """Files must cross between device and CPU. Their checksums cover all but the pixels."""
    folder = setup.scratch / method
    if not (folder / "whole/checkpoints" / str(_STEPS[setup.size])).exists():
        setup.train(method, "whole")
    setup.work("code", method, setup.photos, folder, "cpu", ["cpu"], cpu=True)
    found = setup.work("code", method, setup.photos, folder, "device", ["device", "cpu"])
    if "why" in found:
        return {"passed": None, **found}
    setup.work("code", method, setup.photos, folder, "cpu", ["device"], cpu=True)
    passed = True
    for writer in "device", "cpu":
        own, other = (
            images.read(folder / f"{writer}_on_{reader}.png").rgb
            for reader in (writer, "cpu" if writer == "device" else "device")
        )
        difference = int(np.abs(own.astype(int) - other).max())
        found[f"written_on_{writer}"] = {
            "bytes": (folder / f"{writer}.lic").stat().st_size,
            "psnr": min(metrics.psnr(images.read(folder / "original.png").rgb, other), 100),
            "largest_pixel_difference": difference,
        }
        passed &= difference <= 1 and bool(own.std(axis=(0, 1)).any())  # A blank proves nothing.
    return {"passed": passed, **found}


def soap_agrees(device: Result, cpu: Result) -> bool:
    """Eigenvectors are not unique, so the two runs differ, but they must learn alike."""
    if device["last_loss"] is None or cpu["last_loss"] is None or device["skipped"]:
        return False
    close = abs(device["last_loss"] / cpu["last_loss"] - 1) <= _SOAP_TOLERANCE
    return close and device["last_loss"] < device["first_loss"] / 2


def soap(setup: Setup, method: str) -> Result:
    """The same short run with SOAP on the devices and on the CPU."""
    device, cpu = (setup.work("soap", method, setup.photos, cpu=side) for side in (False, True))
    return {"passed": soap_agrees(device, cpu), "device": device, "cpu": cpu}


def sweep(setup: Setup, method: str) -> Result:
    """A whole sweep, up to its real files. Each run's loss must be that of its own λ."""
    folder = setup.scratch / method
    shutil.rmtree(workdir := folder / "sweep", ignore_errors=True)
    setup.work("write_crop", method, setup.photos, picture := folder / "crop.png", cpu=True)
    lmbdas = ",".join(map(str, SWEEP_LMBDAS))
    setup.launch("sweep", method, workdir, lmbdas=lmbdas, eval_data=picture, log_every=1)
    implied = []
    for lmbda in SWEEP_LMBDAS:
        lines = (workdir / f"lmbda_{lmbda:g}/metrics.jsonl").read_text().splitlines()
        last = [row for row in map(json.loads, lines) if "loss" in row][-1]
        implied.append((last["loss"] - last["bpp"]) / (255**2 * 10 ** (-last["psnr"] / 10)))
    scores = json.loads((workdir / "results.json").read_text())["results"]
    own = np.allclose(implied, SWEEP_LMBDAS, rtol=_LMBDA_TOLERANCE, atol=0)
    return {
        "passed": bool(own) and len(set(scores["psnr-rgb"])) == len(SWEEP_LMBDAS),
        "lmbdas": SWEEP_LMBDAS,
        "lmbdas_of_the_losses": implied,
        "bpp": scores["bpp"],
        "psnr": scores["psnr-rgb"],
    }


def compressai(setup: Setup, method: str) -> Result:
    """The same model, batch and float32 step in both libraries, on one device."""
    finder = "import importlib.util as u; print(bool(u.find_spec('compressai')))"
    if _output([setup.compressai_python, "-c", finder], dict(os.environ)) != ["True"]:
        return {"passed": None, "why": f"{setup.compressai_python} has no CompressAI"}
    crops = setup.scratch / method / "crops.npy"
    ours = setup.work("one_device", method, setup.photos, crops)
    if ours["platform"] == "tpu":
        return {"passed": None, "why": "CompressAI does not run on a TPU"}
    calls = [
        ["build", PEERS[method], ours["widths"]],
        ["move", "cuda" if ours["platform"] == "gpu" else "cpu"],
        *[["step", str(crops), 1e-4]] * 25,
    ]
    worker = Path(__file__).parents[1] / "peers/compressai_worker.py"
    lines = _output(
        [setup.compressai_python, worker], dict(os.environ), "\n".join(map(json.dumps, calls))
    )
    theirs = statistics.median(map(float, lines[-20:]))
    ratio = theirs / ours["seconds_per_step"]
    return {"passed": True, **ours, "compressai_seconds_per_step": theirs, "times_as_fast": ratio}


ALL = {part.__name__: part for part in (speed, gradients, resume, files, soap, sweep, compressai)}
TIMED = ("speed", "compressai")  # These need the machine to themselves.
