"""Runs a schedule in float, to estimate bits."""

from __future__ import annotations

import math
import zlib
from typing import NamedTuple, cast

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array

from lic_jax.entropy.distributions import Distribution
from lic_jax.entropy.networks import Layers, is_layers
from lic_jax.entropy.payload import Latents, Refined
from lic_jax.entropy.schedules import EVERYWHERE, Cells, Prior, Schedule, WavefrontStep, in_cells
from lic_jax.errors import LicError, unknown
from lic_jax.nn import extent
from lic_jax.nn.blocks import join
from lic_jax.nn.conv import Conv, MaskedConv, Style, SubpixelConv, TransposedConv
from lic_jax.nn.maths import Maths, bits
from lic_jax.nn.prior import FactorizedPrior
from lic_jax.nn.quantizers import Quantizer, neighbours, quantize
from lic_jax.nn.rate import at_rate

# Marks the operations of the pass itself, to tell them from those that a schedule adds.
OWN_SCOPE = "lic_jax_pass"
_KINDS = {"masked": MaskedConv, "subpixel": SubpixelConv, "transposed": TransposedConv}

# One coding call's "value", "bits" and mask "counted", each [B, h, w, C], and the parameters of its
# distribution, whose names depend on that.
Term = dict[str, Array]


class FloatNetwork(nn.Module):
    """A tuple of `Layer` as a Flax module. The parameters of layer i are named `layer_i`."""

    layers: Layers
    style: Style

    @nn.compact
    def __call__(self, x: Array) -> Array:
        activations = {
            "none": lambda v: v,
            "relu": nn.relu,
            "leaky": self.style.leaky,
            "gelu": lambda v: nn.gelu(v, approximate=False),
            "half_tanh": lambda v: 0.5 * jnp.tanh(v),
        }
        for index, layer in enumerate(self.layers):
            shape, name = (layer.size, layer.features), f"layer_{index}"
            if layer.kind in _KINDS:
                x = _KINDS[layer.kind](*shape, style=self.style, name=name)(x)
            else:
                stride = 2 if layer.kind == "down" else 1
                x = Conv(*shape, stride, layer.bias, style=self.style, name=name)(x)
            x = activations[layer.activation](x)
        return x


class Estimate(NamedTuple):
    """Quantized latents, and what they would cost in a file."""

    y_hat: Latents
    bits: dict[str, Array]  # [B] for each stream.
    terms: dict[str, Term]  # By the name of each coding call.
    nonzero: Array | None = None  # [B, 1, 1, C], if the schedule has sent flags of zero channels.

    def total(self) -> Array:
        """Bits per example, [B]."""
        return jnp.stack(list(self.bits.values())).sum(axis=0)


def by_stream(estimate: Estimate, passes: dict[str, Cells], field: str) -> dict[str, Array]:
    """A field of the terms, joined along the channels. `passes` has the cells of each term.

    Terms in a row that code other cells of one tensor become one. In a stream of several
    resolutions, each term keeps its own name.
    """
    groups: dict[str, dict[str, Array]] = {}
    covered: set[int] = set()
    for name, cells in passes.items():
        group = groups.setdefault(name.split("/")[0], {})
        values = estimate.terms[name][field]
        values = jnp.where(in_cells(values.shape, cells)[..., None], values, 0)
        last = next(reversed(group), None)
        if last and group[last].shape == values.shape and covered.isdisjoint(cells):
            group[last] += values
            covered |= set(cells)
        else:
            group[name], covered = values, set(cells)
    streams: dict[str, Array] = {}
    for stream, group in groups.items():
        alike = len({values.shape[:3] for values in group.values()}) == 1
        streams |= {stream: join(*group.values())} if alike else group
    return streams


class NetworkCall(NamedTuple):
    """One use of a network."""

    name: str
    shape: tuple[int, ...]  # Of its input.
    where: Cells


def prior_module(prior: Prior, rise: float = 0.0) -> FactorizedPrior:
    """The learned density that a schedule asks for. See `FactorizedPrior.rise`."""
    return FactorizedPrior(prior.channels, prior.depth, prior.has_medians, rise)


