"""What `--effort` does for `pyramid`: it finds the prices that the guide only estimates.

Each round differentiates the picture's loss at the current points. That gives every candidate a
cost, in its own bits, those of the coefficients that it is context for, and the final error. The
trellis then searches again, under a running mean of those costs: each holds only while the other
points stay, so taking them at once makes the search swing. From round to round, a move costs more,
so that the last costs are found where the points end up.
"""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from lic_jax.bitstream.model_format import Params
from lic_jax.entropy import contrast
from lic_jax.entropy.payload import Latent
from lic_jax.methods.base import Method
from lic_jax.progress import Progress
from lic_jax.pyramid import design
from lic_jax.pyramid.integer import analysis, slices, viterbi, wavelet
from lic_jax.pyramid.integer.coder import Header, IntegerCoder, as_latents
from lic_jax.pyramid.networks import guide, planes, trellis
from lic_jax.pyramid.networks.context import DeadZoneLogistic, Quantized
from lic_jax.runtime import tiles
from lic_jax.runtime.programs import Programs

ROUNDS_PER_EFFORT = 5
_LEVELS = 5  # Coarser levels keep their points, so that tiles can serve.
_TILE, _HALO = (288, 288), 16  # One shape for all pictures: each takes half a minute to compile.
_TILES_AT_ONCE = 4  # XLA makes poor use of several cores on one.
# These two are for the first round and the last.
_SHARES = (0.55, 0.15)  # Of the new costs in the running mean.
_CURVATURES = (0.8, 1.15)  # Of the error around a point, as a multiple of the plain square.
_DEAREST = 1000  # Bits. It keeps costs within float16, which saves memory.


class _Level(NamedTuple):
    """Each is [1, h, w, n x BANDS], on a picture that is padded to whole positions of all."""

    values: Latent
    prices: Latent  # The guide's outputs, as activations.
    changes: Latent  # To the costs of the guide's candidates.
    choices: Latent  # 2 x point + (its state is odd).


def _stacked(x: Array) -> Array:
    return planes.to_planes(x.astype(jnp.float32)).reshape(-1, design.BANDS, *x.shape[:3])


def _flat(x: Array, dtype: DTypeLike) -> Array:
    return planes.from_planes(*x).astype(dtype)


def _holding_last_correction(
    call: Callable[..., Array], args: tuple, kwargs: dict, context: nn.module.InterceptorContext
) -> Array:
    """Leaves the finest trunk out of the gradient, which it makes slower but hardly better."""
    out = call(*args, **kwargs)
    return jax.lax.stop_gradient(out) if context.module.path == ("levels_0", "correction") else out


def _round(
    module: Method,
    params: Params,
    parts: list[tuple[Array, ...]],
    low: Array,
    slope: Array,
    share: Array,
    curvature: Array,
) -> list[tuple[Array, Array, Array]]:
    """Each level's new changes, and its branches' costs and choices."""
    levels = [_Level(*part) for part in parts]  # A stored program takes only plain tuples.
    known = [Quantized.of(_stacked(level.choices >> 1)[0]) for level in levels]
    odd = [_stacked(level.choices & 1)[0] > 0 for level in levels]

    def loss(forms: list[Quantized]) -> tuple[Array, list[DeadZoneLogistic]]:
        with nn.intercept_methods(_holding_last_correction):
            bound = module.bind({"params": params})
            x_hat, distributions = bound.descend(planes.to_planes(low), forms)
        rates = (
            d.bits(k.value, o).sum() for d, k, o in zip(distributions, known, odd, strict=True)
        )
        return sum(rates, (slope * x_hat).sum()), distributions

    found = []
    for level, now, slopes, distribution in zip(
        levels, known, *jax.grad(loss, has_aux=True)(known), strict=True
    ):
        prices = guide.as_prices(_stacked(level.prices) / design.UNIT)
        points, guessed = trellis.candidates(_stacked(level.values)[0], prices)
        truth = distribution.bits(points, trellis.ODD > 0)
        truth += curvature * design.BITS_PER_SQUARE * (points - now.value) ** 2
        for steepness, then, before in zip(slopes, Quantized.of(points), now, strict=True):
            truth += steepness * (then - before)
        miss = jnp.nan_to_num(truth - (guessed - guessed.min(0))).clip(-_DEAREST, _DEAREST)
        changes = (1 - share) * _stacked(level.changes) + share * miss
        costs, options = trellis.branches(trellis.Candidates(points, guessed + changes))
        choices = 2 * options + jnp.array([0, 0, 1, 1]).reshape(4, 1, 1, 1, 1)
        costs = jnp.minimum(costs - costs.min(0), _DEAREST)
        found.append(
            (_flat(changes, jnp.float16), _flat(costs, jnp.float16), _flat(choices, jnp.int16))
        )
    return found


