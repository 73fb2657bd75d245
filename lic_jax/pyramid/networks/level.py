"""What a decoder does at each level, from the coarsest to the finest."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import flax.linen as nn
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from lic_jax.entropy.payload import Size
from lic_jax.nn.blocks import Block, join
from lic_jax.nn.conv import Conv, Style, Styled
from lic_jax.nn.resample import depth_to_space, space_to_depth
from lic_jax.pyramid import design
from lic_jax.pyramid.design import Coarser
from lic_jax.pyramid.networks import planes, wavelet
from lic_jax.pyramid.networks.context import Context, DeadZoneLogistic, Quantized


def _saturated(x: Array) -> Array:
    """As in files. Passed from level to level, the trunk could otherwise grow without bound."""
    return x.clip(-128, 128)


class TrunkBlock(Block):
    """A residual block on [B, H, W, C]: a 3x3 convolution, a ReLU, and a 1x1 convolution."""

    def forward(self, x: Array, style: Style) -> Array:
        inner = _saturated(nn.relu(Conv(3, x.shape[-1], name="inner")(x)))
        return _saturated(x + Conv(1, x.shape[-1], style=Style(gain=0.1), name="outer")(inner))


def _by_cell(x: Array, factor: int, cells: Size) -> Array:
    """Space to depth, after padding x to so many cells."""
    rows, columns = factor * cells[0] - x.shape[1], factor * cells[1] - x.shape[2]
    return space_to_depth(jnp.pad(x, ((0, 0), (0, rows), (0, columns), (0, 0))), factor)


def _upsampled(x: Array, size: Size) -> Array:
    return depth_to_space(x)[:, : size[0], : size[1]]


@dataclasses.dataclass(frozen=True)
class LevelShape:
    """The widths and depths of a level's networks, and how far apart its points lie."""

    trunk: int  # Channels.
    before: int  # Blocks of the trunk before the level's points are known...
    after: int  # ...and after.
    context: int  # The `width` and `head_width` of its `Context`.
    head: int
    spacing: float  # A point stands for so many times its value.


class Level(Styled):
    """Predicts one level's points from the coarser levels, and then makes the next low band."""

    shape: LevelShape
    finest: bool
    correlations: bool

    @nn.compact
    def __call__(
        self, coarser: Coarser[Array], quantized: Quantized, size: Size
    ) -> tuple[DeadZoneLogistic, Coarser[Array]]:
        """The distribution of `quantized`, and the next low band, which has this size."""
        shape, dtype = self.shape, coarser.trunk.dtype
        positions = design.halved(size)
        cells = design.halved(positions)
        features = quantized.features().astype(dtype)

        # Before the points are known, the trunk gathers what the coarser levels say about them.
        trunk = _upsampled(_saturated(Conv(1, 4 * shape.trunk, name="up")(coarser.trunk)), cells)
        trunk = _saturated(trunk + Conv(1, shape.trunk, name="parent")(coarser.features))
        for index in range(shape.before):
            trunk = TrunkBlock(style=self.style, name=f"before{index}")(trunk)
        prior_channels = 4 * (shape.context + design.BANDS)
        prior = Conv(1, prior_channels, style=Style(gain=0.1), name=design.PRIOR_LAYER)(trunk)
        distribution = Context(shape.context, shape.head, self.correlations, name="context")(
            quantized,
            features,
            coarser.low - wavelet.blur(coarser.low),
            _upsampled(prior, positions),
        )

        # Then it takes in the points and their plain synthesis...
        detail = quantized.value * shape.spacing
        plain = wavelet.merge(coarser.low, detail, size)
        high_pass = plain - wavelet.blur(plain)
        if self.finest:
            companded = high_pass / (1 + jnp.abs(high_pass) / design.SOFT_LIMIT)
        else:
            companded = planes.signed(high_pass)
        samples = planes.from_planes(companded).astype(dtype)
        decoded = join(_by_cell(features, 2, cells), _by_cell(samples, 4, cells))
        trunk = _saturated(trunk + Conv(1, shape.trunk, name=design.UPDATE_LAYER)(decoded))
        for index in range(shape.after):
            trunk = TrunkBlock(style=self.style, name=f"after{index}")(trunk)

        # ...and corrects the low band and the points for the real one.
        out = Conv(1, 4 * (3 + design.BANDS), style=Style(gain=0.001), name="correction")(trunk)
        change = planes.to_planes(_upsampled(out, positions)) / 8
        low = wavelet.merge(coarser.low + change[:3], detail + change[3:], size)
        return distribution, Coarser(low, trunk, features)


def descend(
    levels: Sequence[Level],
    channels: int,
    low: Array,
    quantized: Sequence[Quantized],
    dtype: DTypeLike,
) -> tuple[Array, list[DeadZoneLogistic]]:
    """Decodes a low band and each level's points, which are given from the finest.

    Returns the images [B, H, W, 3], and each level's distribution. `levels` are the three sets of
    networks, and `channels` those of the coarsest trunk.
    """
    _, batch, height, width = low.shape
    cells = design.halved((height, width))
    coarser = Coarser(
        low,
        jnp.zeros((batch, *design.halved(cells), channels), dtype),
        jnp.zeros((batch, *cells, design.FEATURES), dtype),
    )
    sizes = [(points.value.shape[2], points.value.shape[3]) for points in quantized]
    sizes.insert(0, (2 * sizes[0][0], 2 * sizes[0][1]))
    distributions: list[DeadZoneLogistic] = []
    for index in reversed(range(len(quantized))):
        level = levels[design.weight_set(index)]
        distribution, coarser = level(coarser, quantized[index], sizes[index])
        distributions.insert(0, distribution)
    return wavelet.to_images(coarser.low), distributions
