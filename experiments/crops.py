"""Draws crops of pictures at equal file size: the original, AVIF, and both of our tunings.

python experiments/crops.py OUTPUT.png                    The README's, of scikit-image's samples.
python experiments/crops.py OUTPUT.png PICTURE:BPP:X:Y ...    X and Y are a crop's left and top.
"""

import sys

import numpy as np
from PIL import Image, ImageDraw, ImageFont

import lic_jax
from lic_jax.evaluation import classical
from lic_jax.pictures import images
from lic_jax.workflows import demo

SIDE, ZOOM, CAPTION, GAP = 128, 2, 24, 4


def avif_near(pixels: np.ndarray, bpp: float) -> bytes:
    """The smallest AVIF of at least this rate."""
    codec = classical.get("avif", "look")
    for quality in range(2, 101, 2):
        data = codec.encode(pixels, **codec.settings(quality))
        if 8 * len(data) >= bpp * pixels[..., 0].size:
            break
    return data


def versions(pixels: np.ndarray, bpp: float) -> dict[str, np.ndarray]:
    """The pictures of one row, by their captions."""
    codec, avif = lic_jax.load(), avif_near(pixels, bpp)
    decoded = classical.get("avif").decode(avif, *pixels.shape[:2])
    found = {"Original": pixels, f"AVIF, tune=iq: {len(avif):,} bytes": decoded}
    for tune in "look", "psnr":
        data = codec.compress(pixels, target_bytes=len(avif), tune=tune)
        found[f"Ours, tune={tune}: {len(data):,} bytes"] = codec.decompress(data)
    return found


def sheet(rows: list[str]) -> Image.Image:
    """A row for each PICTURE:BPP:X:Y."""
    side = SIDE * ZOOM
    image = Image.new("RGB", (4 * (side + GAP) - GAP, len(rows) * (side + CAPTION)), "white")
    for number, row in enumerate(rows):
        path, bpp, x, y = row.rsplit(":", 3)
        for column, (caption, pixels) in enumerate(
            versions(images.read(path).rgb, float(bpp)).items()
        ):
            crop = pixels[int(y) :, int(x) :][:SIDE, :SIDE].repeat(ZOOM, 0).repeat(ZOOM, 1)
            left, top = column * (side + GAP), number * (side + CAPTION)
            ImageDraw.Draw(image).text(
                (left, top + 4), caption, "black", ImageFont.load_default(14)
            )
            image.paste(Image.fromarray(crop), (left, top + CAPTION))
    return image


if __name__ == "__main__":
    output, *given = sys.argv[1:]
    samples = "astronaut.png:0.3:160:56", "coffee.png:0.3:300:200"
    sheet(given or [f"{demo.sample('')}/{row}" for row in samples]).save(output, optimize=True)
