"""What a decoder does at one level. Its trunk works on cells of 2x2 positions."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from lic_jax.entropy.payload import Size
from lic_jax.nn.blocks import Block, join
from lic_jax.nn.conv import Conv, Style, Styled
from lic_jax.nn.resample import depth_to_space, space_to_depth
from lic_jax.pyramid import design
from lic_jax.pyramid.networks import planes, wavelet
from lic_jax.pyramid.networks.context import Context, Known, Logistic


class Coarser(NamedTuple):
    """What a level hands to the next finer one."""

    low: Array  # Planes.
    state: Array  # The trunk.
    features: Array


def _saturated(x: Array) -> Array:
    """As in files. Passed from level to level, the trunk could otherwise grow without bound."""
    return x.clip(-128, 128)


class Step(Block):
    def forward(self, x: Array, style: Style) -> Array:
        inner = _saturated(nn.relu(Conv(3, x.shape[-1], name="inner")(x)))
        return _saturated(x + Conv(1, x.shape[-1], style=Style(gain=0.1), name="outer")(inner))


def _cells(x: Array, factor: int, size: Size) -> Array:
    rows, columns = (factor * cells - side for cells, side in zip(size, x.shape[1:], strict=False))
    return space_to_depth(jnp.pad(x, ((0, 0), (0, rows), (0, columns), (0, 0))), factor)


def _spread(x: Array, size: Size) -> Array:
    return depth_to_space(x)[:, : size[0], : size[1]]


@dataclasses.dataclass(frozen=True)
class Shape:
    trunk: int  # Channels.
    before: int  # Steps of the trunk before the level's coefficients are known...
    after: int  # ...and after.
    context: int
    head: int


class Level(Styled):
    shape: Shape
    finest: bool

    @nn.compact
    def __call__(self, coarser: Coarser, known: Known, size: Size) -> tuple[Logistic, Coarser]:
        """The distribution of `known`, and the next low band, which has this size."""
        shape, dtype, quiet = self.shape, coarser.state.dtype, Style(gain=0.001)
        positions = design.halved(size)
        cells, features = design.halved(positions), known.features().astype(dtype)

        trunk = _spread(_saturated(Conv(1, 4 * shape.trunk, name="up")(coarser.state)), cells)
        trunk = _saturated(trunk + Conv(1, shape.trunk, name="parent")(coarser.features))
        for index in range(shape.before):
            trunk = Step(style=self.style, name=f"before{index}")(trunk)
        told = Conv(1, 4 * (shape.context + design.BANDS), style=Style(gain=0.1), name="tell")(
            trunk
        )
        distribution = Context(shape.context, shape.head, name="context")(
            known, features, coarser.low - wavelet.blur(coarser.low), _spread(told, positions)
        )

        plain = wavelet.merge(coarser.low, known.value, size)
        sharp = plain - wavelet.blur(plain)
        limited = sharp / (1 + jnp.abs(sharp) / design.SOFT_LIMIT)
        sharp = planes.from_planes(limited if self.finest else planes.signed(sharp)).astype(dtype)
        news = join(_cells(features, 2, cells), _cells(sharp, 4, cells))
        trunk = _saturated(trunk + Conv(1, shape.trunk, name="news")(news))
        for index in range(shape.after):
            trunk = Step(style=self.style, name=f"after{index}")(trunk)
        out = Conv(1, 4 * (3 + design.BANDS), style=quiet, name="correction")(trunk)
        change = planes.to_planes(_spread(out, positions)) / 8
        low = wavelet.merge(coarser.low + change[:3], known.value + change[3:], size)
        return distribution, Coarser(low, trunk, features)
