"""Runs a schedule in fixed point, to write latents as bytes or to read them back."""

from __future__ import annotations

import functools
import itertools
import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from lic_jax.bitstream import fixed_point, mixture, range_coder
from lic_jax.bitstream.exact import ExactNetwork
from lic_jax.bitstream.schedules import SIDE_STRIDE, Cells, Schedule, Step, in_cells
from lic_jax.bitstream.tables import LOG_SCALE_SHIFT, ONE, Tables
from lic_jax.errors import LicError
from lic_jax.nn.distributions import LOG_SCALES
from lic_jax.nn.quantizers import rate_pull

_MAX_LATENT = mixture.MAX_SYMBOL // 2
_ENCODER_POSITIONS = 1536


class Coded(NamedTuple):
    y_hat: np.ndarray  # [1, h, w, C]
    crc: int  # Of all symbols and of y_hat, to catch a decoder that has gone astray.
    streams: dict[str, bytes]
    side: np.ndarray | None  # An encoder's side information, before rounding.


class LatentCoder:
    def __init__(
        self,
        schedule: Schedule,
        slope: float,
        params: Mapping[str, Any],
        tables: Mapping[str, np.ndarray],
        engine: str,
    ):
        self.schedule, self.engine = schedule, range_coder.resolve(engine)
        self.tables = Tables(tables, schedule.prior.channels)
        self.networks = {
            name: ExactNetwork(name, layers, params[name], slope, self.tables)
            for name, layers in schedule.networks().items()
        }
        medians = params["prior"].get("medians", np.zeros(1, np.float32))
        self.medians = (fixed_point.integers(medians) / ONE).astype(np.float32)

    def encode(self, y: np.ndarray, side: np.ndarray | None = None) -> Coded:
        return _Writer(self, side).run(_checked(y))

    def decode(self, streams: Sequence[bytes], shape: tuple[int, ...]) -> Coded:
        return Reader(self, streams).run(blank(shape))


def blank(shape: tuple[int, ...]) -> np.ndarray:
    return np.broadcast_to(np.float32(0), shape)


def _checked(y: np.ndarray) -> np.ndarray:
    if not -_MAX_LATENT < y.min() <= y.max() < _MAX_LATENT:
        raise LicError(
            "the model gives non-finite or absurdly large latents: its training diverged"
        )
    return y


