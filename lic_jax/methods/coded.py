"""The part that all methods with a learned entropy model share."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, ClassVar

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from lic_jax import methods
from lic_jax.bitstream.passes import LatentCoder
from lic_jax.bitstream.payload import Latents, Payload, Refined, parts
from lic_jax.bitstream.range_coded import RangeCoded
from lic_jax.bitstream.schedules import Factorized, Prior, Schedule
from lic_jax.bitstream.streams import blanks
from lic_jax.errors import LicError
from lic_jax.methods import losses
from lic_jax.methods.base import Config, Method, Output, Params
from lic_jax.nn import survey
from lic_jax.nn.estimate import EntropyModel, Estimate, prior_module
from lic_jax.nn.exact_modules import ModuleNetwork
from lic_jax.nn.quantizers import Quantizer


@dataclasses.dataclass(frozen=True)
class CodedConfig(Config):
    """Subclass it as a frozen dataclass. `--set` reaches fields of int, float, bool, str,
    Literal and tuple[..., ...]."""

    distortion: losses.Distortion = "mse"
    quantizer: Quantizer = "noise"


class EntropyCoded(Method):
    """A method whose latents are range-coded under a learned model, trained on bpp + λ D.

    A subclass needs `transforms`. All else has a default: see docs/extending/method.md.
    """

    Config: ClassVar[type[Config]] = CodedConfig
    has_effort: ClassVar[bool] = True
    settings: ClassVar[Sequence[int]] = (0,)  # Those of its files, from the lowest rate up.

    @property
    def schedule(self) -> Schedule:
        """The entropy model. By default, a learned density for each channel."""
        return Factorized(Prior(self.latent_channels))

    def distortion(self, x: Array, x_hat: Array) -> Array:
        """The D of bpp + λ D: a mean over the batch, of images [B, H, W, 3] in [0, 1]."""
        return losses.distortion(self.config.distortion, x, x_hat)

    def extra_losses(self, x: Array, out: Output) -> dict[str, Array]:
        """Further terms of the loss, by the names to log them under. λ does not weigh them."""
        return {}

    @property
    def has_own_loss(self) -> bool:
        own = type(self).distortion, type(self).extra_losses
        return own != (EntropyCoded.distortion, EntropyCoded.extra_losses)

    def penalty(self, x: Array, out: Output, lmbda: Array) -> Array:
        """All of the loss but the rate. Training and effort both lower it."""
        distortion, extras = self.distortion(x, out.x_hat), self.extra_losses(x, out)
        terms = {"distortion": distortion, **extras}
        for name, term in terms.items():
            if jnp.shape(term):
                raise LicError(f"the loss term {name} must be one number, not {jnp.shape(term)}")
        if self.has_own_loss:
            self.log(**terms)
        return sum(extras.values(), lmbda * distortion)

    @nn.nowrap
    def entropy_model(self, **placement: Any) -> EntropyModel:
        if callable(self.schedule):
            raise LicError(f"{type(self).__name__}.schedule must be a @property")
        return EntropyModel(self.schedule, self.base_style, self.config.quantizer, **placement)

    def setup(self) -> None:
        super().setup()
        self.entropy = self.entropy_model()

    def estimate(
        self,
        y: Latents,
        keys: Array | None = None,
        decoded: Latents | None = None,
        refined: Refined | None = None,
    ) -> Estimate:
        return self.entropy(y, keys, decoded, refined)

    def __call__(self, x: Array, keys: Array | None = None) -> Output:
        y, size = self.latent(self.analyze(x)), (x.shape[1], x.shape[2])
        found = [(1, *part.shape[1:]) for part in parts(y)]
        if self.padded(size) == size and found != self.latent_shapes(size):
            raise LicError(
                f"for {x.shape}, the encoder of {type(self).__name__} gives {found}, not "
                f"{self.latent_shapes(size)}: set its stride and latent_channels, or latent_layout"
            )
        estimate = self.estimate(y, keys)
        x_hat = self.synthesize(estimate.y_hat)
        if self.padded(size) == size and x_hat.shape != x.shape:
            raise LicError(
                f"the decoder of {type(self).__name__} gives {x_hat.shape}, not {x.shape}"
            )
        return Output(x_hat, y, estimate.y_hat, estimate.total().mean() / (size[0] * size[1]))

    def loss(
        self, x: Array, keys: Array | None, lmbda: Array, clock: Array, phase: int
    ) -> tuple[Array, Output]:
        out = self(x, keys)
        assert out.bpp is not None
        return out.bpp + self.penalty(x, out, lmbda), out

    @property
    def inexact(self) -> dict[str, str]:
        # Tests hold that ours have nothing here, which saves tracing them.
        return {} if methods.is_ours(type(self)) else survey_of(self).inexact

    @nn.nowrap
    def tables(self, params: Params) -> dict[str, Any]:
        from lic_jax.nn import make_tables

        prior, stored = self.schedule.prior, params.get("entropy", {}).get("prior")
        if prior and stored is None:
            raise LicError("the schedule has a prior that it never codes with: make it None")
        return make_tables.make(
            survey_of(self).scaled, prior_module(prior) if prior else None, stored
        )

    @nn.nowrap
    def payload(self, params: Params, tables: dict[str, Any], range_coder: str) -> Payload:
        weights = params.get("entropy", {})
        in_float = {survey.ENCODER_ONLY, *self.inexact}
        modules = {
            name: ModuleNetwork(module, weights.get(name, {}), name not in in_float)
            for name, module in survey.modules(self.entropy_model(parent=None)).items()
        }
        slope = self.base_style.slope
        coder = LatentCoder(self.schedule, slope, weights, tables, range_coder, modules)
        return RangeCoded(coder, self.latent_shapes, self.settings)


@functools.lru_cache(maxsize=16)
def survey_of(method: EntropyCoded) -> survey.Survey:
    """Of its schedule, on the smallest picture."""
    return survey.survey(method.entropy_model(parent=None), blanks(method.latent_shapes((1, 1))))
