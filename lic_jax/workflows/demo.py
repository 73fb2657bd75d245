"""The whole job in a few minutes, on photographs that come with scikit-image."""

from __future__ import annotations

import importlib.resources
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

import lic_jax
from lic_jax import files, metrics
from lic_jax.errors import require
from lic_jax.evaluation import classical
from lic_jax.pictures import images
from lic_jax.training import export, launch, outputs, plan
from lic_jax.training.request import RunRequest

TRAINING = ("astronaut.png", "coffee.png", "rocket.jpg", "motorcycle_left.png")
HELD_OUT = "chelsea.png"
_STEPS = 500
_QUALITY = 25
_CAPTION = 30  # Its height, in pixels.
_GAP = 4


def sample(name: str) -> Path:
    """The file of one of scikit-image's photographs."""
    package = require("skimage", "demo", "the demo")
    return Path(str(importlib.resources.files(package) / "data" / name))


def side_by_side(panels: dict[str, np.ndarray]) -> images.Picture:
    """Pictures of one size in a row, each under its caption."""
    height, width = next(iter(panels.values())).shape[:2]
    sheet = Image.new("RGB", ((width + _GAP) * len(panels) - _GAP, height + _CAPTION), "white")
    draw, font = ImageDraw.Draw(sheet), ImageFont.load_default(16)
    for index, (caption, pixels) in enumerate(panels.items()):
        left = index * (width + _GAP)
        sheet.paste(Image.fromarray(pixels), (left, _CAPTION))
        draw.text((left + _GAP, 5), caption, "black", font)
    return images.Picture(np.asarray(sheet))


def _show(model: Path | None, stem: Path) -> Iterator[str]:
    """Sends the held-out photograph through a real file, beside a JPEG that is no smaller."""
    original = images.read(sample(HELD_OUT)).rgb
    codec = lic_jax.load(model)
    file, picture = stem.with_suffix(".lic"), stem.with_suffix(".png")
    files.write_bytes(file, codec.compress(original, quality=_QUALITY))
    data = files.retried(files.read_bytes)(file)
    jpeg = classical.at_least(classical.get("jpeg"), original, len(data), optimize=True)
    panels = {"Original": original}
    for name, size, decoded in (
        ("lic_jax", len(data), codec.decompress(data)),
        ("JPEG", len(jpeg), classical.get("jpeg").decode(jpeg, *original.shape[:2])),
    ):
        bpp, psnr = 24 * size / original.size, metrics.psnr(original, decoded)
        caption = f"{name}: {size} bytes, {bpp:.3f} bpp, PSNR {psnr:.2f} dB"
        panels[caption] = decoded
        yield caption
    images.write(picture, side_by_side(panels))
    yield f"Wrote {file} and {picture}"


def run(workdir: files.PathLike, steps: int | None = None) -> Iterator[str]:
    """Shows the shipped model, then trains and shows a new one. Yields the lines to print."""
    root = files.locate(workdir)
    # A second phase would take longer to compile than it trains.
    settings = {"crop_size": 128, "color_jitter": 0.5, "phase2_start": 0}
    job = plan.single_job(RunRequest("compact", "small", settings=settings), root / "run")
    model = root / "model.safetensors"
    outputs.check(model, outputs.MODEL, job.workdir.checkpoints)
    for name, after in ("shipped", None), ("trained", model):
        outputs.check(root / f"{name}.lic", rb"LIC[\x01-\x08]", after)
        outputs.check(root / f"{name}.png", outputs.PNG, root / f"{name}.lic")

    yield "The shipped model, on a photograph that it did not train on:"
    yield from _show(None, root / "shipped")
    yield f"Now a new model, trained from nothing on {len(TRAINING)} other photographs:"
    options = plan.LaunchOptions(steps=steps or _STEPS, checkpoint_every=250, cache_mb=64)
    launch.train(plan.make([job], [str(sample(name)) for name in TRAINING], options))
    yield from _show(export.export_run(job.workdir, model), root / "trained")
