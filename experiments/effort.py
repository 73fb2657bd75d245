"""The share of bytes that `--effort` saves at equal PSNR, on centre crops of photographs.

python experiments/effort.py MODEL FOLDER COUNT EFFORT ...
"""

import sys

import numpy as np

import lic_jax
from lic_jax import metrics
from lic_jax.cli import process
from lic_jax.codec.codec import Codec
from lic_jax.data.pool import Pool
from lic_jax.training import validation

QUALITIES = (20, 50, 70)


def savings(codec: Codec, pixels: np.ndarray, quality: int, efforts: list[int]) -> list[float]:
    def point(quality: int, effort: int = 0) -> tuple[float, float]:
        data = codec.compress(pixels, quality=quality, effort=effort, tune="psnr")
        return metrics.psnr(pixels, codec.decompress(data)), np.log(len(data))

    plain = [point(quality + offset) for offset in (-6, -3, 0, 3, 6, 9)]
    curve = np.polyfit(*zip(*plain, strict=True), 2)
    refined = (point(quality, effort) for effort in efforts)
    return [1 - np.exp(log_size - np.polyval(curve, psnr)) for psnr, log_size in refined]


if __name__ == "__main__":
    process.reuse_freed_memory()
    model, folder, count, *levels = sys.argv[1:]
    crops, efforts = validation.centre_crops(Pool([folder]), 256)[: int(count)], [*map(int, levels)]
    codec = lic_jax.load(model, range_coder="builtin")
    means = [np.mean([savings(codec, x, q, efforts) for x in crops], axis=0) for q in QUALITIES]
    print("| Effort | " + " | ".join(f"Quality {quality}" for quality in QUALITIES) + " |")
    for effort, row in zip(efforts, np.transpose(means), strict=True):
        print(f"| {effort} | " + " | ".join(f"{mean:.1%}" for mean in row) + " |")
