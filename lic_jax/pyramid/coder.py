"""The `PictureCoder` of `pyramid`. Only effort and the checks of a new model import JAX."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

import numpy as np

from lic_jax.bitstream.container import TILES, Container
from lic_jax.entropy import contrast
from lic_jax.errors import LicError
from lic_jax.pyramid import forecast, look
from lic_jax.pyramid.integer import analysis
from lic_jax.pyramid.integer.coder import STEPS_STREAM, Coded, Header, IntegerCoder, as_latents
from lic_jax.runtime.coder import CodedPicture, Encoder, Macs, Map, Outcome, PictureCoder
from lic_jax.runtime.model import ExportedModel

if TYPE_CHECKING:
    from lic_jax.methods.base import Method
    from lic_jax.runtime.programs import Programs


class PyramidCoder(PictureCoder):
    """Codes with the integer twins of the model's networks."""

    uses_tiles = False
    settings = contrast.SETTINGS

    def __init__(self, model: ExportedModel, range_coder: str):
        """The range coder is part of its compiled loops, so there is no choice of one."""
        super().__init__(model, range_coder)
        self._programs: Programs | None = None
        self.tunings = ("look", "psnr") if model.config.get("look_share") else ("psnr", "look")
        try:
            self.integer = IntegerCoder(model.params, model.tables, model.config)
        except LicError as error:
            raise LicError(f"cannot use the model {model.name}: {error}") from None

    def encoder(self, rgb: np.ndarray, tune: str) -> Encoder:
        step_map = look.choose_map(rgb) if tune == "look" else None
        return Encoder(
            functools.partial(self._encode, rgb, step_map),
            lambda: forecast.make(rgb, look.choose(step_map, 1)),
        )

    def _encode(
        self, rgb: np.ndarray, step_map: np.ndarray | None, setting: int, effort: int
    ) -> CodedPicture:
        steps = look.choose(step_map, setting)
        if not effort:
            return CodedByPyramid(self.integer, self.integer.encode(rgb, setting, steps))

        from lic_jax.pyramid.effort import reprice
        from lic_jax.runtime.programs import Programs

        self._programs = self._programs or Programs(self.model.module, self.model.params)
        header = Header(rgb.shape[:2], setting, steps)
        bands = reprice(self._programs, self.integer, rgb, header, effort)
        return CodedByPyramid(self.integer, self.integer.encode_points(bands, header))

    def decode(self, file: Container) -> CodedPicture:
        size = file.height, file.width
        coded = self.integer.decode(file.streams, size, file.setting, file.latent_crc)
        return CodedByPyramid(self.integer, coded)

    def check_effort(self) -> None:
        """Every model of this method can use it."""

    def warm_up(self) -> None:
        coded = self.encoder(np.zeros((1, 1, 3), np.uint8), self.tunings[0]).encode(1, 0)
        self.integer.decode(list(coded.streams.values()), (1, 1), 1)

    @property
    def compile_seconds(self) -> float:
        return self._programs.compile_seconds if self._programs else 0.0

    def fault(self, rgb: np.ndarray) -> str | None:
        from lic_jax.pyramid import self_check

        return self_check.fault(self.model, self.integer, rgb)

    @staticmethod
    def macs(module: Method) -> Macs:
        from lic_jax.pyramid import method

        return method.macs(module)


class CodedByPyramid(CodedPicture):
    """The integer coder's result, whose last networks run only when the pixels are asked for."""

    tile = len(TILES) - 1  # The header needs one that suits any size.

    def __init__(self, coder: IntegerCoder, coded: Coded):
        self._coder, self._coded = coder, coded
        self.streams, self.y_hat, self.crc = coded.streams, as_latents(coded.bands), coded.crc

    def pixels(self) -> np.ndarray:
        return self._coder.pixels(self._coded)

    def loss(self, outcome: Outcome) -> float:
        header, squared_error = self._coded.header, outcome.squared_error
        if header.steps:
            error = analysis.error(outcome.original, outcome.decoded, header.steps)
            squared_error = np.square(error).mean(dtype=np.float64)
        return outcome.bpp + contrast.lmbda(header.setting) * squared_error

    def estimated_bits(self) -> float:
        steps_bits = 8 * len(self.streams.get(STEPS_STREAM, b""))
        return float(sum(level.sum() for level in self._coded.bits_by_level())) + steps_bits

    def maps(self, decoded: np.ndarray) -> list[Map]:
        *levels, coarsest, low = self._coded.bits_by_level()
        bits = coarsest + low
        for finer in reversed(levels):  # A position's bits are shared by the four below it.
            shared = np.kron(bits, np.full((2, 2), 0.25))
            bits = finer + shared[: finer.shape[0], : finer.shape[1]]
        return [Map("Bits per pixel", bits / 4, 2)]
