"""The part that all methods with a learned entropy model share."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Annotated, ClassVar

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from lic_jax import methods
from lic_jax.bitstream.model_format import Params, Tables
from lic_jax.entropy import rates
from lic_jax.entropy.passes import LatentCoder, RangeCoded
from lic_jax.entropy.payload import Latents, Payload, Refined, Size, like, parts
from lic_jax.entropy.rates import Numbers
from lic_jax.entropy.schedules import Factorized, Prior, Schedule
from lic_jax.entropy.streams import blanks
from lic_jax.errors import LicError
from lic_jax.methods import losses
from lic_jax.methods.autoencoder import Autoencoder, AutoencoderConfig, Features, outside_modules
from lic_jax.methods.base import Output, Rate, Simulation
from lic_jax.methods.fields import Between, Fraction
from lic_jax.nn import survey
from lic_jax.nn.estimate import EntropyModel, Estimate, by_stream, prior_module
from lic_jax.nn.exact_modules import ModuleNetwork
from lic_jax.nn.quantizers import Quantizer
from lic_jax.nn.rate import Gains, at_rate


@dataclasses.dataclass(frozen=True)
class CodedConfig(AutoencoderConfig):
    """Subclass it as a frozen dataclass. `--set` reaches fields of int, float, bool, str,
    Literal and tuple[..., ...]."""

    distortion: losses.Distortion = "mse"
    quantizer: Quantizer = "noise"
    mse_share: Fraction = 0.5  # In the distortions lpips and wasserstein.
    # The lowest and the highest λ of one model for all rates between them.
    lmbda_range: tuple[Annotated[float, Between(1e-9, 1e9)], ...] = ()
    gains: bool = False  # A learned gain on each latent channel, which a range of λ always has.

    training_only: ClassVar[tuple[str, ...]] = ("distortion", "mse_share", "quantizer")

    def __post_init__(self) -> None:
        super().__post_init__()
        ends = self.lmbda_range
        if ends and not (len(ends) == 2 and ends[0] < ends[1]):
            raise LicError(f"lmbda_range must be LOW,HIGH with LOW below HIGH, got {ends}")


class EntropyCoded(Autoencoder):
    """An autoencoder whose latents are range-coded under a learned model, trained on bpp + λ D.

    A subclass needs `transforms`. All else has a default: see docs/extending/method.md.
    """

    Config: ClassVar[type[CodedConfig]] = CodedConfig

    @property
    def lmbda_range(self) -> tuple[float, ...]:
        return self.config.lmbda_range

    @property
    def settings(self) -> Sequence[int]:
        """The rate settings of its files, from the lowest rate up."""
        return rates.SETTINGS if self.lmbda_range else (0,)

    @property
    def has_gains(self) -> bool:
        """Whether each latent channel has learned factors before and after the quantizer."""
        return bool(self.config.gains or self.lmbda_range)

    @property
    def gain_rise(self) -> float:
        """How much log gain rises over the range: the best step falls as the root of λ."""
        return math.log(self.lmbda_range[1] / self.lmbda_range[0]) / 2 if self.lmbda_range else 0.0

    @nn.nowrap
    def rate(self, setting: Numbers) -> Rate:
        return Rate(position=rates.position(setting)) if self.lmbda_range else Rate()

    @nn.nowrap
    def lmbda_at(self, setting: int, trained: float | None) -> float | None:
        """The λ of a rate setting, for a model that was trained with the λ `trained`."""
        if not self.lmbda_range:
            return trained
        return rates.lmbda(self.lmbda_range, rates.position(setting))

    @property
    def schedule(self) -> Schedule:
        """The entropy model. By default, a learned density for each channel."""
        return Factorized(Prior(self.latent_channels))

    def distortion(self, x: Array, x_hat: Array) -> Array:
        """The D of bpp + λ D: a mean over the batch, of images [B, H, W, 3] in [0, 1]."""
        return losses.distortion(self.config.distortion, x, x_hat, self.config.mse_share)

    def extra_losses(self, x: Array, out: Output) -> dict[str, Array]:
        """Further terms of the loss, by the names to log them under. λ does not weigh them."""
        return {}

    @property
    def has_own_loss(self) -> bool:
        """Whether its class overrides `distortion` or `extra_losses`."""
        own = type(self).distortion, type(self).extra_losses
        return own != (EntropyCoded.distortion, EntropyCoded.extra_losses)

    def penalty(self, x: Array, out: Output, lmbda: Array) -> Array:
        """All of the loss but the rate. Training and effort both lower it."""
        with outside_modules():
            extras = self.extra_losses(x, out)
        for name, term in extras.items():
            _check_term(name, term)
        if jnp.ndim(lmbda):
            each_example = nn.vmap(_distortion, variable_axes={"params": None})
            distortion = each_example(self, x[:, None], out.x_hat[:, None])
        else:
            distortion = _distortion(self, x, out.x_hat)
        if self.has_own_loss:
            self.log(distortion=distortion.mean(), **extras)
        return sum(extras.values(), self.weighted_mean(lmbda * distortion, lmbda))

    @nn.nowrap
    def weighted_mean(self, costs: Array, lmbda: Array) -> Array:
        """The mean of costs [B], in which a percent of the rate counts alike at every λ."""
        if not jnp.ndim(lmbda):
            return costs.mean()
        # The rate grows about as the root of λ.
        return (costs * jnp.sqrt(rates.lmbda(self.lmbda_range, 0.5) / lmbda)).mean()

    @nn.nowrap
    def entropy_model(self, **placement: None) -> EntropyModel:
        """The Flax module that runs `schedule` in float. With parent=None it stands alone."""
        if callable(self.schedule):
            raise LicError(f"{type(self).__name__}.schedule must be a @property")
        quantizer = self.config.quantizer
        return EntropyModel(self.schedule, self.base_style, quantizer, self.gain_rise, **placement)

    def setup(self) -> None:
        super().setup()
        self.entropy = self.entropy_model()
        if self.has_gains:
            self.gains = [Gains(channels, self.gain_rise) for _, channels in self.latent_layout]

    def analyze(self, x: Array) -> Features:
        features = super().analyze(x)
        if not self.has_gains:
            return features
        self._check_latents(features.y, x)
        pairs = zip(self.gains, parts(features.y), strict=True)
        factors = [jnp.broadcast_to(gains.before(), y.shape) for gains, y in pairs]
        return features._replace(gain=like(features.y, factors))

    def unscaled(self, y_hat: Latents) -> Latents:
        if not self.has_gains:
            return y_hat
        pairs = zip(self.gains, parts(y_hat), strict=True)
        return like(y_hat, [y * gains.after() for gains, y in pairs])

    def estimate(
        self,
        y: Latents,
        keys: Array | None = None,
        decoded: Latents | None = None,
        refined: Refined | None = None,
    ) -> Estimate:
        """Quantizes y, and counts its bits. `EntropyModel` explains the arguments."""
        return self.entropy(y, keys, decoded, refined)

    @nn.nowrap
    def _check_latents(self, y: Latents, x: Array) -> None:
        size, found = (x.shape[1], x.shape[2]), [(1, *part.shape[1:]) for part in parts(y)]
        if self.padded(size) == size and found != self.latent_shapes(size):
            raise LicError(
                f"for {x.shape}, the encoder of {type(self).__name__} gives {found}, not "
                f"{self.latent_shapes(size)}: set its stride and latent_channels, or latent_layout"
            )

    def __call__(self, x: Array, keys: Array | None = None) -> Output:
        y, size = self.latent(self.analyze(x)), (x.shape[1], x.shape[2])
        self._check_latents(y, x)
        estimate = self.estimate(y, keys)
        x_hat = self.synthesize(estimate.y_hat)
        if self.padded(size) == size and x_hat.shape != x.shape:
            raise LicError(
                f"the decoder of {type(self).__name__} gives {x_hat.shape}, not {x.shape}"
            )
        bpp = estimate.total() / (size[0] * size[1])
        return Output(x_hat, y, estimate.y_hat, bpp.mean(), bpp)

    def simulate(self, x: Array, keys: Array | None, setting: Array, size: Size) -> Simulation:
        estimate = self.estimate(self.latent(self.analyze(x)), keys)
        passes = survey_of(self.clone(parent=None)).passes
        latents, bits = (by_stream(estimate, passes, field) for field in ("value", "bits"))
        if estimate.nonzero is not None:
            latents["flags"] = (~estimate.nonzero).astype(jnp.float32)
            bits["flags"] = jnp.ones_like(latents["flags"])
        return Simulation(self.synthesize(estimate.y_hat), latents, bits)

    def loss(
        self, x: Array, keys: Array | None, lmbda: Array, clock: Array, phase: int
    ) -> tuple[Array, Output]:
        out = self(x, keys)
        assert out.example_bpp is not None
        return self.weighted_mean(out.example_bpp, lmbda) + self.penalty(x, out, lmbda), out

    @property
    def inexact(self) -> dict[str, str]:
        # Tests hold that ours have nothing here, which saves tracing them.
        return {} if methods.is_ours(type(self)) else survey_of(self).inexact

    @nn.nowrap
    def tables(self, params: Params) -> Tables:
        from lic_jax.nn import make_tables

        prior, stored = self.schedule.prior, params.get("entropy", {}).get("prior")
        if prior and stored is None:
            raise LicError("the schedule has a prior that it never codes with: make it None")
        return make_tables.make(
            survey_of(self).scaled, prior_module(prior, self.gain_rise) if prior else None, stored
        )

    @nn.nowrap
    def plain_prior(self, params: Params, setting: int) -> Params:
        """The weights of a single-rate prior that equals the model's at this setting."""
        stored = params["entropy"]["prior"]
        if not self.lmbda_range or not self.schedule.prior:
            return stored
        prior = prior_module(self.schedule.prior, self.gain_rise).bind({"params": stored})
        with at_rate(self.rate(setting).position):
            slopes = nn.softplus(stored["matrix_0"]) / prior.stretch().reshape(-1)
        plain = {name: value for name, value in stored.items() if name != "width"}
        return plain | {"matrix_0": jnp.log(jnp.expm1(slopes))}

    @nn.nowrap
    def payload(self, params: Params, tables: Tables, range_coder: str) -> Payload:
        return self.range_coded(params, tables, range_coder, self.portable)

    @nn.nowrap
    def range_coded(
        self, params: Params, tables: Tables, range_coder: str, portable: bool
    ) -> RangeCoded:
        """The payload. In a file that is bound to its machine, smooth activations run in float."""
        weights, in_float = params.get("entropy", {}), {survey.ENCODER_ONLY}
        if not portable:
            in_float |= {*self.inexact, *survey_of(self).smooth}
        modules = {
            name: ModuleNetwork(module, weights.get(name, {}), tables, name not in in_float)
            for name, module in survey.modules(self.entropy_model(parent=None)).items()
        }
        slope, variable = self.base_style.slope, bool(self.lmbda_range)
        coder = LatentCoder(self.schedule, slope, weights, tables, range_coder, modules, variable)
        return RangeCoded(coder, self.latent_shapes, self.settings)


def _check_term(name: str, term: Array) -> None:
    if jnp.shape(term):
        raise LicError(f"the loss term {name} must be one number, not {jnp.shape(term)}")


def _distortion(method: EntropyCoded, x: Array, x_hat: Array) -> Array:
    with outside_modules():
        distortion = method.distortion(x, x_hat)
    _check_term("distortion", distortion)
    return jnp.asarray(distortion)


@functools.lru_cache(maxsize=16)
def survey_of(method: EntropyCoded) -> survey.Survey:
    """What tracing the method's schedule finds, on the smallest picture."""
    return survey.survey(method.entropy_model(parent=None), blanks(method.latent_shapes((1, 1))))
