"""Whole commands: start-up, large images, many sizes, and sweeps."""

import json
import os
import statistics
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.common import LIC_JAX, Setup, header, process, row, spread
from lic_jax.methods.experiment import configure
from lic_jax.pictures import images


def _flags(setup: Setup) -> tuple[str, ...]:
    model = setup.model or setup.untrained(configure("asymmetric", "small"))
    return f"--model={model}", "--range_coder=builtin"


def _mosaic(setup: Setup, height: int, width: int, path: Path) -> Path:
    pixels = images.read(setup.images[0]).rgb
    grown = np.pad(pixels, ((0, height), (0, width), (0, 0)), "symmetric")[:height, :width]
    # No photograph repeats exactly, and one that did would also be coded losslessly.
    noise = np.random.default_rng(0).integers(0, 2, grown.shape, np.uint8)
    images.write(path, images.Picture(grown ^ noise))
    return path


def _round_trip(source: Path, flags: tuple[str, ...]) -> list[tuple[float, float]]:
    file = source.with_suffix(".lic")
    jobs = ("compress", source, file), ("decompress", file, f"{file}.png")
    return [process(*LIC_JAX, *job, *flags, "--force") for job in jobs]


def startup(setup: Setup) -> Iterator[str]:
    flags, bare, ours = _flags(setup), [], []
    for i in range(6):  # The first size warms the cache for the others.
        source = _mosaic(setup, 500 - 7 * i, 750 - 11 * i, setup.scratch / "unseen.png")
        ours.append(_round_trip(source, flags)[1][0])
        bare.append(process(sys.executable, "-c", "import jax, flax")[0])
    ratio = statistics.median(ours[1:]) / statistics.median(bare[1:])
    yield header("decompress, s", "import jax, flax, s", "Ratio")
    yield row(spread(ours[1:]), spread(bare[1:]), f"{ratio:.2f}")


def large(setup: Setup) -> Iterator[str]:
    flags = _flags(setup)
    yield header("Image", "Compress, s", "MB", "Decompress, s", "MB", "Both, s per megapixel")
    for i, (height, width) in enumerate([(2000, 3000), (2000, 3000), (4000, 6000)]):
        results = _round_trip(_mosaic(setup, height, width, setup.scratch / "large.png"), flags)
        cells = [text for time, peak in results for text in (f"{time:.1f}", f"{peak:.0f}")]
        if i:  # The first warms the cache.
            rate = sum(time for time, _ in results) / (height * width / 1e6)
            yield row(f"{width}x{height}", *cells, f"{rate:.2f}")


def sizes(setup: Setup) -> Iterator[str]:
    flags, output = _flags(setup), setup.scratch / "sizes.json"
    yield header("Images of different sizes", "Time, s", "Compiling", "Peak, MB")
    for count in (20, 200):
        folder = setup.scratch / f"sizes_{count}"
        for i in range(0, 200, 200 // count):
            _mosaic(setup, 300 + i, 760 - 2 * i, folder / f"{i}.png")
        cold = {**os.environ, "JAX_COMPILATION_CACHE_DIR": "", "LIC_JAX_CACHE": str(folder / ".c")}
        command = *LIC_JAX, "evaluate", f"--data={folder}", f"--output={output}", *flags
        time, peak = process(*command, env=cold)
        compiling = sum(json.loads(output.read_text())["results"]["compile_time"])
        yield row(count, f"{time:.0f}", f"{compiling / time:.0%}", f"{peak:.0f}")


def sweep(setup: Setup) -> Iterator[str]:
    """Four single runs share a compilation cache, as they would for a user."""
    lmbdas = ["0.002", "0.004", "0.008", "0.016"]
    flags = "--method=mbt2018", "--steps=100", f"--train_data={setup.images[0].parent}"
    launches = {
        "one sweep": [("sweep", f"--lmbdas={','.join(lmbdas)}")],
        "four runs": [("train", f"--lmbda={lmbda}") for lmbda in lmbdas],
    }
    yield header("Four values of λ", "Time, s", "Compilations of the step", "Waiting for input")
    for name, commands in launches.items():
        root = setup.scratch / name
        env = {**os.environ, "JAX_COMPILATION_CACHE_DIR": str(root / "cache")}
        time = sum(
            process(*LIC_JAX, *command, *flags, f"--workdir={root / str(i)}", env=env)[0]
            for i, command in enumerate(commands)
        )
        last = [path.read_text().splitlines()[-1] for path in root.rglob("metrics.jsonl")]
        wait = max(json.loads(line)["input_wait"] for line in last)
        entries = [path.stat().st_size for path in root.glob("cache/*")]
        compiled = sum(size > max(entries) / 2 for size in entries)  # The step dwarfs all else.
        yield row(name, f"{time:.0f}", compiled, f"{wait:.1%}")
