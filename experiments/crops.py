"""Draws crops of pictures at equal file size: the original, AVIF, and both of our tunings.

python experiments/crops.py OUTPUT.png                    The README's, of scikit-image's samples.
python experiments/crops.py OUTPUT.png PICTURE:BPP:X:Y ...    X and Y are a crop's left and top.
"""

import sys

import numpy as np
from PIL import Image

import lic_jax
from lic_jax.evaluation import classical
from lic_jax.pictures import images
from lic_jax.workflows import demo

SIDE, ZOOM = 128, 2


def versions(pixels: np.ndarray, bpp: float) -> dict[str, np.ndarray]:
    """The pictures of one row, by their captions."""
    codec = lic_jax.load()
    avif = classical.at_least(classical.get("avif", "look"), pixels, bpp * pixels[..., 0].size / 8)
    decoded = classical.get("avif").decode(avif, *pixels.shape[:2])
    found = {"Original": pixels, f"AVIF, tune=iq: {len(avif):,} bytes": decoded}
    for tune in "look", "psnr":
        data = codec.compress(pixels, target_bytes=len(avif), tune=tune)
        found[f"Ours, tune={tune}: {len(data):,} bytes"] = codec.decompress(data)
    return found


def row(request: str) -> np.ndarray:
    """The captioned crops of one PICTURE:BPP:X:Y."""
    path, bpp, x, y = request.rsplit(":", 3)
    crops = {
        caption: pixels[int(y) :, int(x) :][:SIDE, :SIDE].repeat(ZOOM, 0).repeat(ZOOM, 1)
        for caption, pixels in versions(images.read(path).rgb, float(bpp)).items()
    }
    return demo.side_by_side(crops).pixels


if __name__ == "__main__":
    output, *given = sys.argv[1:]
    samples = "astronaut.png:0.3:160:56", "coffee.png:0.3:300:200"
    requests = given or [f"{demo.sample('')}/{sample}" for sample in samples]
    Image.fromarray(np.vstack([row(request) for request in requests])).save(output, optimize=True)
