"""Runs a schedule in float, to estimate bits."""

from __future__ import annotations

import functools
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array

from lic_jax.bitstream.networks import FloatNetwork
from lic_jax.bitstream.schedules import Cells, Schedule, Step, in_cells
from lic_jax.nn import distributions, extent
from lic_jax.nn.blocks import join
from lic_jax.nn.bound import bound
from lic_jax.nn.conv import Style
from lic_jax.nn.quantizers import Quantizer, neighbours, quantize, rate_pull


class Estimate(NamedTuple):
    y_hat: Array
    bits: dict[str, Array]  # [B, h, w] for each stream, at its own resolution.
    terms: dict[str, dict[str, Array]]  # Each coded tensor with its distribution's parameters.

    def total(self) -> Array:
        """Bits per example, [B]."""
        return jnp.stack([bits.sum(axis=(1, 2)) for bits in self.bits.values()]).sum(axis=0)


class EntropyModel(nn.Module):
    """Holds a schedule's parameters: one entry per network, and `prior`."""

    schedule: Schedule
    style: Style
    quantizer: Quantizer

    @nn.compact
    def __call__(
        self,
        y: Array,
        keys: Array | None = None,
        decoded: Array | None = None,
        side: Array | None = None,
        stiffness: Array | None = None,
    ) -> Estimate:
        """Quantizes y as in training, or rounds it if there are no keys.

        Effort gives its own `side` information. With a `stiffness`, each value stands for a random
        choice of its two `neighbours`, and costs the expected bits plus stiffness x its variance.

        A masked context that is rounded around its own means cannot be found in parallel. It is
        taken from `decoded` if that is given, and else approximated by plain rounding.
        """
        run = _FloatPass(self, keys, decoded, side, stiffness)
        return Estimate(self.schedule.code(run, y), run.bits, run.terms)


def prior_module(schedule: Schedule) -> distributions.FactorizedPrior:
    prior = schedule.prior
    return distributions.FactorizedPrior(
        prior.channels, prior.depth, prior.has_medians, name="prior"
    )


class _FloatPass:
    def __init__(
        self,
        model: EntropyModel,
        keys: Array | None,
        decoded: Array | None,
        side: Array | None,
        stiffness: Array | None,
    ):
        self.model, self.keys, self.decoded = model, keys, decoded
        self.side, self.stiffness = side, stiffness
        self.networks = model.schedule.networks()
        self.bits: dict[str, Array] = {}
        self.terms: dict[str, dict[str, Array]] = {}
        self.coded: Array | bool = True

    def _quantize(self, name: str, values: Array, pull: Array | float = 0.0) -> tuple[Array, Array]:
        keys = self.keys
        if keys is not None:  # One name, one noise: the context and the rate see the same values.
            keys = jax.vmap(lambda key: jax.random.fold_in(key, zlib.crc32(name.encode())))(keys)
        return quantize(values, self.model.quantizer, keys, pull)

    def _code(
        self,
        name: str,
        values: Array,
        likelihood: Callable[[Array], Array],
        coded: Any = True,
        pull: Array | float = 0.0,
        **term: Array,
    ) -> Array:
        """Counts the bits of the values that are `coded`, and returns them quantized."""
        if self.stiffness is None:
            rated, used = self._quantize(name, values, pull)
            bits = distributions.bits(likelihood(rated))
        else:
            low, share = neighbours(values)
            below, above = (distributions.bits(likelihood(v)) for v in (low, low + 1))
            rated = used = low + share
            bits = below + share * (above - below) + self.stiffness * share * (1 - share)
        counted, stream = extent.mask(jnp.broadcast_to(coded, bits.shape)) != 0, name.split("/")[0]
        self.bits[stream] = self.bits.get(stream, 0) + jnp.where(counted, bits, 0).sum(axis=-1)
        self.terms[name] = {"counted": counted, "value": rated, **term}
        return used

    def join(self, *parts: Array) -> Array:
        return join(*parts)

    def network(self, name: str, *inputs: Array) -> Array:
        return FloatNetwork(self.networks[name], self.model.style, name=name)(join(*inputs))

    def at(self, cells: Cells, x: Array) -> Array:
        return x

    def network_at(self, cells: Cells, name: str, x: Array) -> Array:
        return self.network(name, x)

    def side_information(self, y: Array) -> Array:
        return self.network("hyper_analysis", y) if self.side is None else self.side

    def skip_zero_channels(self, y: Array) -> None:
        if self.keys is None and self.stiffness is None:
            self.coded = (extent.mask(jnp.round(y)) != 0).any(axis=(1, 2), keepdims=True)
            self.bits["flags"] = jnp.full((len(y), 1, 1), float(y.shape[-1]))

    def factorized(self, name: str, values: Array) -> Array:
        prior = prior_module(self.model.schedule)
        centre = prior.centre()
        used = self._code(name, values - centre, lambda v: prior(v + centre))
        self.terms[name]["value"] += centre
        return used + centre

    def gaussian(self, name: str, values: Array, mean: Array, scale: Array) -> Array:
        scale = bound(scale, distributions.SCALE_FLOOR)
        likelihood = functools.partial(distributions.normal, mean=0.0, scale=scale)
        return self._code(name, values - mean, likelihood, scale=scale) + mean

    def logistic(
        self, name: str, values: Array, mean: Array, log_scale: Array, cells: Cells, limit: float
    ) -> Array:
        low, high = distributions.LOG_SCALES
        scale = jnp.exp(-bound(-bound(log_scale, low), -high))
        here = in_cells(values.shape, cells)[..., None]
        # Effort, which brings its own side information, has already weighed the rate.
        pull = rate_pull(values - mean, scale, limit) if self.side is None else 0.0
        likelihood = functools.partial(distributions.logistic, scale=scale)
        used = self._code(name, values - mean, likelihood, here, pull, spread=scale)
        return jnp.where(here, used + mean, 0)

    def compand(self, x: Array) -> Array:
        size = 1 + jnp.abs(x)
        power = (jax.lax.bitcast_convert_type(size, jnp.int32) >> 23) - 127
        unit = jax.lax.bitcast_convert_type((127 - power) << 23, jnp.float32)
        magnitude = power + size * unit - 1
        return join(jnp.where(x < 0, -magnitude, magnitude), magnitude)

    def mixture(self, name: str, values: Array, parameters: Array) -> Array:
        logits, mean, scale = distributions.mixture_parameters(parameters)
        likelihood = functools.partial(distributions.mixture, logits=logits, mean=mean, scale=scale)
        return self._code(
            name, values, likelihood, self.coded, logits=logits, mean=mean, scale=scale
        )

    def wavefronts(self, name: str, y: Array, side: Array, step: Step, centred: bool) -> Array:
        # All of y is known, so every position goes at once; the mask hides the later ones.
        if self.stiffness is not None and not centred:
            seen = jnp.add(*neighbours(y))
        else:
            seen = self._quantize(name, y)[1] if self.decoded is None else self.decoded
        return step(y, self.network("context", seen), side)
