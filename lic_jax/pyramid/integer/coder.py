"""The payload of `pyramid`: all of its coding, from pixels to pixels."""

from __future__ import annotations

import functools
import math
import zlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from lic_jax.entropy import contrast
from lic_jax.entropy.payload import Content, Latents, Payload, Size, Source, Synthesize
from lic_jax.errors import LicError
from lic_jax.pyramid import design
from lic_jax.pyramid.integer import analysis, context, early_checks, slices, tables
from lic_jax.pyramid.integer.analysis import Bands, Guide
from lic_jax.pyramid.integer.level import Coarser, Level, Open
from lic_jax.pyramid.integer.stream import Stream

METHOD = "pyramid"
_NAMES = "even", "odd"  # Of the streams, after their strips.


def as_latents(bands: Sequence[np.ndarray]) -> Latents:
    return tuple(np.moveaxis(band, 0, -1)[None] for band in bands)


def as_bands(latents: Latents) -> Bands:
    return tuple(np.ascontiguousarray(np.moveaxis(latent[0], -1, 0)) for latent in latents)


def _add_to_crc(crc: int, band: np.ndarray) -> int:
    return zlib.crc32(band.astype("<i2", copy=False).data, crc)


class _Finest(NamedTuple):
    """What `pixels` goes on from."""

    level: Open
    size: Size
    setting: int
    likelihoods: list[np.ndarray]  # As the bands.


class PyramidCoder(Payload):
    settings = contrast.SETTINGS

    def __init__(self, params: dict[str, Any], stored_tables: dict[str, Any]):
        self._tables = tables.checked(stored_tables)
        self._params = params
        self._levels = [Level(params[f"levels_{i}"], self._tables, not i) for i in range(3)]

    @functools.cached_property
    def guides(self) -> list[Guide]:
        return [Guide(self._params[f"guides_{i}"], self._tables["log"]) for i in range(3)]

    def verify(self) -> None:
        pixels = np.zeros((1, 1, 3), np.uint8)
        self.decode(list(self.encode_pixels(pixels, 1).streams.values()), 1, (1, 1))

    def encode_pixels(self, pixels: np.ndarray, setting: int) -> Content:
        """Of uint8 [H, W, 3], with the points that the guides choose."""
        points = analysis.quantize(self.guides, analysis.transform(pixels, contrast.of(setting)))
        return self._write(points, pixels.shape[:2], setting)

    def encode(self, source: Source, setting: int) -> Content:
        return self._write(reversed(as_bands(source.y)), source.pixels.shape[:2], setting)

    def _write(self, points: Iterator[np.ndarray], size: Size, setting: int) -> Content:
        streams = [Stream() for _ in _NAMES]
        content = self._code(streams, points, size, setting)
        return content._replace(streams=dict(zip(_NAMES, map(Stream.finish, streams), strict=True)))

    def decode(self, streams: Sequence[bytes], setting: int, size: Size) -> Content:
        return self.decode_expecting(streams, setting, size, None)

    def decode_expecting(
        self, streams: Sequence[bytes], setting: int, size: Size, crc: int | None
    ) -> Content:
        if len(streams) != len(_NAMES):
            raise LicError(f"the file is damaged: it has {len(streams)} streams in place of two")
        content = self._code(list(map(Stream, streams)), None, size, setting, crc)
        return content._replace(streams=dict(zip(_NAMES, streams, strict=True)))

    def _code(
        self,
        streams: list[Stream],
        given: Iterator[np.ndarray] | None,
        size: Size,
        setting: int,
        expected_crc: int | None = None,
    ) -> Content:
        sizes = design.sizes(design.even(size))

        def points_of(planes: int, shape: Size) -> np.ndarray:
            # A level is only allocated once the streams have lasted up to it.
            return np.zeros((planes, *shape), np.int16) if given is None else next(given)

        bands = [points_of(3, sizes[-1])]
        likelihoods = [context.code_low_band(self._tables, streams[0], bands[0])]
        crc = _add_to_crc(0, bands[0])
        cells = design.halved(sizes[-1])
        coarser = Coarser(
            bands[0].astype(np.float32),
            np.zeros((*design.halved(cells), self._levels[-1].channels), np.int16),
            np.zeros((*cells, design.FEATURES), np.int16),
        )
        for index in reversed(range(len(sizes) - 1)):
            if expected_crc is not None:
                points_left = design.BANDS * sum(map(math.prod, sizes[1 : index + 2]))
                early_checks.check_rest(streams, points_left, crc, expected_crc)
            networks = self._levels[design.weight_set(index)]
            bands.append(points_of(design.BANDS, sizes[index + 1]))
            level = networks.code(streams, coarser, bands[-1])
            likelihoods.append(level.coded.likelihoods)
            crc = _add_to_crc(crc, bands[-1])
            if index:
                coarser = networks.close(level, sizes[index])
        finest = _Finest(level, size, setting, likelihoods[::-1])
        return Content(as_latents(bands[::-1]), crc, {}, state=finest)

    def pixels(self, content: Content, synthesize: Synthesize) -> np.ndarray:
        finest: _Finest = content.state
        out, size = np.empty((*design.even(finest.size), 3), np.uint8), finest.size
        weights = design.pixel_weights(finest.setting)

        def take(rows: slice, planes: np.ndarray, _: np.ndarray) -> None:
            for channel, (luma, first, second) in enumerate(weights):
                value = planes[0] * luma + planes[1] * first + planes[2] * second
                value += np.float32(128)  # The cast rounds down.
                out[slices.scaled(rows, 4), :, channel] = value.clip(0, 255, out=value)

        self._levels[0].synthesize(finest.level, out.shape[:2], take)
        return out[: size[0], : size[1]]

    def bits_by_level(self, content: Content) -> list[np.ndarray]:
        """What the model's probabilities give for each position, in the order of the bands."""
        return [-np.log2(likelihoods) for likelihoods in content.state.likelihoods]
