"""All of `pyramid`'s coding, from pixels to pixels."""

from __future__ import annotations

import functools
import math
import zlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lic_jax.bitstream.migrations import Values
from lic_jax.bitstream.model_format import Params, Tables
from lic_jax.entropy import contrast
from lic_jax.entropy.payload import Latents, Size
from lic_jax.errors import LicError
from lic_jax.pyramid import design
from lic_jax.pyramid.design import Coarser
from lic_jax.pyramid.integer import analysis, context, tables
from lic_jax.pyramid.integer.analysis import IntegerGuide, LevelPlanes
from lic_jax.pyramid.integer.level import CodedLevel, Corrected, IntegerLevel, Unweighted
from lic_jax.pyramid.integer.steps import Steps, pack, unpack
from lic_jax.pyramid.integer.stream import BinaryStream, check_rest
from lic_jax.pyramid.paths import TRELLISES

_NAMES = "even", "odd"  # Of the streams, after their strips.
STEPS_STREAM = "steps"  # It follows those, if the file has steps.


def as_latents(bands: Sequence[np.ndarray]) -> Latents:
    """Turns planes [C, h, w] into [1, h, w, C], as the float model has them."""
    return tuple(np.moveaxis(band, 0, -1)[None] for band in bands)


def _add_to_crc(crc: int, band: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(band, "<i2").data, crc)


class Header(NamedTuple):
    """What a decoder knows before the first point."""

    size: Size
    setting: int
    steps: Steps | None = None

    def crc(self) -> int:
        """Where the checksum of the points starts."""
        if self.steps is None:
            return 0
        return _add_to_crc(_add_to_crc(0, np.array(self.steps.rows)), self.steps.map)

    def unweighted(self, level: int, real_low: np.ndarray) -> Unweighted | None:
        """How a level with this low band leaves the steps behind, if there are any."""
        if self.steps is None:
            return None
        return Unweighted(real_low, self.steps.of_level(level, real_low.shape[1:]))


class Coded(NamedTuple):
    """A picture's points, and the state of the networks once they are written or read."""

    bands: LevelPlanes
    header: Header
    crc: int
    finest: CodedLevel  # What `IntegerCoder.pixels` goes on from,
    real_low: np.ndarray  # with its low band as it is without the steps.
    likelihoods: list[np.ndarray]  # [h, w] for each of the bands.
    streams: dict[str, bytes]

    def bits_by_level(self) -> list[np.ndarray]:
        """What the model's probabilities give for each position, in the order of the bands."""
        return [-np.log2(likelihoods) for likelihoods in self.likelihoods]


