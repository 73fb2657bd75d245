"""What reading a picture costs, and what looking for a smaller lossless file adds."""

import concurrent.futures
import functools
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image

from benchmarks.common import Setup, header, row, warm
from lic_jax.codec import codec, lossless_form, model_file
from lic_jax.pictures import images


def _by_pillow(path: Path) -> np.ndarray:
    with Image.open(path) as image:
        return np.asarray(image)


def _reading(setup: Setup) -> Iterator[str]:
    yield header("Format", "Pillow, ms", "Ours, ms", "Ours on two threads, ms")
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        for suffix in ".png", ".jpg":
            paths = [setup.scratch / (path.stem + suffix) for path in setup.images]
            for source, path in zip(setup.images, paths, strict=True):
                Image.fromarray(images.read(source).rgb).save(path, quality=95)
            ways = (map, _by_pillow), (map, images.read), (pool.map, images.read)
            runs = [lambda m=m, f=f, p=paths: list(m(f, 4 * p)) for m, f in ways]
            yield row(suffix, *(f"{250 * warm(run) / len(paths):.1f}" for run in runs))


def _choosing(setup: Setup) -> Iterator[str]:
    pipeline = codec.Codec(model_file.read(None), "builtin")
    yield header("Picture", "Learned, bytes", "Lossless, bytes", "Model, ms", "Choice, ms")
    for path in setup.images:
        picture = images.read(path)
        size = len(pipeline.encode(picture).data)
        runs = (
            functools.partial(pipeline.encode, picture),
            lambda p=picture, size=size: lossless_form.within(p, size, lossless_form.estimate(p)),
        )
        times = (f"{1000 * warm(run):.0f}" for run in runs)
        yield row(path.name, size, len(lossless_form.encode(picture)), *times)


def run(setup: Setup) -> Iterator[str]:
    yield from _reading(setup)
    yield ""
    yield from _choosing(setup)
