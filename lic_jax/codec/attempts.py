"""The .lic files of one picture, at the settings that rate control tries."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lic_jax import metrics
from lic_jax.bitstream import container, side_parts
from lic_jax.codec import decoding
from lic_jax.pictures import sampling, transparency
from lic_jax.pictures.picture import Picture, is_grey
from lic_jax.runtime.coder import CodedPicture, Outcome, PictureCoder

_FEW_BYTES = 1500  # Twice the largest file of a photograph that was seen out of order.
_QUICK_PIXELS = 1 << 21  # On a larger picture, a few bytes are not worth eight more encodes.


class Encoded(NamedTuple):
    """A .lic file, and the coder's view of it."""

    data: bytes
    coded: CodedPicture
    setting: int
    notice: str | None = None  # How it misses its target.


class Attempts:
    """Encodes on demand and remembers the results, which rate control asks for several times."""

    def __init__(self, coder: PictureCoder, picture: Picture, tune: str):
        self._model, self._channels = coder.model, picture.channels
        self._rgb, self._visible = transparency.filled(picture), transparency.visible(picture)
        self._alpha = b"" if picture.alpha is None else side_parts.pack_alpha(picture.alpha)
        self._icc, self._tags = side_parts.pack_metadata(picture.metadata)
        self._grey = picture.channels > 2 and is_grey(self._rgb)
        self._tags += side_parts.GREY_TAG if self._grey else b""
        self._encode, self.forecast = coder.encoder(self._rgb, tune)
        self.pixel_count = self._rgb.shape[0] * self._rgb.shape[1]
        # Each is by (setting, effort). Latents are large, so only the last files are kept whole.
        self._last: dict[tuple[int, int], Encoded] = {}
        self._sizes: dict[tuple[int, int], int] = {}
        self._psnrs: dict[tuple[int, int], float] = {}

    def is_erratic(self, setting: int) -> bool:
        """Whether a higher setting may well give a smaller or worse file than this one.

        A pattern's coefficients all round alike, and a tiny file has so few that chance counts.
        """
        if sampling.is_pattern(self._rgb):
            return True
        if self.pixel_count > _QUICK_PIXELS:
            return False
        return sum(map(len, self.file(setting, 0).coded.streams.values())) < _FEW_BYTES

    def file(self, setting: int, effort: int) -> Encoded:
        """The file at this rate setting and effort."""
        if (setting, effort) not in self._last:
            self._forget(effort)
            coded = self._encode(setting, effort)
            data = self._pack(coded, setting)
            self._last[setting, effort] = Encoded(data, coded, setting)
            self._sizes[setting, effort] = len(data)
        return self._last[setting, effort]

    def _forget(self, next_effort: int) -> None:
        """Makes room. A file with effort is dear, so it outlasts the plain ones that follow it."""
        for setting, effort in list(self._last):
            if next_effort or not effort:
                del self._last[setting, effort]

    def _pack(self, coded: CodedPicture, setting: int) -> bytes:
        file = container.Container(
            method=self._model.number,
            fingerprint=self._model.fingerprint,
            width=self._rgb.shape[1],
            height=self._rgb.shape[0],
            channels=self._channels,
            tile=coded.tile,
            setting=setting,
            latent_crc=coded.crc,
            streams=tuple(coded.streams.values()),
            alpha=self._alpha,
            icc=self._icc,
            tags=self._tags,
        )
        return container.pack(file)

    def _decoded(self, setting: int, effort: int) -> np.ndarray:
        coded = self.file(setting, effort).coded
        return Picture(decoding.colour(coded, self._channels, self._grey)).rgb

    def _visible_psnr(self, decoded: np.ndarray) -> float:
        if self._visible is None or not self._visible.any():
            return metrics.psnr(self._rgb, decoded)
        return metrics.psnr(self._rgb[self._visible][None], decoded[self._visible][None])

    def size(self, setting: int, effort: int = 0) -> int:
        """The file's bytes."""
        if (setting, effort) not in self._sizes:
            self.file(setting, effort)
        return self._sizes[setting, effort]

    def psnr(self, setting: int, effort: int = 0) -> float:
        """The file's PSNR, over the pixels that can be seen."""
        if (setting, effort) not in self._psnrs:
            self._psnrs[setting, effort] = self._visible_psnr(self._decoded(setting, effort))
        return self._psnrs[setting, effort]

    def loss(self, setting: int, effort: int = 0) -> float:
        """The file's bpp + λ D, or the method's own loss."""
        decoded = self._decoded(setting, effort)
        bpp = 8 * self.size(setting, effort) / self.pixel_count
        squared_error = 255**2 * 10 ** (-self._visible_psnr(decoded) / 10)
        outcome = Outcome(self._rgb, decoded, bpp, squared_error)
        return self.file(setting, effort).coded.loss(outcome)
