"""Pictures to .lic bytes and back."""

from __future__ import annotations

import concurrent.futures
import dataclasses
import functools
import math
import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from lic_jax import methods
from lic_jax.bitstream import container
from lic_jax.bitstream.range_coder import resolve
from lic_jax.codec import decoding, lossless_form, model_file, rate_control, shipped
from lic_jax.codec.attempts import Attempts, Encoded
from lic_jax.codec.rate_control import Request
from lic_jax.errors import LicError, log
from lic_jax.pictures import images, keeping
from lic_jax.pictures.picture import DEPTH_NOTICE, Picture, is_flat
from lic_jax.runtime.coder import CodedPicture, PictureCoder
from lic_jax.runtime.model import ExportedModel

if TYPE_CHECKING:
    from PIL.Image import Image

    from lic_jax.codec.float_model import FloatModel

__all__ = ["Codec"]

_BOUND = f"this file is bound to this machine: {methods.MACHINE_BOUND}"


class Codec:
    """What `lic_jax.load` returns. It can be shared between threads, and pickled.

    Later releases keep `compress`, `decompress` and `model`. The rest serves the commands.
    """

    def __init__(
        self, exported: ExportedModel, range_coder: str = "auto", max_pixels: int | None = None
    ):
        self.exported, self.max_pixels = exported, max_pixels
        self.range_coder = resolve(range_coder)
        self.coder: PictureCoder = methods.coder_class(exported.method)(exported, self.range_coder)

    def __reduce__(self) -> tuple[type[Codec], tuple[ExportedModel, str, int | None]]:
        """Compiled code and locks cannot be pickled, so a copy starts again from the model."""
        return type(self), (self.exported, self.range_coder, self.max_pixels)

    @functools.cached_property
    def model(self) -> FloatModel:
        """The model as a differentiable function of a batch of images. This imports JAX."""
        import jax

        from lic_jax.codec.float_model import FloatModel

        with jax.ensure_compile_time_eval():  # The first use may be inside `jit`.
            params = jax.device_put(self.exported.params)
        return FloatModel(self.exported.module, params, self.coder.settings)

    def compress(
        self,
        image: Image | np.ndarray | Picture,
        *,
        quality: float | None = None,
        target_bpp: float | None = None,
        target_bytes: int | None = None,
        target_psnr: float | None = None,
        effort: int = 0,
        tune: str | None = None,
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
            tune: what the bits are spent on: `look` or `psnr`. By default it is `look` where the
                model was trained for that, unless there is a `target_psnr`.
            lossless: stores the pixels exactly. The image may then be an array of uint16.
            metadata: what is kept of a PIL image's: `colour`, `all` or `none`.
        """
        _check_not_forked()
        picture = images.as_picture(image, deep=lossless)
        if not lossless:  # Only a caller who asks for 16 bits gets them from `decompress`.
            picture = dataclasses.replace(picture, deep=None)
        request = Request(quality, target_bpp, target_bytes, target_psnr, effort, tune)
        data, notices = self.compress_picture(picture, request, lossless, metadata)
        for notice in notices:
            log.warning(notice)
        return data

    def decompress(self, data: bytes) -> np.ndarray:
        """Returns the channels that the image had: uint8, or uint16 from a lossless 16-bit file."""
        _check_not_forked()
        return self.decode(data).samples

    @property
    def variable_rate(self) -> bool:
        """Whether the model takes a quality or a target."""
        return self.coder.settings[0] != 0

    def check(self, request: Request) -> None:
        """Refuses a request that this model cannot serve."""
        if request.given and not self.variable_rate:
            raise LicError(
                f"{next(iter(request.given))} needs a variable-rate model, and "
                f"{self.exported.name} ({self.exported.method}) has one rate: "
                "train with --lmbda_range"
            )
        if request.effort:
            self.coder.check_effort()
        if request.tune not in (None, *self.coder.tunings):
            raise LicError(
                f"tune={request.tune} needs a pyramid model, such as the default one, "
                f"and {self.exported.name} is {self.exported.method}"
            )

    def encode(self, picture: Picture, request: Request | None = None) -> Encoded:
        """The model's own file of a picture, even where a lossless one would be smaller."""
        self.check(request := request or Request())
        height, width = picture.pixels.shape[:2]
        images.check_size(height, width, self.max_pixels)
        default = self.coder.tunings[0] if request.target_psnr is None else "psnr"
        attempts = Attempts(self.coder, picture, request.tune or default)
        setting, effort = rate_control.choose(request, self.coder.settings, attempts)
        notice = rate_control.shortfall(request, attempts, setting, effort)
        return attempts.file(setting, effort)._replace(notice=notice)

    def compress_picture(
        self, picture: Picture, request: Request, lossless: bool = False, metadata: str = "colour"
    ) -> tuple[bytes, list[str]]:
        """The file for a user, in whichever form serves, and notices of all that it lacks."""
        picture = keeping.apply(picture, metadata)
        height, width = picture.pixels.shape[:2]
        images.check_size(height, width, self.max_pixels)
        lossless_notices = list(picture.notices)
        if picture.deep is not None:
            lossless_notices.remove(DEPTH_NOTICE)
        if lossless:
            request.check_lossless()
            keeping.check_lossless(picture)
            return lossless_form.encode(picture), lossless_notices
        budget = request.budget(height * width)
        with concurrent.futures.ThreadPoolExecutor(1) as helper:
            estimate = helper.submit(self._lossless_size, picture)
            try:
                data, coded, setting, notice = self.encode(picture, request)
            except rate_control.OutOfReach as miss:
                most = miss.nearest_bytes - 1 if budget is None else budget
                if exact := lossless_form.within(picture, most, estimate.result()):
                    return exact, lossless_notices
                raise
        del coded  # Its latents are large, and lossless coding needs the room.
        most = len(data) - 1
        if budget is not None and setting != self.coder.settings[-1]:
            most = budget  # It costs quality, so any exact file in it wins.
        elif budget is None and is_flat(picture.samples):
            most = math.inf  # The model would round its colour better or worse by chance.
        if exact := lossless_form.within(picture, most, estimate.result()):
            return exact, lossless_notices
        bound = None if methods.is_portable(self.exported.number) else _BOUND
        return data, [*picture.notices, *filter(None, [notice, bound])]

    def _lossless_size(self, picture: Picture) -> float:
        # Whoever gives a model of their own wants to see what that model does.
        is_shipped = shipped.find(self.exported.fingerprint)
        return lossless_form.estimate(picture) if is_shipped else math.inf

    def for_file(self, data: bytes) -> Codec:
        """The codec for a file: a shipped model hands over to the shipped model that made it."""
        maker = shipped.find(container.unpack(data).fingerprint)
        own = shipped.find(self.exported.fingerprint)
        if maker is None or own is None or maker == own:
            return self
        return _other_shipped(maker, self.range_coder, self.max_pixels)

    def read_streams(self, data: bytes) -> CodedPicture:
        """Decodes a file of this very model as far as its latents."""
        file = decoding.open_file(self.coder, data, self.max_pixels)
        return decoding.read_streams(self.coder, file)

    def decode(self, data: bytes) -> Picture:
        """The picture in a .lic file, with its metadata."""
        if (file := container.unpack(data)).lossless:
            return lossless_form.decode(file, self.max_pixels)
        coder = self.for_file(data).coder
        return decoding.picture(coder, decoding.open_file(coder, data, self.max_pixels))


@functools.cache
def _other_shipped(path: Path, range_coder: str, max_pixels: int | None) -> Codec:
    return Codec(model_file.read(path), range_coder, max_pixels)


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