class EntropyModel(nn.Module):
    """A schedule as a Flax module. Its parameters have one entry per network, and `prior`."""

    schedule: Schedule
    style: Style
    quantizer: Quantizer
    rise: float = 0.0  # Of a variable-rate model's gains, which its prior follows.

    def setup(self) -> None:
        self.prior = prior_module(self.schedule.prior, self.rise) if self.schedule.prior else None
        networks = self.schedule.networks()
        self.network_names = tuple(networks)
        for name, network in networks.items():
            if hasattr(self, name) or not name.isidentifier():
                raise LicError(f"an entropy network cannot be named {name!r}: choose another name")
            if is_layers(network):
                setattr(self, name, FloatNetwork(tuple(network), self.style))
            elif isinstance(network, nn.Module):
                setattr(self, name, network.copy(parent=None, name=None))
            else:
                raise LicError(f"the network {name} is neither a tuple of Layer nor a Flax module")

    def __call__(
        self,
        y: Latents,
        keys: Array | None = None,
        decoded: Latents | None = None,
        refined: Refined | None = None,
    ) -> Estimate:
        """Quantizes y as in training, or rounds it if there are no keys.

        With `refined.stiffness`, each value stands for a random choice of its two `neighbours`,
        and costs the expected bits plus stiffness x its variance.

        A masked context that is rounded around its own means cannot be found in parallel. It is
        taken from `decoded` if that is given. Else training approximates it, and without keys it
        is found by iteration.
        """
        run = FloatPass(self, keys, decoded, refined)
        y_hat = self.schedule.code(run, y)
        if run.approximate and keys is None and not self.is_initializing():
            settled = self._settled(y, y_hat, refined)
            run = FloatPass(self, None, settled + (y - jax.lax.stop_gradient(y)), refined)
            y_hat = self.schedule.code(run, y)
        return Estimate(y_hat, run.bits, run.terms, run.nonzero)

    @nn.nowrap
    def _settled(self, y: Array, guess: Array, refined: Refined | None) -> Array:
        """The latents that a coder finds one by one. Each round puts one more wavefront right."""
        model = self.clone(parent=None)
        variables, y, guess = jax.lax.stop_gradient((self.variables, y, guess))

        def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            rounds, last, _ = state  # The third is the largest change of the last round.
            estimate = cast(Estimate, model.apply(variables, y, None, last, refined))
            return rounds + 1, estimate.y_hat, jnp.abs(extent.mask(estimate.y_hat - last)).max()

        def is_moving(state: tuple[Array, Array, Array]) -> Array:
            rounds, _, change = state
            return (change > 0) & (rounds < y.shape[1] * y.shape[2])

        _, settled, _ = jax.lax.while_loop(
            is_moving, advance, (jnp.int32(0), guess, jnp.float32(1))
        )
        return settled


