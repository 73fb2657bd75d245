"""Pictures to .lic bytes and back."""

from __future__ import annotations

import concurrent.futures
import dataclasses
import functools
import math
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from lic_jax import methods
from lic_jax.bitstream import container
from lic_jax.codec import lossless_form, model_file, rate_control, shipped
from lic_jax.codec.decoder import Decoder
from lic_jax.codec.encoder import Encoded, Encoder
from lic_jax.codec.rate_control import Request
from lic_jax.errors import LicError, log
from lic_jax.pictures import images, keeping
from lic_jax.pictures.picture import DEPTH_NOTICE, Picture

if TYPE_CHECKING:
    from lic_jax.codec.float_model import FloatModel

__all__ = ["Codec"]

_BOUND = f"this file is bound to this machine: {methods.MACHINE_BOUND}"


class Pipeline(Decoder):
    """Both directions of coding with one model. It can be shared between threads."""

    @property
    def variable_rate(self) -> bool:
        return self.payload.settings[0] != 0

    @functools.cached_property
    def float_model(self) -> FloatModel:
        import jax

        from lic_jax.codec.float_model import FloatModel

        with jax.ensure_compile_time_eval():  # The first use may be inside `jit`.
            params = jax.device_put(self.model.params)
        return FloatModel(self.model.module, params, self.payload.settings)

    def check(self, request: Request) -> None:
        if request.given and not self.variable_rate:
            raise LicError(
                f"{next(iter(request.given))} needs a variable-rate model, and {self.model.name} "
                f"({self.model.method}) has one rate: train with --lmbda_range"
            )
        if not request.effort:
            return
        if not self.model.module.has_effort:
            raise LicError(f"effort needs a rate estimate, which {self.model.method} lacks")
        if self.model.module.lmbda_at(self.payload.settings[0], self.model.lmbda) is None:
            raise LicError(f"effort needs the λ of {self.model.name}: import it again with --lmbda")

    def encode(self, picture: Picture, request: Request | None = None) -> Encoded:
        """With the model alone."""
        self.check(request := request or Request())
        height, width = picture.pixels.shape[:2]
        images.check_size(height, width, self.max_pixels)
        encoder = Encoder(self, picture)
        setting, effort = rate_control.choose(request, self.payload.settings, encoder)
        notice = rate_control.shortfall(request, encoder, setting, effort)
        return encoder.encode(setting, effort)._replace(notice=notice)

    def compress(
        self, picture: Picture, request: Request, lossless: bool = False, metadata: str = "colour"
    ) -> tuple[bytes, list[str]]:
        """The file for a user, in whichever form serves, and notices of all that it lacks."""
        picture = keeping.apply(picture, metadata)
        height, width = picture.pixels.shape[:2]
        images.check_size(height, width, self.max_pixels)
        exact_notices = list(picture.notices)
        if picture.deep is not None:
            exact_notices.remove(DEPTH_NOTICE)
        if lossless:
            request.check_lossless()
            keeping.check_lossless(picture)
            return lossless_form.encode(picture), exact_notices
        with concurrent.futures.ThreadPoolExecutor(1) as helper:
            estimate = helper.submit(self._exact_estimate, picture)
            try:
                encoded = self.encode(picture, request)
            except rate_control.OutOfReach as miss:
                budget = request.budget(height * width)
                limit = miss.nearest_bytes if budget is None else math.floor(budget) + 1
                if exact := lossless_form.below(picture, limit, estimate.result()):
                    return exact, exact_notices
                raise
        data, notice = encoded.data, encoded.notice
        del encoded  # Its latents are large, and lossless coding needs the room.
        if exact := lossless_form.below(picture, len(data), estimate.result()):
            return exact, exact_notices
        bound = None if methods.is_portable(self.model.number) else _BOUND
        return data, [*picture.notices, *filter(None, [notice, bound])]

    def _exact_estimate(self, picture: Picture) -> float:
        # Whoever gives a model of their own wants to see what that model does.
        return lossless_form.estimate(picture) if shipped.find(self.fingerprint) else math.inf

    def for_file(self, data: bytes) -> Pipeline:
        """A shipped model hands over to the shipped model that made the file."""
        maker = shipped.find(container.unpack(data).fingerprint)
        own = shipped.find(self.fingerprint)
        if maker is None or own is None or maker == own:
            return self
        return _other_shipped(maker, self.engine, self.max_pixels)

    def decode(self, data: bytes) -> Picture:
        if (file := container.unpack(data)).lossless:
            return lossless_form.decode(file, self.max_pixels)
        other = self.for_file(data)
        return super().decode(data) if other is self else other.decode(data)


@functools.cache
def _other_shipped(path: Path, engine: str, max_pixels: int | None) -> Pipeline:
    return Pipeline(model_file.read(path), engine, max_pixels)


@functools.cache
def _first_user() -> int:
    return os.getpid()


def _check_not_forked() -> None:
    """A fork copies none of the threads that coding has started, and would wait for them."""
    if _first_user() != os.getpid():
        raise LicError(
            "a codec cannot work in a process that was forked after coding began: "
            "use the start method spawn or forkserver"
        )


class Codec:
    """What `lic_jax.load` returns. It can be shared between threads, and pickled."""

    def __init__(self, pipeline: Pipeline):
        self._pipeline = pipeline

    @property
    def model(self) -> FloatModel:
        """The model as a differentiable function of a batch of images. This imports JAX."""
        return self._pipeline.float_model

    def compress(
        self,
        image: Any,
        *,
        quality: float | None = None,
        target_bpp: float | None = None,
        target_bytes: int | None = None,
        target_psnr: float | None = None,
        effort: int = 0,
        lossless: bool = False,
        metadata: str = "colour",
    ) -> bytes:
        """Returns the contents of a .lic file.

        Args:
            image: a PIL image, or an array of shape H x W (grey), H x W x 3 or H x W x 4, either
                uint8 or floats in 0..1.
            quality: 1 to 100, for a variable-rate model. In its place, give one of the targets.
            target_bpp, target_bytes: a size that the file does not exceed.
            target_psnr: a PSNR in dB that the decoded image reaches.
            effort: 0 to 10. Above 0, time is spent on finding better latents for this image.
            lossless: stores the pixels exactly. The image may then be an array of uint16.
            metadata: what is kept of a PIL image's: `colour`, `all` or `none`.
        """
        _check_not_forked()
        picture = images.as_picture(image, deep=lossless)
        if not lossless:  # Only a caller who asks for 16 bits gets them from `decompress`.
            picture = dataclasses.replace(picture, deep=None)
        request = Request(quality, target_bpp, target_bytes, target_psnr, effort)
        data, notices = self._pipeline.compress(picture, request, lossless, metadata)
        for notice in notices:
            log.warning(notice)
        return data

    def decompress(self, data: bytes) -> np.ndarray:
        """Returns the channels that the image had: uint8, or uint16 from a lossless 16-bit file."""
        _check_not_forked()
        return self._pipeline.decode(data).samples
