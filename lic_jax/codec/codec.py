"""Pictures to .lic bytes and back."""

from __future__ import annotations

import functools
from pathlib import Path
from typing import Any

import numpy as np

from lic_jax.bitstream import container
from lic_jax.codec import model_file, rate_control, shipped
from lic_jax.codec.decoder import Decoder
from lic_jax.codec.encoder import Encoded, Encoder
from lic_jax.codec.rate_control import Request
from lic_jax.errors import LicError, log
from lic_jax.methods.base import EntropyCoded
from lic_jax.pictures import images
from lic_jax.pictures.images import Picture

__all__ = ["Codec"]


class Pipeline(Decoder):
    """Both directions of coding with one model. It can be shared between threads."""

    @property
    def variable_rate(self) -> bool:
        return self.payload.settings[0] != 0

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
        encoder = Encoder(self, picture)
        setting, effort = rate_control.choose(request, self.payload.settings, encoder)
        notice = rate_control.shortfall(request, encoder, setting, effort)
        return encoder.encode(setting, effort)._replace(notice=notice)

    def for_file(self, data: bytes) -> Pipeline:
        """A shipped model hands over to the shipped model that made the file."""
        maker = shipped.find(container.unpack(data).fingerprint)
        own = shipped.find(self.fingerprint)
        if maker is None or own is None or maker == own:
            return self
        return _other_shipped(maker, self.engine, self.max_pixels)

    def decode(self, data: bytes) -> Picture:
        other = self.for_file(data)
        return super().decode(data) if other is self else other.decode(data)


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
