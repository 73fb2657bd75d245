"""Runs a schedule in float, to estimate bits."""

from __future__ import annotations

import zlib
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array

from lic_jax.entropy import distributions
from lic_jax.entropy.networks import FloatNetwork
from lic_jax.entropy.schedules import Cells, Schedule, Step, in_cells
from lic_jax.layers import extent
from lic_jax.layers.blocks import join
from lic_jax.layers.bound import bound
from lic_jax.layers.conv import Style
from lic_jax.layers.quantizers import Quantizer, annealed_round, quantize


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
        source: Array | None = None,
        temperature: Array | None = None,
    ) -> Estimate:
        """Quantizes y as in training, or rounds it if there are no keys. With a
        `temperature`, `annealed_round` takes the quantizer's place.

        A masked context that is rounded around its own means cannot be found in parallel. It is
        taken from `decoded` if that is given, and else approximated by plain rounding.
        """
        run = _FloatPass(self, keys, decoded, temperature)
        return Estimate(
            self.schedule.code(run, y, y if source is None else source), run.bits, run.terms
        )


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
        temperature: Array | None,
    ):
        self.model, self.keys, self.decoded = model, keys, decoded
        self.temperature = temperature
        self.networks = model.schedule.networks()
        self.bits: dict[str, Array] = {}
        self.terms: dict[str, dict[str, Array]] = {}
        self.coded: Array | bool = True

    def _quantize(self, name: str, values: Array, bias: float = 0.0) -> tuple[Array, Array]:
        keys = self.keys
        if keys is not None:  # One name, one noise: the context and the rate see the same values.
            keys = jax.vmap(lambda key: jax.random.fold_in(key, zlib.crc32(name.encode())))(keys)
            if self.temperature is not None:
                if name == "z":  # Side information stays as it will be coded.
                    return quantize(values, "ste", None)
                values = values - bias * (values / (0.5 + bias)).clip(
                    -1, 1
                )  # Rounds as coding does.
                return (annealed_round(values, keys, self.temperature),) * 2
        return quantize(values, self.model.quantizer, keys, bias)

    def _centre(self, mean: Array) -> Array:
        """A mean moves the rounding grid, which annealing must take as given."""
        return mean if self.temperature is None else jax.lax.stop_gradient(mean)

    def _count(self, name: str, likelihood: Array, coded: Any, **term: Array) -> None:
        counted = extent.mask(jnp.broadcast_to(coded, likelihood.shape)) != 0
        bits = jnp.where(counted, distributions.bits(likelihood), 0).sum(axis=-1)
        stream = name.split("/")[0]
        self.bits[stream] = self.bits.get(stream, 0) + bits
        self.terms[name] = {"counted": counted, **term}

    def join(self, *parts: Array) -> Array:
        return join(*parts)

    def network(self, name: str, *inputs: Array) -> Array:
        return FloatNetwork(self.networks[name], self.model.style, name=name)(join(*inputs))

    def side_information(self, y: Array) -> Array:
        return self.network("hyper_analysis", y)

    def skip_zero_channels(self, y: Array) -> None:
        if self.keys is None:
            self.coded = (extent.mask(jnp.round(y)) != 0).any(axis=(1, 2), keepdims=True)
            self.bits["flags"] = jnp.full((len(y), 1, 1), float(y.shape[-1]))

    def factorized(self, name: str, values: Array) -> Array:
        prior = prior_module(self.model.schedule)
        centre = prior.centre()
        rated, used = self._quantize(name, values - centre)
        self._count(name, prior(rated + centre), True, value=rated + centre)
        return used + centre

    def gaussian(self, name: str, values: Array, mean: Array, scale: Array) -> Array:
        mean, scale = self._centre(mean), bound(scale, distributions.SCALE_FLOOR)
        rated, used = self._quantize(name, values - mean)
        self._count(name, distributions.normal(rated, 0.0, scale), True, value=rated, scale=scale)
        return used + mean

    def logistic(
        self, name: str, values: Array, mean: Array, log_scale: Array, cells: Cells, bias: float
    ) -> Array:
        mean, (low, high) = self._centre(mean), distributions.LOG_SCALES
        scale = jnp.exp(-bound(-bound(log_scale, low), -high))
        here = in_cells(values.shape, cells)[..., None]
        rated, used = self._quantize(name, values - mean, bias)
        self._count(name, distributions.logistic(rated, scale), here, value=rated, spread=scale)
        return jnp.where(here, used + mean, 0)

    def compand(self, x: Array) -> Array:
        size = 1 + jnp.abs(x)
        power = (jax.lax.bitcast_convert_type(size, jnp.int32) >> 23) - 127
        unit = jax.lax.bitcast_convert_type((127 - power) << 23, jnp.float32)
        magnitude = power + size * unit - 1
        return join(jnp.where(x < 0, -magnitude, magnitude), magnitude)

    def mixture(self, name: str, values: Array, parameters: Array) -> Array:
        logits, mean, scale = distributions.mixture_parameters(parameters)
        rated, used = self._quantize(name, values)
        likelihood = distributions.mixture(rated, logits, mean, scale)
        self._count(
            name, likelihood, self.coded, value=rated, logits=logits, mean=mean, scale=scale
        )
        return used

    def wavefronts(self, name: str, y: Array, side: Array, step: Step, centred: bool) -> Array:
        # All of y is known, so every position goes at once; the mask hides the later ones.
        seen = self._quantize(name, y)[1] if self.decoded is None else self.decoded
        return step(y, self.network("context", seen), side)