class IntegerCoder:
    """A model's networks in integers, which give the same pixels on every machine."""

    def __init__(self, params: Params, stored_tables: Tables, config: Values):
        self._tables = tables.checked(stored_tables)
        # A method's config may give a value as text, which only its Flax module would convert.
        if any(isinstance(config[name], str) for name in ("spacing", "states", "skips")):
            raise LicError("its spacing, states and skips must not be text")
        self._params, self.trellis = params, TRELLISES[config["states"]]
        self._bands_that_cost = 3 if config["skips"] else design.BANDS
        self._levels = [
            IntegerLevel(params[f"levels_{i}"], self._tables, config, i) for i in range(3)
        ]

    @functools.cached_property
    def guides(self) -> list[IntegerGuide]:
        """The encoder's own networks, for each set of weights."""
        log = self._tables.log
        return [IntegerGuide(self._params[f"guides_{i}"], log, self.trellis) for i in range(3)]

    def spacing(self, level: int) -> np.float32:
        """What a point of 1 stands for at this level."""
        return self._levels[design.weight_set(level)].spacing

    def values(self, pixels: np.ndarray, setting: int, steps: Steps | None = None) -> LevelPlanes:
        """What the points of uint8 [H, W, 3] would be without quantization."""
        bands = analysis.transform(pixels, contrast.of(setting), steps)
        for level, detail in enumerate(bands[:-1]):
            detail /= self.spacing(level)
        return bands

    def encode(self, pixels: np.ndarray, setting: int, steps: Steps | None = None) -> Coded:
        """Writes uint8 [H, W, 3], with the points that the guides choose."""
        # The guides work on other threads, and each level is awaited when its turn comes.
        points = analysis.quantize(self.guides, self.values(pixels, setting, steps))
        return self._write(points, Header(pixels.shape[:2], setting, steps))

    def encode_points(self, bands: Sequence[np.ndarray], header: Header) -> Coded:
        """Writes points that are already chosen."""
        return self._write(map(np.ascontiguousarray, reversed(bands)), header)

    def _write(self, points: Iterator[np.ndarray], header: Header) -> Coded:
        streams = [BinaryStream() for _ in _NAMES]
        coded = self._code(streams, points, header)
        written = dict(zip(_NAMES, map(BinaryStream.finish, streams), strict=True))
        if header.steps:
            written[STEPS_STREAM] = pack(header.steps, self._tables.tail)
        return coded._replace(streams=written)

    def decode(
        self, streams: Sequence[bytes], size: Size, setting: int, expected_crc: int | None = None
    ) -> Coded:
        """Reads the points. It stops as soon as it knows that they cannot have `expected_crc`."""
        if len(streams) - len(_NAMES) not in (0, 1):
            raise LicError(f"the file is damaged: it has {len(streams)} streams, not two or three")
        named = dict(zip((*_NAMES, STEPS_STREAM), streams, strict=False))
        steps = unpack(streams[-1], self._tables.tail, size) if STEPS_STREAM in named else None
        readers = [BinaryStream(named[name]) for name in _NAMES]
        coded = self._code(readers, None, Header(size, setting, steps), expected_crc)
        return coded._replace(streams=named)

    def _code(
        self,
        streams: list[BinaryStream],
        given: Iterator[np.ndarray] | None,
        header: Header,
        expected_crc: int | None = None,
    ) -> Coded:
        """Walks from the low band to the finest level. It writes `given`, or with None reads."""
        sizes = design.sizes(design.even(header.size))

        def points_of(planes: int, shape: Size) -> np.ndarray:
            # A level is only allocated once the streams have lasted up to it.
            return np.zeros((planes, *shape), np.int16) if given is None else next(given)

        bands = [points_of(3, sizes[-1])]
        likelihoods = [context.code_low_band(self._tables, streams[0], bands[0])]
        crc = _add_to_crc(header.crc(), bands[0])
        cells = design.halved(sizes[-1])
        coarser: Coarser[np.ndarray] = Coarser(
            bands[0].astype(np.float32),
            np.zeros((*design.halved(cells), self._levels[-1].channels), np.int16),
            np.zeros((*cells, design.FEATURES), np.int16),
        )
        real_low = coarser.low
        for index in reversed(range(len(sizes) - 1)):
            if expected_crc is not None:
                left = sum(map(math.prod, sizes[1 : index + 2]))
                check_rest(streams, left, self._bands_that_cost, crc, expected_crc)
            networks = self._levels[design.weight_set(index)]
            bands.append(points_of(design.BANDS, sizes[index + 1]))
            level = networks.code(streams, coarser, bands[-1])
            likelihoods.append(level.likelihoods)
            crc = _add_to_crc(crc, bands[-1])
            if index:
                unweighted = header.unweighted(index, real_low)
                coarser, real_low = networks.reconstruct(level, sizes[index], unweighted)
        return Coded(tuple(bands[::-1]), header, crc, level, real_low, likelihoods[::-1], {})

    def pixels(self, coded: Coded) -> np.ndarray:
        """The decoded picture, uint8 [H, W, 3]."""
        size, weights = coded.header.size, design.pixel_weights(coded.header.setting)
        out = np.empty((*design.even(size), 3), np.uint8)
        unweighted = coded.header.unweighted(0, coded.real_low)

        def take(part: Corrected) -> None:
            planes = part.merged(*unweighted) if unweighted else part.merged(coded.real_low)
            for channel, (luma, first, second) in enumerate(weights):
                value = planes[0] * luma + planes[1] * first + planes[2] * second
                value += np.float32(128)  # The cast rounds down.
                out[part.rows, :, channel] = value.clip(0, 255, out=value)

        self._levels[0].synthesize(coded.finest, out.shape[:2], take)
        return out[: size[0], : size[1]]
