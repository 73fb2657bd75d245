"""Codes one picture at the settings that rate control tries."""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from lic_jax import metrics
from lic_jax.bitstream import container, lossless
from lic_jax.bitstream.container import TILES, Container
from lic_jax.codec.decoder import Decoder
from lic_jax.entropy.payload import Content, Latents, Refined, Source, each
from lic_jax.pictures import transparency
from lic_jax.pictures.images import Picture
from lic_jax.pyramid.integer.coder import PyramidCoder
from lic_jax.runtime import tiles


class Encoded(NamedTuple):
    data: bytes
    y: Latents
    refined: Refined | None
    content: Content
    tile: tiles.Size
    setting: int
    notice: str | None = None

    @property
    def latents(self) -> tuple[Any, ...]:
        """What a rate estimate needs."""
        effort = () if self.refined is None else (self.refined.side,)
        return self.y, self.content.y_hat, effort, self.setting


class Encoder:
    """It remembers its results, since rate control asks for each several times."""

    def __init__(self, decoder: Decoder, picture: Picture):
        self._decoder, self._picture = decoder, picture
        self._rgb, self._visible = transparency.filled(picture), transparency.visible(picture)
        self._size = self._rgb.shape[:2]
        self.pixel_count = math.prod(self._size)
        self._alpha = b"" if picture.alpha is None else lossless.pack_alpha(picture.alpha)
        self._icc, self._tags = lossless.pack_metadata(picture.metadata)
        # Latents are large, so only the last ones are kept.
        self._latent: tuple[tuple[float, ...], Latents] | None = None
        self._last: dict[tuple[int, int], Encoded] = {}
        self._sizes: dict[tuple[int, int], int] = {}
        self._scores: dict[tuple[int, int], float] = {}

    def encode(self, setting: int, effort: int) -> Encoded:
        if (setting, effort) not in self._last:
            # A result with effort is dear, so it outlasts the plain ones that follow it.
            refined = {(s, e): kept for (s, e), kept in self._last.items() if e}
            self._last = {} if effort else refined
            self._last[setting, effort] = self._encode(setting, effort)
        return self._last[setting, effort]

    def _by_flax(self, setting: int, effort: int) -> tuple[Source, Content, int]:
        decoder, module = self._decoder, self._decoder.model.module
        index = tiles.choose(tiles.round_up(self._size, module.multiple), module.halo)
        tile, rate = TILES[index], module.rate(setting)
        if not self._latent or self._latent[0] != rate:
            self._latent = None
            features = decoder.transforms.analyze(self._rgb, tile, rate)
            self._latent = rate, each(np.asarray, module.latent(features))
        synthesize = functools.partial(
            decoder.transforms.synthesize, size=self._size, tile=tile, rate=rate
        )
        source = Source(self._latent[1], self._rgb, synthesize)
        content = decoder.payload.encode(source, setting)
        if effort:
            from lic_jax.autoencoder.effort import refine

            y, side = refine(decoder.transforms, source.y, content.side, self._rgb, setting, effort)
            source = source._replace(y=y, refined=Refined(side))
            content = decoder.payload.encode(source, setting)
        return source, content, index

    def _by_pyramid(
        self, coder: PyramidCoder, setting: int, effort: int
    ) -> tuple[Source, Content, int]:
        if effort:
            from lic_jax.pyramid.effort import reprice

            points = reprice(self._decoder.transforms, coder, self._rgb, setting, effort)
            content = coder.encode(Source(points, self._rgb, np.asarray), setting)
        else:
            content = coder.encode_pixels(self._rgb, setting)
        return Source(content.y_hat, self._rgb, np.asarray), content, len(TILES) - 1

    def _encode(self, setting: int, effort: int) -> Encoded:
        decoder = self._decoder
        if isinstance(decoder.payload, PyramidCoder):
            source, content, tile = self._by_pyramid(decoder.payload, setting, effort)
        else:
            source, content, tile = self._by_flax(setting, effort)
        file = Container(
            decoder.model.number,
            decoder.fingerprint,
            self._size[1],
            self._size[0],
            self._picture.channels,
            tile,
            setting,
            content.crc,
            tuple(content.streams.values()),
            self._alpha,
            self._icc,
            self._tags,
        )
        return Encoded(
            container.pack(file), source.y, source.refined, content, TILES[tile], setting
        )

    def _decoded(self, setting: int, effort: int) -> np.ndarray:
        encoded = self.encode(setting, effort)
        return Picture(self._decoder.colour(encoded.content, container.unpack(encoded.data))).rgb

    def size(self, setting: int, effort: int = 0) -> int:
        if (setting, effort) not in self._sizes:
            self._sizes[setting, effort] = len(self.encode(setting, effort).data)
        return self._sizes[setting, effort]

    def psnr(self, setting: int, effort: int = 0) -> float:
        """Of the pixels that can be seen."""
        if (setting, effort) not in self._scores:
            pair = self._rgb, self._decoded(setting, effort)
            if self._visible is not None and self._visible.any():
                pair = pair[0][self._visible][None], pair[1][self._visible][None]
            self._scores[setting, effort] = metrics.psnr(*pair)
        return self._scores[setting, effort]

    def cost(self, setting: int, effort: int = 0) -> float:
        """bpp + λ D, or the method's own loss."""
        bpp, module = 8 * self.size(setting, effort) / self.pixel_count, self._decoder.model.module
        lmbda = module.lmbda_at(setting, self._decoder.model.lmbda) or 0
        if module.has_own_loss or module.config.distortion not in ("mse", "ms_ssim"):
            encoded, decoded = self.encode(setting, effort), self._decoded(setting, effort)
            latents = encoded.y, encoded.content.y_hat
            return bpp + self._decoder.transforms.penalty(self._rgb, decoded, latents, bpp, lmbda)
        if module.config.distortion == "mse":
            return bpp + lmbda * 255**2 * 10 ** (-self.psnr(setting, effort) / 10)
        return bpp + lmbda * (1 - metrics.ms_ssim(self._rgb, self._decoded(setting, effort)))
