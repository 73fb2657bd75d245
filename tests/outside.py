"""Methods as a user might write them: unusual ones that must work, and faulty ones."""

import dataclasses

import flax.linen as nn
import jax.numpy as jnp
import numpy as np

from lic_jax import nn as parts
from lic_jax.entropy.distributions import Scaled
from lic_jax.methods.api import EntropyCoded, Gaussian, Layer, Learned, Logistic, Prior


class Blocks(nn.Module):
    """Each block's mean colour, and a stock convolution that sees the neighbours."""

    @nn.compact
    def __call__(self, x):
        means = 20 * nn.avg_pool(x, (16, 16), (16, 16))
        return jnp.concatenate([means, nn.Conv(5, (3, 3))(means)], axis=-1)


class Paint(nn.Module):
    @nn.compact
    def __call__(self, y):
        return (nn.Conv(3, (3, 3))(y - 5) / 50 + 0.5).repeat(16, 1).repeat(16, 2)


class Simple(EntropyCoded):
    def transforms(self):
        return Blocks(), Paint()


class NewParameter(Simple):
    def setup(self):
        super().setup()
        self.tint = self.param("tint", nn.initializers.normal(0.2), (3,))

    def synthesize(self, y_hat):
        return super().synthesize(y_hat) + self.tint


@dataclasses.dataclass(frozen=True)
class Custom:
    function: object
    nets: tuple = ()
    prior: Prior | None = None

    def networks(self):
        return dict(self.nets)

    def code(self, run, y):
        return self.function(run, y)


def with_schedule(function, prior=None, **networks):
    class Scheduled(Simple):
        schedule = property(lambda _: Custom(function, tuple(networks.items()), prior))

    return Scheduled


def both_families(run, y):
    first = run.code("y/0", y[..., :4], Logistic(0.0, 0 * y[..., :4] + 1.5))
    return run.join(first, run.code("y/1", y[..., 4:], Gaussian(0.0, 0 * y[..., 4:] + 9)))


def with_context(run, y):
    first = run.code("y/0", y[..., :4], Learned())
    out = run.network("context", first)
    return run.join(
        first, run.code("y/1", y[..., 4:], Gaussian(out[..., :4], abs(out[..., 4:]) + 9))
    )


class Gelu(Simple):
    @property
    def schedule(self):
        context = nn.Sequential([nn.Dense(6), nn.gelu, nn.Dense(8)])
        return Custom(with_context, (("context", context),), Prior(4))


@dataclasses.dataclass(frozen=True)
class Mislabelled(Logistic):
    """Its estimate is a logistic's, and its tables are far too narrow."""

    def selector(self):
        return super().selector() - 2


@dataclasses.dataclass(frozen=True)
class Trellis(Scaled):
    """Each symbol's parity picks the next one's quantizer: even or odd multiples of 1/2."""

    tables = Gaussian.tables

    def likelihood(self, maths, offset):
        return Gaussian(0.0, jnp.float32(9)).likelihood(maths, offset)

    def code(self, stream, values):
        row, odd, out = stream.tables.scale_rows("Trellis", np.float32([9])), 0, []
        for value in values.reshape(-1, 1):
            (symbol,) = stream.integers(row, value - odd / 2)
            out.append(symbol + odd / 2)
            odd = int(symbol) % 2
        return np.float32(out).reshape(values.shape)


class Levels(nn.Module):
    @nn.compact
    def __call__(self, x):
        return tuple(20 * nn.avg_pool(x - 0.5, (s, s), (s, s)) for s in (8, 32))


class Merge(nn.Module):
    @nn.compact
    def __call__(self, y):
        fine = y[0] + parts.Conv(1, 3)(y[1]).repeat(4, 1).repeat(4, 2) / 9
        return fine.repeat(8, 1).repeat(8, 2) / 20 + 0.5


def coarse_to_fine(run, y):
    coarse = run.code("coarse", y[1], Trellis(0.0))
    mean = run.network("up", run.network("up", coarse))
    return run.code("fine", y[0], Gaussian(mean, 0 * mean + 4)), coarse


class Pyramid(EntropyCoded):
    latent_layout = ((8, 3), (32, 3))
    schedule = Custom(coarse_to_fine, (("up", (Layer(3, 3, kind="subpixel"),)),))

    def transforms(self):
        return Levels(), Merge()


class ClaimsFixedTiles(Simple):
    halo, fixed_tiles = 64, True


class Bypass(Simple):
    def __call__(self, x, keys=None):
        out = super().__call__(x, keys)
        return out._replace(x_hat=out.x_hat + 0.1)