class _Search:
    """The points of one picture, as the rounds move them."""

    def __init__(self, programs: Programs, coder: IntegerCoder, rgb: np.ndarray, header: Header):
        self._programs, self._coder, self._rgb, self._header = programs, coder, rgb, header
        self._size = tiles.round_up(rgb.shape[:2], 1 << _LEVELS)
        values = coder.values(rgb, header.setting, header.steps)
        count = min(_LEVELS, len(values) - 1)
        prices = [
            np.empty((design.PRICES * design.BANDS, *v.shape[1:]), "i2") for v in values[:count]
        ]
        self.bands = list(analysis.quantize(coder.guides, values, prices))[::-1]
        low = self.bands[-1].astype(np.float32)
        for index in reversed(range(count, len(values) - 1)):
            detail = self.bands[index] * coder.spacing(index)
            low = wavelet.merge(low, detail, values[index - 1].shape[1:])
        self._low, self._levels = self._padded(low, count - 1, "edge"), []
        for index, points in enumerate(self.bands[:count]):
            changes = np.zeros((len(trellis.ODD) * design.BANDS, *points.shape[1:]), np.float16)
            choices = 2 * points + viterbi.odd_states(coder.trellis, points)
            parts = values[index], prices[index], changes, choices
            self._levels.append(_Level(*(self._padded(part, index) for part in parts)))

    def _padded(
        self, bands: np.ndarray, level: int, mode: tiles.PadMode = "constant"
    ) -> np.ndarray:
        shape = self._size[0] >> level + 1, self._size[1] >> level + 1
        return tiles.pad_to(as_latents([bands])[0], shape, mode)

    def measure(self) -> tuple[float, np.ndarray]:
        """The real file's bits plus λ D, and the slope of that D on the networks' own scale."""
        coder, setting = self._coder, self._header.setting
        coded = coder.encode_points(self.bands, self._header)
        error = analysis.error(self._rgb, coder.pixels(coded), self._header.steps)
        weight = contrast.lmbda(setting) / 3
        bits = 8 * sum(map(len, coded.streams.values()))
        cost = bits + weight * np.square(error).sum(dtype=np.float64)
        return cost, error * np.float32(2 * weight * 255 / contrast.of(setting))

    def advance(self, slope: np.ndarray, share: float, curvature: float) -> None:
        """One round, in which the new costs have this share and this curvature."""

        def run(window: tiles.Tree, _: np.ndarray) -> tiles.Tree:
            return self._programs.run(_round, *window, np.float32(share), np.float32(curvature))

        inputs = list(map(tuple, self._levels)), self._low, tiles.pad_to(slope[None], self._size)
        with ThreadPoolExecutor(min(slices.threads(), _TILES_AT_ONCE)) as pool:
            results = tiles.apply(run, inputs, self._size, _TILE, _HALO, pool)
        for index, (changes, costs, options) in enumerate(results):
            shape = self.bands[index].shape
            costs, options = (
                v[0, : shape[1], : shape[2]].transpose(2, 0, 1).reshape(4, *shape)
                for v in (costs, options)
            )
            choices = viterbi.search(self._coder.trellis, costs, options)
            self.bands[index] = choices >> 1
            level = self._levels[index]
            self._levels[index] = level._replace(
                changes=changes, choices=self._padded(choices, index)
            )


def reprice(
    programs: Programs, coder: IntegerCoder, rgb: np.ndarray, header: Header, effort: int
) -> list[np.ndarray]:
    """The points that cost least, of all that the rounds come upon."""
    search, count = _Search(programs, coder, rgb, header), ROUNDS_PER_EFFORT * effort
    (least, slope), best = search.measure(), list(search.bands)
    shares, curvatures = np.linspace(*_SHARES, count), np.linspace(*_CURVATURES, count)
    with Progress("refining", count, unit="round") as progress:
        for share, curvature in zip(shares, curvatures, strict=True):
            search.advance(slope, share, curvature)
            cost, slope = search.measure()
            if cost < least:
                least, best = cost, list(search.bands)
            progress.advance()
    return best
