"""Pixels through a method's Flax networks and its payload to streams, and back."""

from __future__ import annotations

import functools
import typing

import numpy as np

from lic_jax import methods, metrics
from lic_jax.autoencoder import counting, effort, self_check
from lic_jax.autoencoder.transforms import Choice, Transforms
from lic_jax.bitstream.container import TILES, Container
from lic_jax.bitstream.model_format import Params
from lic_jax.entropy import tally
from lic_jax.entropy.passes import RangeCoded
from lic_jax.entropy.payload import Analysis, CodedLatents, Latents, Payload, Refined, Size, each
from lic_jax.errors import LicError
from lic_jax.methods.autoencoder import Autoencoder
from lic_jax.methods.base import Method, Rate
from lic_jax.methods.coded import EntropyCoded
from lic_jax.nn.estimate import Estimate
from lic_jax.runtime import tiles
from lic_jax.runtime.coder import CodedPicture, Encoder, Forecast, Macs, Map, Outcome, PictureCoder
from lic_jax.runtime.model import ExportedModel


class AutoencoderCoder(PictureCoder):
    """The coder of every `Autoencoder`, a user's own too."""

    uses_tiles = True

    def __init__(self, model: ExportedModel, range_coder: str):
        super().__init__(model, range_coder)
        self._range_coder = range_coder
        self.transforms = Transforms(model)
        self.module = self.transforms.module
        try:
            self.payload = self.module.payload(model.params, model.tables, range_coder)
        except LicError as error:
            raise LicError(f"cannot use the model {model.name}: {error}") from None
        self.settings = self.payload.settings

    def encoder(self, rgb: np.ndarray, tune: str) -> Encoder:
        size = rgb.shape[0], rgb.shape[1]
        tile = tiles.choose(self.module.padded(size), self.module.halo)

        # Where the networks do not read the setting, all attempts share one analysis.
        @functools.lru_cache(maxsize=1)
        def latents(rate: Rate) -> Latents:
            features = self.transforms.analyze(rgb, TILES[tile], rate)
            return each(np.asarray, self.module.latent(features))

        def encode(setting: int, effort_level: int) -> CodedPicture:
            rate = self.module.rate(setting)
            synthesize = self.transforms.synthesizer(size, TILES[tile], rate)
            analysis = Analysis(latents(rate), rgb, synthesize)
            content = self.payload.encode(analysis, setting)
            if effort_level:
                start = analysis.y, content.side
                y, side = effort.refine(self.transforms, start, rgb, setting, effort_level)
                analysis = analysis._replace(y=y, refined=Refined(side))
                content = self.payload.encode(analysis, setting)
            return CodedByAutoencoder(self, self.payload, content, size, setting, tile, analysis)

        return Encoder(encode, lambda: Forecast.usual(size[0] * size[1], len(self.settings)))

    @functools.cached_property
    def _in_float(self) -> Payload:
        """For a file that says that its entropy model ran in float, though it need not."""
        module, model = typing.cast(EntropyCoded, self.module), self.model
        return module.range_coded(model.params, model.tables, self._range_coder, portable=False)

    def decode(self, file: Container) -> CodedPicture:
        size = file.height, file.width
        bound_needlessly = self.module.portable and not methods.is_portable(file.method)
        payload = self._in_float if bound_needlessly else self.payload
        content = payload.decode(file.streams, file.setting, size)
        return CodedByAutoencoder(self, payload, content, size, file.setting, file.tile)

    def check_effort(self) -> None:
        if not isinstance(self.module, EntropyCoded):
            raise LicError(f"effort needs a rate estimate, which {self.model.method} lacks")
        if self.module.lmbda_at(self.settings[0], self.model.lmbda) is None:
            raise LicError(f"effort needs the λ of {self.model.name}: import it again with --lmbda")

    def warm_up(self) -> None:
        self.payload.verify()

    @property
    def compile_seconds(self) -> float:
        return self.transforms.programs.compile_seconds

    def fault(self, rgb: np.ndarray) -> str | None:
        return self_check.fault(self.transforms, self.payload, rgb)

    @staticmethod
    def macs(module: Method) -> Macs:
        return counting.macs(typing.cast(Autoencoder, module))


class CodedByAutoencoder(CodedPicture):
    """A payload's result, with what the networks need to go on from it."""

    def __init__(
        self,
        coder: AutoencoderCoder,
        payload: Payload,
        content: CodedLatents,
        size: Size,
        setting: int,
        tile: int,
        analysis: Analysis | None = None,  # Only an encoder has it.
    ):
        self._transforms, self._module, self._model = coder.transforms, coder.module, coder.model
        self._payload, self._size = payload, size
        self._rate = self._module.rate(setting)
        self.content, self.setting, self.tile, self.analysis = content, setting, tile, analysis
        self.streams, self.y_hat, self.crc = content.streams, content.y_hat, content.crc

    def pixels(self) -> np.ndarray:
        synthesize = self._transforms.synthesizer(self._size, TILES[self.tile], self._rate)
        return self._payload.pixels(self.content, synthesize)

    @property
    def _choice(self) -> Choice:
        assert self.analysis is not None
        return Choice(self.analysis.y, self.y_hat, self.analysis.refined, self._rate)

    def loss(self, outcome: Outcome) -> float:
        module = typing.cast(EntropyCoded, self._module)
        lmbda = module.lmbda_at(self.setting, self._model.lmbda) or 0
        distortion = None if module.has_own_loss else module.config.distortion
        if distortion == "mse":
            return outcome.bpp + lmbda * outcome.squared_error
        if distortion == "ms_ssim":
            return outcome.bpp + lmbda * (1 - metrics.ms_ssim(outcome.original, outcome.decoded))
        return outcome.bpp + self._transforms.penalty(outcome, self._choice, lmbda)

    def estimated_bits(self) -> float | None:
        if not isinstance(self._module, EntropyCoded):
            return None
        return self._transforms.estimated_bits(self._choice, TILES[self.tile])

    def likelihoods(self) -> tuple[Estimate, Params] | None:
        if not isinstance(self._module, EntropyCoded):
            return None
        estimate = self._transforms.estimate(self._choice, TILES[self.tile])
        return estimate, self._module.plain_prior(self._model.params, self.setting)

    def maps(self, decoded: np.ndarray) -> list[Map]:
        maps, stride = [], min(stride for stride, _ in self._module.latent_layout)
        if isinstance(self._payload, RangeCoded):
            coder, shapes = self._payload.coder, self._module.latent_shapes(self._size)
            streams = list(self.streams.values())
            bits = tally.bits_by_position(coder.at(self.setting), streams, *shapes)
            maps.append(Map("Bits per pixel", bits / stride**2, stride))
        elif self.content.residual is not None:
            # Classical codecs do not say where their bits go; what they add is the nearest thing.
            added = np.abs(self.content.residual).mean(axis=-1)
            maps.append(Map("Residual layer (mean size, in levels)", added, 1))
        # The importance map is not in the file, so it is found again from the decoded picture.
        features = self._transforms.analyze(decoded, TILES[self.tile], self._rate)
        if (weights := self._module.importance(features)) is not None:
            importance = np.abs(weights[0]).mean(axis=-1)
            maps.append(Map("Importance (of the decoded picture)", importance, stride))
        return maps
