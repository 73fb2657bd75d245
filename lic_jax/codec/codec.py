"""Pictures to .lic bytes and back."""

from __future__ import annotations

import functools
from pathlib import Path
from typing import Any

import numpy as np

from lic_jax import images, methods
from lic_jax.codec import model_file, rate_control, shipped, tiles
from lic_jax.codec.model_file import Model
from lic_jax.codec.rate_control import Request
from lic_jax.codec.transforms import Transforms
from lic_jax.codec.trials import Encoded, Trials
from lic_jax.coding import container, lossless, range_coder
from lic_jax.coding.container import TILES, Container
from lic_jax.errors import LicError, log
from lic_jax.images import Picture
from lic_jax.methods.base import EntropyCoded
from lic_jax.methods.payload import Content

__all__ = ["Codec"]


class Pipeline:
    """Every stage of coding with one model. It can be shared between threads."""

    def __init__(self, model: Model, engine: str = "auto", max_pixels: int | None = None):
        self.model, self.max_pixels = model, max_pixels
        self.engine = range_coder.resolve(engine)
        self.fingerprint = model.digest[: container.FINGERPRINT_BYTES]
        self.transforms = Transforms(model)
        try:
            self.payload = model.module.payload(model.params, model.tables, self.engine)
        except LicError as error:
            raise LicError(f"cannot use the model {model.name}: {error}") from None

    @property
    def variable_rate(self) -> bool:
        return list(self.payload.settings[:1]) != [0]

    def check(self, request: Request) -> None:
        if request.given and not self.variable_rate:
            raise LicError(
                f"{next(iter(request.given))} needs a variable-rate model, and {self.model.name} "
                f"({self.model.method}) has one rate: train a model for each λ"
            )
        module = self.model.module
        if request.effort and not isinstance(module, EntropyCoded):
            raise LicError(f"effort needs a rate estimate, which {self.model.method} lacks")
        if request.effort and module.lmbda_at(self.payload.settings[0], self.model.lmbda) is None:
            raise LicError(f"effort needs the λ of {self.model.name}: import it again with --lmbda")

    def encode(self, picture: Picture, request: Request | None = None) -> Encoded:
        self.check(request := request or Request())
        height, width = picture.pixels.shape[:2]
        images.check_size(height, width, self.max_pixels)
        trials = Trials(self, picture)
        choice = rate_control.choose(request, self.payload.settings, trials)
        return trials.encode(*choice)._replace(
            notice=rate_control.shortfall(request, trials, *choice)
        )

    def for_file(self, data: bytes) -> Pipeline:
        """A shipped model hands over to the shipped model that made the file."""
        path = shipped.find(container.unpack(data).fingerprint)
        if not path or shipped.find(self.fingerprint) in (None, path):
            return self
        return _other_shipped(path, self.engine, self.max_pixels)

    def open(self, data: bytes) -> Container:
        """Checks all that can be checked before anything is allocated or compiled."""
        file = container.unpack(data)
        if (methods.by_number(file.method), file.fingerprint) != (
            self.model.method,
            self.fingerprint,
        ):
            raise LicError(
                f"wrong model: the file was made with the {methods.by_number(file.method)} model "
                f"{file.fingerprint.hex()}, and {self.model.name} is {self.fingerprint.hex()}"
            )
        images.check_size(file.height, file.width, self.max_pixels)
        if (
            not tiles.usable((file.height, file.width), file.tile)
            or file.setting not in self.payload.settings
        ):
            raise LicError("the file is damaged: its tile shape or rate setting is impossible")
        return file

    def latent_shape(self, file: Container) -> tuple[int, ...]:
        module = self.model.module
        height, width = tiles.round_up((file.height, file.width), module.multiple)
        return 1, height // module.stride, width // module.stride, module.latent_channels

    def content(self, file: Container) -> Content:
        size = file.height, file.width
        content = self.payload.decode(file.payloads, file.setting, self.latent_shape(file), size)
        if content.crc != file.latent_crc:
            raise LicError(
                "the decoded latents differ from the encoder's: their checksum does not match"
            )
        return content

    def decode(self, data: bytes) -> Picture:
        if (other := self.for_file(data)) is not self:
            return other.decode(data)
        file = self.open(data)
        size = file.height, file.width
        pixels = self.colour(self.content(file), file)
        if file.channels in (2, 4):
            pixels = np.dstack([pixels, lossless.unpack_alpha(file.alpha, *size)])
        return Picture(np.ascontiguousarray(pixels), lossless.unpack_icc(file.icc))

    def colour(self, content: Content, file: Container) -> np.ndarray:
        size, contrast = (file.height, file.width), self.model.module.contrast(file.setting)
        pixels = self.transforms.synthesize(content.y_hat, size, TILES[file.tile], contrast)
        if content.residual is not None:
            pixels = (pixels + content.residual).clip(0, 255).astype(np.uint8)
        return (
            pixels
            if file.channels > 2
            else ((pixels.sum(axis=-1, dtype=np.uint16) + 1) // 3).astype(np.uint8)
        )


@functools.cache
def _other_shipped(path: Path, engine: str, max_pixels: int | None) -> Pipeline:
    return Pipeline(model_file.read(path), engine, max_pixels)


class Codec:
    """What `lic_jax.load` returns. It can be shared between threads."""

    def __init__(self, pipeline: Pipeline):
        self._pipeline = pipeline

    def compress(
        self,
        image: Any,
        *,
        quality: float | None = None,
        target_bpp: float | None = None,
        target_bytes: int | None = None,
        target_psnr: float | None = None,
        effort: int = 0,
    ) -> bytes:
        """Returns the contents of a .lic file.

        Args:
            image: a PIL image, or an array of shape H x W (grey), H x W x 3 or H x W x 4, either
                uint8 or floats in 0..1.
            quality: 1 to 100, for a variable-rate model. In its place, give one of the targets.
            target_bpp, target_bytes: a size that the file does not exceed.
            target_psnr: a PSNR in dB that the decoded image reaches.
            effort: 0 to 10. Above 0, time is spent on finding better latents for this image.
        """
        picture = images.as_picture(image)
        encoded = self._pipeline.encode(
            picture, Request(quality, target_bpp, target_bytes, target_psnr, effort)
        )
        for notice in filter(None, (*picture.notices, encoded.notice)):
            log.warning(notice)
        return encoded.data

    def decompress(self, data: bytes) -> np.ndarray:
        """Returns uint8 pixels, with the channels that the image had."""
        return self._pipeline.decode(data).pixels
