"""A figure of where the bits of a .lic file went."""

from __future__ import annotations

from pathlib import Path

from lic_jax import files
from lic_jax.codec.codec import Codec
from lic_jax.evaluation import outputs, plots

_LONGEST_SIDE = 2048  # Of the picture as it is drawn, in pixels.


def plot(codec: Codec, data: bytes, streams: dict[str, int], path: files.PathLike) -> None:
    """Draws the picture, the coder's maps, and the bytes of each of `streams`."""
    outputs.check([path], plots.SUFFIXES)
    rgb = codec.decode(data).rgb
    maps = codec.read_streams(data).maps(rgb)
    height, width = rgb.shape[:2]
    shape = min(max(height / width, 0.4), 1.2)
    with plots.canvas(10, 1 + 8 * shape) as figure:
        picture, *others, split = figure.subplots(2, 2).flat
        thinned = rgb[:: 1 + height // _LONGEST_SIDE, :: 1 + width // _LONGEST_SIDE]
        picture.imshow(thinned, extent=(0, width, height, 0))
        picture.set_title(f"{codec.exported.method}: {8 * len(data) / (height * width):.4f} bpp")
        for axes, (title, values, cell) in zip(others, maps, strict=False):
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