class FloatPass:
    """A `schedules.Pass` that estimates bits. The arguments are those of an `EntropyModel` call."""

    def __init__(
        self,
        model: EntropyModel,
        keys: Array | None = None,
        decoded: Latents | None = None,
        refined: Refined | None = None,
    ):
        self.model, self.keys, self.decoded, self.refined = model, keys, decoded, refined
        self.stiffness = refined and refined.stiffness
        self.networks, self.maths = model.network_names, Maths(model.prior)
        self.bits: dict[str, Array] = {}
        self.terms: dict[str, Term] = {}
        self.passes: dict[str, Cells] = {}  # The cells of each term.
        self.nonzero: Array | None = None
        self.calls: list[NetworkCall] = []
        self.distributions: set[type[Distribution]] = set()
        self.approximate = False  # Whether a context saw other latents than a coder's would.

    def _quantize(self, name: str, values: Array, pull: Array | float = 0.0) -> tuple[Array, Array]:
        keys = self.keys
        if keys is not None:  # One name, one noise: the context and the rate see the same values.
            keys = jax.vmap(lambda key: jax.random.fold_in(key, zlib.crc32(name.encode())))(keys)
        return quantize(values, self.model.quantizer, keys, pull)

    def _rate(
        self, name: str, offset: Array, distribution: Distribution
    ) -> tuple[Array, Array, Array]:
        """The offsets as quantized for the rate and for the synthesis, and their bits."""
        maths = self.maths
        if self.stiffness is None:
            pull = distribution.pull(maths, offset) if self.refined is None else 0.0
            rated, used = self._quantize(name, offset, pull)
            return rated, used, bits(distribution.likelihood(maths, rated))
        low, share = neighbours(offset)
        below, above = (bits(distribution.likelihood(maths, v)) for v in (low, low + 1))
        mean = low + share
        return mean, mean, below + share * (above - below) + self.stiffness * share * (1 - share)

    @jax.named_scope(OWN_SCOPE)
    def code(
        self, name: str, values: Array, distribution: Distribution, where: Cells = EVERYWHERE
    ) -> Array:
        if name in self.terms:
            raise LicError(f"the schedule codes {name!r} twice: use names such as y/0 and y/1")
        self.distributions.add(type(distribution))
        self.passes[name] = where
        centre = distribution.centre(self.maths)
        rated, used, cost = self._rate(name, values - centre, distribution)
        here = True if len(where) == len(EVERYWHERE) else in_cells(values.shape, where)[..., None]
        counted = extent.mask(jnp.broadcast_to(here & distribution.counted(), cost.shape)) != 0
        cost, stream = jnp.where(counted, cost, 0), name.split("/")[0]
        self.bits[stream] = self.bits.get(stream, 0) + cost.sum(axis=-1).sum(axis=(1, 2))
        term = {"counted": counted, "bits": cost, "value": rated + centre}
        self.terms[name] = term | distribution.parameters(self.maths)
        return used + centre if here is True else jnp.where(here, used + centre, 0)

    def join(self, *parts: Array) -> Array:
        return join(*parts)

    @jax.named_scope(OWN_SCOPE)
    def network(self, name: str, *inputs: Array, where: Cells = EVERYWHERE) -> Array:
        if name not in self.networks:
            raise unknown("entropy network", name, self.networks)
        x = join(*inputs)
        self.calls.append(NetworkCall(name, x.shape, where))
        with at_rate(None):  # The exact passes could not give it.
            return getattr(self.model, name)(x)

    def side_information(self, y: Array) -> Array:
        side = self.network("hyper_analysis", y) if self.refined is None else self.refined.side
        prior = self.model.schedule.prior
        shape = prior and (*(math.ceil(n / prior.stride) for n in y.shape[1:3]), prior.channels)
        if side.shape[1:] != shape:
            raise LicError(
                f"hyper_analysis gives the shape {side.shape[1:]}, where the schedule's Prior has "
                f"{shape}: set its channels and stride"
            )
        return side

    @jax.named_scope(OWN_SCOPE)
    def nonzero_channels(self, y: Array) -> Array | bool:
        if self.keys is not None or self.stiffness is not None:
            return True
        self.bits["flags"] = jnp.full(len(y), float(y.shape[-1]))
        self.nonzero = (extent.mask(jnp.round(y)) != 0).any(axis=(1, 2), keepdims=True)
        return self.nonzero

    @jax.named_scope(OWN_SCOPE)
    def compand(self, x: Array) -> Array:
        # A float's exponent is the whole part of its log2, and its mantissa the linear part.
        size = 1 + jnp.abs(x)
        power = (jax.lax.bitcast_convert_type(size, jnp.int32) >> 23) - 127
        unit = jax.lax.bitcast_convert_type((127 - power) << 23, jnp.float32)
        magnitude = power + size * unit - 1
        return join(jnp.where(x < 0, -magnitude, magnitude), magnitude)

    def wavefronts(
        self, name: str, y: Array, side: Array, step: WavefrontStep, centred: bool
    ) -> Array:
        context = getattr(self.model, "context", None)
        if not isinstance(context, FloatNetwork) or [v.kind for v in context.layers] != ["masked"]:
            raise LicError('wavefronts need a network "context" of one masked Layer')
        # All of y is known, so every position goes at once; the mask hides the later ones.
        with jax.named_scope(OWN_SCOPE):
            if self.stiffness is not None and not centred:
                seen = jnp.add(*neighbours(y))
            else:
                seen = self._quantize(name, y)[1] if self.decoded is None else self.decoded
                self.approximate = centred and self.decoded is None
        return step(y, self.network("context", seen), side)
