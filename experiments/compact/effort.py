"""The share of bytes that `--effort` saves at equal PSNR, on centre crops of photographs.

python experiments/compact/effort.py FOLDER COUNT EFFORT ...
"""

import sys

import numpy as np

import lic_jax
from lic_jax import metrics
from lic_jax.cli import process
from lic_jax.codec.codec import Codec
from lic_jax.training import validation
from lic_jax.training.pool import Pool

QUALITIES = (20, 50, 70)


def saving(codec: Codec, pixels: np.ndarray, quality: int, effort: int) -> float:
    def point(**options: int) -> tuple[float, float]:
        data = codec.compress(pixels, **options)
        return metrics.psnr(pixels, codec.decompress(data)), np.log(len(data))

    plain = [point(quality=quality + offset) for offset in (-6, -3, 0, 3, 6, 9)]
    psnr, log_size = point(quality=quality, effort=effort)
    return 1 - np.exp(log_size - np.polyval(np.polyfit(*zip(*plain, strict=True), 2), psnr))


if __name__ == "__main__":
    process.reuse_freed_memory()
    folder, count, *efforts = sys.argv[1:]
    crops = validation.centre_crops(Pool([folder]), 256)[: int(count)]
    codec = lic_jax.load(range_coder="builtin")
    print("| Effort | " + " | ".join(f"Quality {quality}" for quality in QUALITIES) + " |")
    for effort in map(int, efforts):
        means = (np.mean([saving(codec, x, q, effort) for x in crops]) for q in QUALITIES)
        print(f"| {effort} | " + " | ".join(f"{mean:.1%}" for mean in means) + " |", flush=True)