def wavefront_order(
    height: int, width: int, reach: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows and columns in coding order, and where each wavefront starts and the last one ends.

    Positions with equal (reach + 1) row + column are hidden from each other by the mask.
    """
    fronts = ((reach + 1) * np.arange(height)[:, None] + np.arange(width)).ravel()
    order = np.argsort(fronts, kind="stable")
    bounds = np.flatnonzero(np.diff(fronts[order], prepend=-1, append=-1))
    return order // width, order % width, bounds


class _ExactPass:
    """Everything that the encoder and the decoder do alike."""

    writing: bool
    side: np.ndarray | None = None
    _pulling = False

    def __init__(self, coder: LatentCoder):
        self.coder, self.tables = coder, coder.tables
        self.streams: dict[str, bytes] = {}
        self._crc = 0
        self.channels: np.ndarray | None = None  # Those that a mixture codes; None is all.
        self._fronts: np.ndarray | None = None  # Bounds of the wavefronts that a step holds.
        self.where: tuple[Any, ...] | None = None  # The index of that step's positions.

    def exchange(
        self, name: str, rows: np.ndarray, symbols: np.ndarray, owners: np.ndarray | None = None
    ) -> np.ndarray:
        """Writes the symbols to the stream of `name`, or reads them. Returns them.

        If they are a mixture's answers, `owners` says which of its values each one is about.
        """
        raise NotImplementedError

    def flags(self, zero: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def side_information(self, y: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def finish(self) -> None:
        raise NotImplementedError

    def run(self, y: np.ndarray) -> Coded:
        y_hat = self.coder.schedule.code(self, y)
        y_hat = np.add(y_hat, 0, order="C")  # Turns -0.0 into 0.0.
        self.finish()
        return Coded(y_hat, zlib.crc32(y_hat.data, self._crc), self.streams, self.side)

    def join(self, *parts: np.ndarray) -> np.ndarray:
        return np.concatenate(parts, axis=-1)

    def network(self, name: str, *inputs: np.ndarray) -> np.ndarray:
        return self.coder.networks[name](*inputs)

    def at(self, cells: Cells, x: np.ndarray) -> np.ndarray:
        return x[:, in_cells(x.shape, cells)][None] if len(cells) < 4 else x

    def network_at(self, cells: Cells, name: str, x: np.ndarray) -> np.ndarray:
        (layer,) = self.coder.networks[name].layers
        return layer(x, where=in_cells(x.shape, cells))

    def skip_zero_channels(self, y: np.ndarray) -> None:
        zero = np.abs(y).max(axis=(0, 1, 2)) <= 0.5 if self.writing else np.zeros(y.shape[-1], bool)
        self.channels = np.flatnonzero(~self.flags(zero))

    def _around(
        self, name: str, values: np.ndarray, centre: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        shape, rows = rows.shape, rows.ravel()
        offsets = self.tables.offsets.take(rows)
        bins = rows  # A reader ignores them.
        if self.writing:
            bins = np.rint(values - centre).astype(np.int32).ravel() - offsets
        symbols = self.exchange(name, rows, bins) + offsets
        self._crc = zlib.crc32(symbols.data, self._crc)
        return symbols.reshape(shape).astype(np.float32) + centre

    def factorized(self, name: str, values: np.ndarray) -> np.ndarray:
        def by_channel(x: np.ndarray) -> np.ndarray:
            return np.moveaxis(x, -1, 0)

        centre = by_channel(self.coder.medians[None, None, None])
        rows = by_channel(self.tables.prior_rows(values.shape))
        return np.moveaxis(self._around(name, by_channel(values), centre, rows), 0, -1)

    def gaussian(
        self, name: str, values: np.ndarray, mean: np.ndarray, scale: np.ndarray
    ) -> np.ndarray:
        return self._around(name, values, mean, self.tables.gaussian_rows(scale))

    def logistic(
        self,
        name: str,
        values: np.ndarray,
        mean: np.ndarray,
        log_scale: np.ndarray,
        cells: Cells,
        limit: float,
    ) -> np.ndarray:
        # NumPy is slow on the short rows of a slice of channels.
        mean, log_scale = np.ascontiguousarray(mean), np.ascontiguousarray(log_scale)
        shape, rows = values.shape, self.tables.gaussian_rows(log_scale + LOG_SCALE_SHIFT)
        values = self.at(cells, values) if self.writing else values
        if self._pulling:
            values = values - rate_pull(values - mean, np.exp(log_scale.clip(*LOG_SCALES)), limit)
        coded = self._around(name, values, mean, rows)
        if coded.shape == shape:
            return coded
        out = np.zeros(shape, np.float32)
        out[:, in_cells(shape, cells)] = coded[0]
        return out

    def compand(self, x: np.ndarray) -> np.ndarray:
        return fixed_point.compand(x)

    def mixture(self, name: str, values: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        channels = np.arange(values.shape[-1]) if self.channels is None else self.channels
        flat = values.reshape(-1, values.shape[-1])
        parameters, out = parameters.reshape(len(flat), -1), np.zeros(flat.shape, np.float32)
        bounds = [0, len(flat)] if self._fronts is None else self._fronts
        for start, end in itertools.pairwise(bounds):
            known = np.rint(flat[start:end, channels]) if self.writing else None
            out[start:end, channels] = mixture.code(
                self.tables,
                parameters[start:end],
                channels,
                known,
                functools.partial(self.exchange, name),
            )
        return out.reshape(values.shape)

    def wavefronts(
        self, name: str, y: np.ndarray, side: np.ndarray, step: Step, centred: bool
    ) -> np.ndarray:
        (context,) = self.coder.networks["context"].layers
        edge, (_, height, width, channels) = context.edge, y.shape
        rows, columns, bounds = wavefront_order(height, width, edge)
        grid = np.zeros((height + edge, width + 2 * edge, channels))
        places = (rows + edge) * grid.shape[1] + columns + edge
        y_hat = np.empty(y.shape, np.float32)
        # An encoder that rounds plainly knows every context, and takes many wavefronts at a time.
        ahead = self.writing and not centred
        if ahead:
            grid[edge:, edge:-edge] = fixed_point.integers(np.rint(y[0]))
        for fronts in _batches(bounds, _ENCODER_POSITIONS if ahead else 1):
            span = slice(fronts[0], fronts[-1])
            where, self._fronts = (0, rows[span], columns[span]), fronts - fronts[0]
            self.where = where
            seen = context.at(grid, places[span])
            y_hat[where] = step(y[where][None, None], seen[None, None], side[where][None, None])[
                0, 0
            ]
            grid.reshape(-1, channels)[places[span]] = fixed_point.integers(y_hat[where])
        self._fronts = self.where = None
        return y_hat


def _batches(bounds: np.ndarray, positions: int) -> Iterator[np.ndarray]:
    """The bounds of consecutive wavefronts, in batches of about `positions`."""
    first = 0
    for last in range(1, len(bounds)):
        if bounds[last] - bounds[first] >= positions or last == len(bounds) - 1:
            yield bounds[first : last + 1]
            first = last


class _Writer(_ExactPass):
    writing = True

    def __init__(self, coder: LatentCoder, side: np.ndarray | None = None):
        super().__init__(coder)
        self.side = side
        self._pulling = side is None  # Effort has already weighed the rate of its latents.
        self._encoders: dict[str, range_coder.Encoder] = {}

    def exchange(
        self, name: str, rows: np.ndarray, symbols: np.ndarray, owners: np.ndarray | None = None
    ) -> np.ndarray:
        if (stream := name.split("/")[0]) not in self._encoders:
            self._encoders[stream] = range_coder.encoder(self.coder.engine, self.tables.bank)
        self._encoders[stream].write(rows, symbols)
        return symbols

    def flags(self, zero: np.ndarray) -> np.ndarray:
        self.streams["flags"] = np.packbits(zero).tobytes()
        return zero

    def side_information(self, y: np.ndarray) -> np.ndarray:
        if self.side is None:
            self.side = self.network("hyper_analysis", y)
        return self.side

    def finish(self) -> None:
        self.streams |= {name: encoder.finish() for name, encoder in self._encoders.items()}


class Reader(_ExactPass):
    writing = False

    def __init__(self, coder: LatentCoder, streams: Sequence[bytes]):
        super().__init__(coder)
        self._unread = list(streams)
        self._decoders: dict[str, range_coder.Decoder] = {}

    def _open(self, name: str) -> bytes:
        if not self._unread:
            raise LicError(f"the file is damaged: it lacks the stream {name}")
        self.streams[name] = self._unread.pop(0)
        return self.streams[name]

    def exchange(
        self, name: str, rows: np.ndarray, symbols: np.ndarray, owners: np.ndarray | None = None
    ) -> np.ndarray:
        if (stream := name.split("/")[0]) not in self._decoders:
            self._decoders[stream] = range_coder.decoder(
                self.coder.engine, self.tables.bank, self._open(stream)
            )
        return self._decoders[stream].read(rows)

    def flags(self, zero: np.ndarray) -> np.ndarray:
        data = np.frombuffer(self._open("flags"), np.uint8)
        if len(data) != -(-len(zero) // 8):
            raise LicError("the file is damaged: its channel flags have the wrong length")
        return np.unpackbits(data, count=len(zero)).astype(bool)

    def side_information(self, y: np.ndarray) -> np.ndarray:
        height, width = (side // SIDE_STRIDE for side in y.shape[1:3])
        return blank((1, height, width, self.coder.schedule.prior.channels))

    def finish(self) -> None:
        if self._unread:
            raise LicError("the file is damaged: it has more streams than its method")
