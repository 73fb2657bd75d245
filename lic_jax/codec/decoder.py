"""From .lic bytes to a picture."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any

import numpy as np

from lic_jax import methods
from lic_jax.bitstream import container, lossless, range_coder
from lic_jax.bitstream.container import TILES, Container
from lic_jax.codec.model_file import Model
from lic_jax.entropy.payload import Content, Latents, Payload
from lic_jax.errors import LicError
from lic_jax.pictures import images
from lic_jax.pictures.images import Picture
from lic_jax.pyramid.integer import coder as pyramid
from lic_jax.runtime import tiles

if TYPE_CHECKING:
    from lic_jax.autoencoder.transforms import Transforms


class Decoder:
    """Decodes the files of one model. It can be shared between threads."""

    def __init__(self, model: Model, engine: str = "auto", max_pixels: int | None = None):
        self.model, self.max_pixels = model, max_pixels
        self.engine = range_coder.resolve(engine)
        self.fingerprint = model.digest[: container.FINGERPRINT_BYTES]
        self.payload: Payload
        try:
            if model.method == pyramid.METHOD:  # Asking its module would import JAX.
                self.payload = pyramid.PyramidCoder(model.params, model.tables)
            else:
                self.payload = model.module.payload(model.params, model.tables, self.engine)
        except LicError as error:
            raise LicError(f"cannot use the model {model.name}: {error}") from None

    @functools.cached_property
    def transforms(self) -> Transforms:
        from lic_jax.autoencoder.transforms import Transforms

        return Transforms(self.model)

    @functools.cached_property
    def _machine_bound(self) -> Payload:
        """For a file that says that its entropy model ran in float, though it need not."""
        module: Any = self.model.module
        return module.range_coded(self.model.params, self.model.tables, self.engine, portable=False)

    def __reduce__(self) -> tuple[Any, ...]:
        """Compiled code and locks cannot be pickled, so a copy starts again from the model."""
        return type(self), (self.model, self.engine, self.max_pixels)

    def open(self, data: bytes) -> Container:
        """Checks all that can be checked before anything is allocated or compiled."""
        file = container.unpack(data)
        numbers = self.model.number, methods.number(self.model.method, portable=False)
        if file.method not in numbers or file.fingerprint != self.fingerprint:
            lacking = methods.is_outside(file.method) and self.model.method in methods.NAMES
            raise LicError(
                f"wrong model: the file was made with the {methods.by_number(file.method)} model "
                f"{file.fingerprint.hex()}, and {self.model.name} is {self.fingerprint.hex()}"
                + (
                    f": name that model with --model, and its code with {methods.HOW_TO_NAME}"
                    * lacking
                )
            )
        images.check_size(file.height, file.width, self.max_pixels)
        if (
            not tiles.usable((file.height, file.width), file.tile)
            or file.setting not in self.payload.settings
        ):
            raise LicError("the file is damaged: its tile shape or rate setting is impossible")
        return file

    def content(self, file: Container) -> Content:
        size = file.height, file.width
        hint = "" if methods.is_portable(file.method) else f"; {methods.MACHINE_BOUND}"
        payload = self.payload if file.method == self.model.number else self._machine_bound
        try:
            content = payload.decode_expecting(file.payloads, file.setting, size, file.latent_crc)
        except range_coder.RanOut as error:
            raise LicError(f"{error}{hint}") from None
        if content.crc != file.latent_crc:
            cause = "the decoded latents differ from the encoder's: their checksum does not match"
            raise LicError(cause + hint)
        return content

    def decode(self, data: bytes) -> Picture:
        file = self.open(data)
        # The cheap parts come first, so that their damage is found at once.
        size, metadata = (file.height, file.width), lossless.unpack_metadata(file)
        alpha = lossless.unpack_alpha(file.alpha, *size) if file.channels in (2, 4) else None
        pixels = self.colour(self.content(file), file)
        if alpha is not None:
            pixels = np.dstack([pixels, alpha])
        return Picture(np.ascontiguousarray(pixels), metadata)

    def colour(self, content: Content, file: Container) -> np.ndarray:
        def synthesize(y_hat: Latents) -> np.ndarray:
            size, rate = (file.height, file.width), self.model.module.rate(file.setting)
            return self.transforms.synthesize(y_hat, size, TILES[file.tile], rate)

        pixels = self.payload.pixels(content, synthesize)
        return (
            pixels
            if file.channels > 2
            else ((pixels.sum(axis=-1, dtype=np.uint16) + 1) // 3).astype(np.uint8)
        )
