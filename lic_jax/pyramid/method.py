"""Our second variable-rate method: a wavelet pyramid that networks steer, code and correct.

Training runs the float networks of `networks/`. Files are made and read by their integer twins
in `integer/`.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Annotated

import flax.linen as nn
import jax
import jax.numpy as jnp
from flax.traverse_util import flatten_dict
from jax import Array

from lic_jax.bitstream.model_format import Params, Tables
from lic_jax.entropy.payload import Latents, Size
from lic_jax.errors import LicError
from lic_jax.methods import all_rates, recipe
from lic_jax.methods.base import Method, Output, Preset, Simulation
from lic_jax.methods.experiment import param_shapes
from lic_jax.methods.fields import Between, Fraction, Settings, Width
from lic_jax.nn.quantizers import with_identity_gradient
from lic_jax.pyramid import design, paths
from lic_jax.pyramid.integer import tables
from lic_jax.pyramid.networks import guide, trellis, wavelet, weighting
from lic_jax.pyramid.networks.context import (
    DeadZoneLogistic,
    Quantized,
    low_band_bits,
    without_skipped,
)
from lic_jax.pyramid.networks.level import Level, LevelShape, descend
from lic_jax.runtime.coder import Macs

Depth = Annotated[int, Between(0, 12)]
Spacing = Annotated[float, Between(0.85, 2)]  # Any less, and a point might not fit 16 bits.
_AFTER_CODING = (design.UPDATE_LAYER, "after", "correction")  # They follow a level's points.
_PER_SET = ("trunk", "before", "after", "context", "head", "guide", "spacing")


@dataclasses.dataclass(frozen=True)
class PyramidConfig(Settings):
    """Each tuple is for the finest level, the next one, and all others. See `LevelShape`."""

    coding_only = ("skips",)
    training_only = ("look_share",)

    trunk: tuple[Width, ...] = (64, 96, 96)
    before: tuple[Depth, ...] = (0, 1, 1)
    after: tuple[Depth, ...] = (4, 3, 2)
    context: tuple[Width, ...] = (39, 87, 87)  # With nine linear channels, whole vectors.
    head: tuple[Width, ...] = (16, 32, 32)
    guide: tuple[Width, ...] = (32, 64, 64)
    deep_guide: bool = True  # Whether the guides have a second 3x3 convolution.
    correlations: bool = True  # Whether the contexts read products of neighbours.
    spacing: tuple[Spacing, ...] = (1.09, 1.0, 0.88)
    states: paths.States = 128  # Of the trellis. Weights trained with one also serve the other.
    skips: bool = True  # Whether a file may leave out a strip's colour that has only zeros.
    # Of the training examples that are weighted as by `--tune=look`. Above 0, that is the default.
    look_share: Fraction = 0.0

    def check(self) -> None:
        for name in _PER_SET:
            if len(getattr(self, name)) != 3:
                raise LicError(f"{name} needs three numbers: for two fine levels, and all others")
        if any(channels % 16 for channels in self.trunk):
            raise LicError("each number of trunk must be a multiple of 16")


def _latents(*bands: Array) -> Latents:
    return tuple(jnp.moveaxis(band, 0, -1) for band in bands)


def _planes(latents: Latents) -> list[Array]:
    return [jnp.moveaxis(latent, -1, 0).astype(jnp.float32) for latent in latents]


class Pyramid(all_rates.ByContrast, Method):
    """Its latents are each level's details, from the finest, and then the low band.

    Its rates leave out the low band, of which nothing is learned: 48 values for most pictures.
    """

    config: PyramidConfig

    Config = PyramidConfig
    multiple = 2

    @classmethod
    def preset(cls, size: str, distortion: str, lmbda: float) -> Preset:
        shared = recipe.SMALL | all_rates.AUGMENTATION | {"prior_rate": 1}
        if size == "paper":
            return {
                **shared,
                "trunk": (128, 192, 192),
                "before": (2, 2, 2),
                "after": (8, 6, 4),
                "context": (119, 183, 183),
                "head": (48, 64, 64),
                "guide": (96, 128, 128),
                "batch_size": 32,
                "crop_size": 256,
                "learning_rate": 6e-4,
                "schedule_steps": 300_000,
                "warmup_steps": 1000,
                "decay_start": 100_000,
            }
        if size == "small":
            return {**shared, "learning_rate": 2.5e-3, "decay_start": 600}
        return {
            **recipe.TINY,
            "trunk": (16, 16, 16),
            "before": (0, 0, 1),
            "after": (1, 0, 0),
            "context": (6, 6, 6),
            "head": (6, 6, 6),
            "guide": (6, 6, 6),
            # Four levels: with three, the coarsest weights would never see a coarser level.
            "crop_size": 48,
            "learning_rate": 5e-3,
        }

    @nn.nowrap
    def tables(self, params: Params) -> Tables:
        return tables.make()

    def setup(self) -> None:
        c = self.config
        shapes = map(LevelShape, c.trunk, c.before, c.after, c.context, c.head, c.spacing)
        self.levels = [
            Level(shape, not i, c.correlations, style=self.style) for i, shape in enumerate(shapes)
        ]
        self.trellis = paths.TRELLISES[c.states]
        self.guides = [guide.Guide(width, c.deep_guide, self.dtype) for width in c.guide]

    def descend(self, low: Array, known: list[Quantized]) -> tuple[Array, list[DeadZoneLogistic]]:
        """From the low band through all levels: the images, and each level's distributions."""
        return descend(self.levels, self.config.trunk[-1], low, known, self.dtype)

    def _bits_in_file(self, distribution: DeadZoneLogistic, points: Array, odd: Array) -> Array:
        bits = distribution.bits(points, odd)
        return without_skipped(bits, points) if self.config.skips else bits

    def decoded(self, y_hat: Latents) -> tuple[Array, list[Array]]:
        """The images of a file's latents, and the planes of bits of each level."""
        *points, low = _planes(y_hat)
        x_hat, distributions = self.descend(low, list(map(Quantized.of, points)))
        bits = [
            self._bits_in_file(distribution, level, trellis.odd_states(self.trellis, level))
            for distribution, level in zip(distributions, points, strict=True)
        ]
        return x_hat, bits

    def _transform(self, x: Array) -> tuple[list[Array], Array]:
        """Each level's details, in the units of its points, and the low band."""
        details, low = wavelet.transform(x)
        spacing = self.config.spacing
        return [d / spacing[design.weight_set(level)] for level, d in enumerate(details)], low

    def _candidates(self, details: list[Array]) -> list[trellis.Candidates]:
        family, options = [None, *details, None], []
        for level, detail in enumerate(details):
            prices = self.guides[design.weight_set(level)](detail, family[level + 2], family[level])
            options.append(trellis.candidates(detail, prices))
        return options

    def simulate(self, x: Array, keys: Array | None, setting: Array, size: Size) -> Simulation:
        """Its quantizer has no random form, so the keys change nothing."""
        details, low = self._transform(x)
        points, states = [], []
        for detail, options in zip(
            details, self._candidates(jax.lax.stop_gradient(details)), strict=True
        ):
            chosen, odd = trellis.search(self.trellis, options)
            points.append(with_identity_gradient(detail + guide.soft_choice(options), chosen))
            states.append(odd)
        low = with_identity_gradient(low, 2 * jnp.round(low / 2))
        x_hat, distributions = self.descend(low, list(map(Quantized.of, points)))
        bits = list(map(self._bits_in_file, distributions, points, states))
        names = [*(f"level_{index}" for index in range(len(points))), "low"]
        return Simulation(
            x_hat,
            dict(zip(names, _latents(*points, low), strict=True)),
            dict(zip(names, _latents(*bits, low_band_bits(low)), strict=True)),
        )

    def coded(self, x: Array, learning: bool) -> tuple[Output, Array]:
        """Codes images, and gives the bpp of each. If `learning`, gradients reach the guides."""
        details, low = self._transform(x)
        options = self._candidates(details)
        chosen = [trellis.search(self.trellis, candidates) for candidates in options]
        known = [Quantized.of(points) for points, _ in chosen]
        rounded = 2 * jnp.round(low / 2)
        x_hat, distributions = self.descend(
            rounded, list(map(guide.with_cost_gradient, known, options)) if learning else known
        )
        bits = jnp.zeros(len(x))
        for (points, odd), candidates, distribution in zip(
            chosen, options, distributions, strict=True
        ):
            if learning:  # With no skips, since a crop's strips are far shorter than a picture's.
                bits += distribution.bits(points, odd).sum((0, 2, 3))
                bits += guide.cost_fitting_term(points, candidates, distribution)
            else:
                bits += self._bits_in_file(distribution, points, odd).sum((0, 2, 3))
        bpp, y_hat = bits / math.prod(x.shape[1:3]), _latents(*(k.value for k in known), rounded)
        return Output(x_hat, _latents(*details, low), y_hat, bpp.mean()), bpp

    def __call__(self, x: Array, keys: Array | None = None) -> Output:
        return self.coded(x, learning=keys is not None)[0]

    def loss(
        self, x: Array, keys: Array | None, lmbda: Array, clock: Array, phase: int
    ) -> tuple[Array, Output]:
        if keys is not None and self.config.look_share:
            x = weighting.at_random(x, keys, self.config.look_share)
        return all_rates.loss(x, keys, lambda x: self.coded(x, learning=keys is not None))


def macs(module: Method) -> Macs:
    """Counts the arithmetic from the weights' shapes, and from how often each layer runs."""
    encode = decode = 0.0
    for (network, layer, *_, name), weights in flatten_dict(param_shapes(module)).items():
        if name != "kernel":
            continue
        kind, weight_set = network.split("_")
        positions = (1 / 4, 1 / 16, 1 / 48)[int(weight_set)]  # Per pixel.
        if kind == "levels" and layer != "context":  # The trunk runs on cells of 2x2 positions.
            positions /= 16 if layer == "up" else 4
        only_for_pixels = network == "levels_0" and layer.startswith(_AFTER_CODING)
        if not only_for_pixels:
            encode += weights.size * positions
        if kind == "levels":
            decode += weights.size * positions
    return Macs(encode, decode)
