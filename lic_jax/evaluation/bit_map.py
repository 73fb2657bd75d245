"""A figure of where the bits of a .lic file went."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from lic_jax import files
from lic_jax.bitstream.container import TILES
from lic_jax.codec.codec import Pipeline
from lic_jax.entropy import tally
from lic_jax.entropy.range_coded import RangeCoded
from lic_jax.evaluation import outputs, plots
from lic_jax.pyramid.integer.coder import PyramidCoder


def _maps(pipeline: Pipeline, data: bytes, rgb: np.ndarray) -> dict[str, np.ndarray]:
    file, module, maps = pipeline.open(data), pipeline.model.module, {}
    if isinstance(pipeline.payload, PyramidCoder):
        *levels, coarsest, low = pipeline.payload.bits_by_level(pipeline.content(file))
        bits = coarsest + low
        for finer in reversed(levels):  # A position's bits are shared by the four below it.
            bits = finer + np.kron(bits, np.full((2, 2), 0.25))[: len(finer), : finer.shape[1]]
        return {"Bits per pixel": bits / 4}
    if isinstance(pipeline.payload, RangeCoded):
        shapes = module.latent_shapes((file.height, file.width))
        bits = tally.bits_by_position(
            pipeline.payload.coder.at(file.setting), file.payloads, *shapes
        )
        maps["Bits per pixel"] = bits / min(module.latent_layout)[0] ** 2
    elif (residual := pipeline.content(file).residual) is not None:
        # Classical codecs do not say where their bits go; what they add is the nearest thing.
        maps["Residual layer (mean size, in levels)"] = np.abs(residual).mean(axis=-1)
    # The importance map is not in the file, so it is found again from the decoded picture.
    features = pipeline.transforms.analyze(rgb, TILES[file.tile], module.rate(file.setting))
    weights = module.importance(features)
    if weights is not None:
        maps["Importance (of the decoded picture)"] = np.abs(weights[0]).mean(axis=-1)
    return maps


def plot(pipeline: Pipeline, data: bytes, streams: dict[str, int], path: files.PathLike) -> None:
    outputs.check([path], plots.SUFFIXES)
    rgb = pipeline.decode(data).rgb
    maps, (height, width) = _maps(pipeline, data, rgb), rgb.shape[:2]
    with plots.canvas(10, 1 + 8 * min(max(height / width, 0.4), 1.2)) as figure:
        picture, *others, split = figure.subplots(2, 2).flat
        picture.imshow(
            rgb[:: 1 + height // 2048, :: 1 + width // 2048], extent=(0, width, height, 0)
        )
        picture.set_title(f"{pipeline.model.method}: {8 * len(data) / (height * width):.4f} bpp")
        for axes, (title, values) in zip(others, maps.items(), strict=False):
            cell = (
                1
                if values.shape == (height, width)
                else min(pipeline.model.module.latent_layout)[0]
            )
            extent = 0, values.shape[1] * cell, len(values) * cell, 0
            figure.colorbar(axes.imshow(values, cmap="magma", extent=extent), shrink=0.8)
            axes.set(title=title, xlim=(0, width), ylim=(height, 0))
        for axes in (picture, *others):
            axes.set_axis_off()
        bars = split.barh(list(streams), list(streams.values()), color="#0072B2", height=0.6)
        split.bar_label(bars, [f" {size:,} ({size / len(data):.1%})" for size in streams.values()])
        split.set(title="Bytes in each stream", xlim=(0, 1.35 * max(streams.values())))
        split.invert_yaxis()
        files.write_bytes(path, plots.save(figure, Path(path).suffix.lower()))
