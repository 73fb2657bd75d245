"""Pictures to .lic bytes and back."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np

from lic_jax import images, methods, metrics
from lic_jax.codec import rate_control, tiles
from lic_jax.codec.model_file import Model
from lic_jax.codec.rate_control import Request
from lic_jax.codec.transforms import Transforms
from lic_jax.coding import container, lossless, range_coder
from lic_jax.coding.container import TILES, Container
from lic_jax.errors import LicError, log
from lic_jax.images import Picture
from lic_jax.methods.payload import Content

__all__ = ["Codec"]


class Encoded(NamedTuple):
    data: bytes
    y: np.ndarray
    content: Content
    tile: tiles.Size
    notice: str | None = None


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

    def encode(self, picture: Picture, request: Request | None = None) -> Encoded:
        request, module = request or Request(), self.model.module
        self.check(request)
        height, width = size = picture.pixels.shape[:2]
        images.check_size(height, width, self.max_pixels)
        rgb, index = picture.rgb, tiles.choose(tiles.round_up(size, module.multiple), module.halo)
        y = np.asarray(module.latent(self.transforms.analyze(rgb, TILES[index])))
        alpha = b"" if picture.alpha is None else lossless.pack_alpha(picture.alpha)
        icc = lossless.pack_icc(picture.icc)
        synthesize = functools.partial(self.transforms.synthesize, size=size, tile=TILES[index])

        @functools.lru_cache(maxsize=2)
        def at(setting: int) -> Encoded:
            content = self.payload.encode(y, setting, rgb, synthesize)
            header = self.fingerprint, width, height, picture.channels, index, setting, content.crc
            file = Container(
                methods.number(self.model.method),
                *header,
                tuple(content.streams.values()),
                alpha,
                icc,
            )
            return Encoded(container.pack(file), y, content, TILES[index])

        @functools.cache
        def psnr_at(setting: int) -> float:
            decoded = self._colour(at(setting).content, size, TILES[index], picture.channels)
            return metrics.psnr(rgb, Picture(decoded).rgb)

        settings, pixels = self.payload.settings, height * width
        setting = rate_control.choose(request, settings, pixels, lambda s: len(at(s).data), psnr_at)
        notice = rate_control.shortfall(
            request, len(at(setting).data), pixels, lambda: psnr_at(setting)
        )
        return at(setting)._replace(notice=notice)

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
        file = self.open(data)
        size = file.height, file.width
        pixels = self._colour(self.content(file), size, TILES[file.tile], file.channels)
        if file.channels in (2, 4):
            pixels = np.dstack([pixels, lossless.unpack_alpha(file.alpha, *size)])
        return Picture(np.ascontiguousarray(pixels), lossless.unpack_icc(file.icc))

    def _colour(
        self, content: Content, size: tiles.Size, tile: tiles.Size, channels: int
    ) -> np.ndarray:
        pixels = self.transforms.synthesize(content.y_hat, size, tile)
        if content.residual is not None:
            pixels = (pixels + content.residual).clip(0, 255).astype(np.uint8)
        return (
            pixels
            if channels > 2
            else ((pixels.sum(axis=-1, dtype=np.uint16) + 1) // 3).astype(np.uint8)
        )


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
    ) -> bytes:
        """Returns the contents of a .lic file.

        Args:
            image: a PIL image, or an array of shape H x W (grey), H x W x 3 or H x W x 4, either
                uint8 or floats in 0..1.
            quality: 1 to 100, for a variable-rate model. In its place, give one of the targets.
            target_bpp, target_bytes: a size that the file does not exceed.
            target_psnr: a PSNR in dB that the decoded image reaches.
        """
        picture = images.as_picture(image)
        encoded = self._pipeline.encode(
            picture, Request(quality, target_bpp, target_bytes, target_psnr)
        )
        for notice in filter(None, (*picture.notices, encoded.notice)):
            log.warning(notice)
        return encoded.data

    def decompress(self, data: bytes) -> np.ndarray:
        """Returns uint8 pixels, with the channels that the image had."""
        return self._pipeline.decode(data).pixels
