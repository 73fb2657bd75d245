"""BD-rates of the shipped pyramids against AVIF with tune=iq, by the metrics' own programs.

python experiments/butteraugli.py SSIMULACRA2_PROGRAM PICTURE...

`butteraugli_main` is in Debian's libjxl-devtools. Its score here is the 3-norm.
"""

import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
from PIL import Image

import lic_jax
from lic_jax import metrics
from lic_jax.evaluation import classical
from lic_jax.pictures import images

RANGE = 30, 85  # Of SSIMULACRA 2.

# Gives the file at a quality, and its pixels.
Code = Callable[[np.ndarray, int], tuple[bytes, np.ndarray]]


def ours(model: str) -> Code:
    codec = lic_jax.load(model)

    def code(pixels: np.ndarray, quality: int) -> tuple[bytes, np.ndarray]:
        data = codec.compress(pixels, quality=quality)
        return data, codec.decompress(data)

    return code


def avif(pixels: np.ndarray, quality: int) -> tuple[bytes, np.ndarray]:
    codec = classical.get("avif", "look")
    data = codec.encode(pixels, **codec.settings(quality))
    return data, codec.decode(data, *pixels.shape[:2])


def point(pixels: np.ndarray, data: bytes, decoded: np.ndarray) -> list[float]:
    """The bpp, SSIMULACRA 2 and Butteraugli."""
    with tempfile.TemporaryDirectory() as folder:
        pair = [str(Path(folder, name)) for name in ("original.png", "decoded.png")]
        for path, picture in zip(pair, (pixels, decoded), strict=True):
            Image.fromarray(picture).save(path, compress_level=0)
        commands = [sys.argv[1], *pair], ["butteraugli_main", *pair, "--pnorm", "3"]
        printed = [subprocess.run(c, capture_output=True, check=True).stdout for c in commands]
    return [8 * len(data) / pixels[..., 0].size, *(float(text.split()[-1]) for text in printed)]


def curve(code: Code, qualities: tuple[int, ...], pictures: list[np.ndarray]) -> np.ndarray:
    """The means over the pictures, [3, qualities]."""
    points = [[point(x, *code(x, quality)) for x in pictures] for quality in qualities]
    return np.mean(points, axis=1).T


if __name__ == "__main__":
    pictures = [images.read(path).rgb for path in sys.argv[2:]]
    anchor = curve(avif, (15, 38, 64, 90), pictures)
    # The range of Butteraugli that the anchor has over that of SSIMULACRA 2.
    most, least = np.interp(RANGE, anchor[1], anchor[2])
    print(f"Butteraugli is over {least:.2f} to {most:.2f}")
    for model in "pyramid-1", "pyramid-2":
        bpp, look, butter = curve(ours(model), (12, 38, 64, 90), pictures)
        first = metrics.bd_rate(anchor[0], anchor[1], bpp, look, within=RANGE)
        second = metrics.bd_rate(
            anchor[0], anchor[2], bpp, butter, within=(least, most), falling=True
        )
        print(f"{model}: SSIMULACRA 2 {first:+.1f}%, Butteraugli {second:+.1f}%")
