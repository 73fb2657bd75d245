"""Runs a schedule in fixed point, to write latents as bytes or to read them back."""

from __future__ import annotations

import copy
import itertools
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from lic_jax.bitstream import range_coder
from lic_jax.bitstream.model_format import Params
from lic_jax.entropy import fixed_point, rates
from lic_jax.entropy.distributions import Distribution
from lic_jax.entropy.exact import ExactNetwork
from lic_jax.entropy.networks import is_layers
from lic_jax.entropy.payload import (
    Analysis,
    CodedLatents,
    Latents,
    Payload,
    Refined,
    Size,
    each,
    parts,
)
from lic_jax.entropy.schedules import EVERYWHERE, Cells, Schedule, WavefrontStep, in_cells
from lic_jax.entropy.streams import Checksum, RangeStream, blank, blanks, checked_latents
from lic_jax.entropy.tables import ONE, CodingTables
from lic_jax.errors import LicError

_ENCODER_POSITIONS = 1536  # That an encoder takes at once, where it need not go front by front.

NetworkFunction = Callable[..., np.ndarray]  # From inputs [1, h, w, C] to that rank.


class LatentCoder:
    """A schedule with its weights and tables, which writes latents and reads them back.

    `slope` is that of the leaky ReLU, and `engine` a range coder's name. `modules` runs the
    networks that are not tuples of `Layer`.
    """

    def __init__(
        self,
        schedule: Schedule,
        slope: float,
        params: Params,
        tables: Mapping[str, np.ndarray],
        engine: str,
        modules: Mapping[str, NetworkFunction] | None = None,
        variable_rate: bool = False,
    ):
        self.schedule, self.engine = schedule, range_coder.resolve(engine)
        self._variable_rate = variable_rate
        channels = schedule.prior.channels if schedule.prior else 0
        self.tables = CodingTables(tables, channels, rates.RATE_BANDS if variable_rate else 1)
        self.networks: dict[str, NetworkFunction] = {
            name: ExactNetwork(name, layers, params[name], slope, self.tables)
            for name, layers in schedule.networks().items()
            if is_layers(layers) and name in params
        }
        self.networks |= modules or {}
        medians = params.get("prior", {}).get("medians", np.zeros(1, np.float32))
        self.medians = (fixed_point.integers(medians) / ONE).astype(np.float32)

    def at(self, setting: int) -> LatentCoder:
        """The same coder, with the prior of this rate setting."""
        if not self._variable_rate:
            return self
        coder = copy.copy(self)
        coder.tables = self.tables.in_band(rates.band(setting))
        return coder

    def encode(self, y: Latents, refined: Refined | None = None) -> CodedLatents:
        """Quantizes and writes float32 latents [1, h, w, C]."""
        return _WritingPass(self, refined).run(each(checked_latents, y))

    def decode(self, streams: Sequence[bytes], *shapes: tuple[int, ...]) -> CodedLatents:
        """Reads latents of these shapes."""
        return ReadingPass(self, streams).run(blanks(shapes))


class RangeCoded(Payload):
    """The payload of a method with a learned entropy model.

    `shapes` gives those of the latents of a picture of some size.
    """

    def __init__(
        self,
        coder: LatentCoder,
        shapes: Callable[[Size], Sequence[tuple[int, ...]]],
        settings: Sequence[int],
    ):
        self.coder, self.shapes, self.settings = coder, shapes, settings

    def verify(self) -> None:
        shapes = self.shapes((1, 1))
        streams = self.coder.encode(each(np.ones_like, blanks(shapes))).streams
        self.coder.decode(list(streams.values()), *shapes)

    def encode(self, analysis: Analysis, setting: int) -> CodedLatents:
        return self.coder.at(setting).encode(analysis.y, analysis.refined)

    def decode(self, streams: Sequence[bytes], setting: int, size: Size) -> CodedLatents:
        return self.coder.at(setting).decode(streams, *self.shapes(size))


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


def _gather(where: Cells, x: np.ndarray) -> np.ndarray:
    """The positions of x [1, h, w, C] in these cells, as [1, positions, C]. That rank stays."""
    return x[:, in_cells(x.shape, where)] if x.ndim == 4 and len(where) < len(EVERYWHERE) else x


class _ExactPass:
    """A `schedules.Pass` in fixed point: everything that the encoder and the decoder do alike."""

    writing: bool

    def __init__(self, coder: LatentCoder):
        self.coder, self.checksum = coder, Checksum()
        self.side: np.ndarray | None = None
        self.streams: dict[str, bytes] = {}
        self._open: dict[str, RangeStream] = {}
        self._front_bounds: np.ndarray | None = None  # Of the wavefronts that a step holds.
        self.front: tuple[np.ndarray, np.ndarray] | None = None  # That step's rows and columns.

    def open(self, name: str) -> RangeStream:
        """Starts the stream of this name."""
        raise NotImplementedError

    def side_information(self, y: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def nonzero_channels(self, y: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def finish(self) -> None:
        """Ends all streams."""
        raise NotImplementedError

    def run(self, y: Latents) -> CodedLatents:
        """Runs the whole schedule on y, which for a reader is blank."""
        # Adding 0 turns -0.0 into 0.0.
        y_hat = each(lambda v: np.add(v, 0, order="C"), self.coder.schedule.code(self, y))
        self.finish()
        for part in parts(y_hat):
            self.checksum.add(part)
        return CodedLatents(y_hat, self.checksum.value, self.streams, self.side)

    def stream(self, name: str) -> RangeStream:
        """The stream that a coding call such as "y/3" belongs to."""
        if (key := name.split("/")[0]) not in self._open:
            self._open[key] = self.open(key)
        return self._open[key]

    def join(self, *inputs: np.ndarray) -> np.ndarray:
        return np.concatenate(inputs, axis=-1)

    def compand(self, x: np.ndarray) -> np.ndarray:
        return fixed_point.compand(x)

    def network(self, name: str, *inputs: np.ndarray, where: Cells = EVERYWHERE) -> np.ndarray:
        network, arrays = self.coder.networks[name], [np.asarray(x) for x in inputs]
        if len(where) == len(EVERYWHERE):
            return network(*arrays)
        # The other positions are dropped as early as the network allows.
        is_pointwise = isinstance(network, ExactNetwork) and network.pointwise
        if is_pointwise or any(x.ndim == 3 for x in arrays):
            return network(*(_gather(where, x)[None] for x in arrays))[0]
        if isinstance(network, ExactNetwork) and network.layers[-1].layer.kind == "conv":
            return network(*arrays, where=where)[0]
        return _gather(where, network(*arrays))

    def code(
        self, name: str, values: np.ndarray, distribution: Distribution, where: Cells = EVERYWHERE
    ) -> np.ndarray:
        stream, values = self.stream(name), np.asarray(values)

        def gathered(x: np.ndarray) -> np.ndarray:
            if x.ndim == 4 and x.shape[:3] != values.shape[:3]:
                x = np.broadcast_to(x, (*values.shape[:3], x.shape[3]))
            # NumPy is slow on the short rows of a slice of channels.
            return np.ascontiguousarray(_gather(where, np.asarray(x)))

        distribution = distribution.map(gathered)
        if self._front_bounds is not None and len(self._front_bounds) > 2:  # Several fronts.
            coded = []
            for start, stop in itertools.pairwise(self._front_bounds):  # As a decoder reads them.
                front = operator.itemgetter(np.s_[:, :, start:stop])
                coded.append(distribution.map(front).code(stream, front(values)))
            return np.concatenate(coded, axis=2)
        if len(where) == len(EVERYWHERE):
            return distribution.code(stream, values)
        mask, out = in_cells(values.shape, where), np.zeros(values.shape, np.float32)
        inside = values[:, mask] if self.writing else blank((1, mask.sum(), values.shape[-1]))
        out[:, mask] = distribution.code(stream, inside)
        return out

    def wavefronts(
        self, name: str, y: np.ndarray, side: np.ndarray, step: WavefrontStep, centred: bool
    ) -> np.ndarray:
        network = self.coder.networks["context"]
        assert isinstance(network, ExactNetwork)
        (context,) = network.layers
        edge = context.edge
        _, height, width, channels = y.shape
        rows, columns, bounds = wavefront_order(height, width, edge)
        # The latents so far, as the context's integers, with its padding.
        grid = np.zeros((height + edge, width + 2 * edge, channels))
        places = (rows + edge) * grid.shape[1] + columns + edge
        y_hat = np.empty(y.shape, np.float32)
        # An encoder that rounds plainly knows every context, and takes many wavefronts at a time.
        ahead = self.writing and not centred
        if ahead:
            grid[edge:, edge:-edge] = fixed_point.integers(np.rint(y[0]))
        for fronts in _batches(bounds, _ENCODER_POSITIONS if ahead else 1):
            span = slice(fronts[0], fronts[-1])
            self.front = rows[span], columns[span]
            self._front_bounds = fronts - fronts[0]
            where = (0, *self.front)
            seen = context.at(grid, places[span])
            # The step gets these positions as a tensor of one row.
            coded = step(y[where][None, None], seen[None, None], side[where][None, None])
            y_hat[where] = coded[0, 0]
            grid.reshape(-1, channels)[places[span]] = fixed_point.integers(y_hat[where])
        self._front_bounds = self.front = None
        return y_hat


def _batches(bounds: np.ndarray, positions: int) -> Iterator[np.ndarray]:
    """The bounds of consecutive wavefronts, in batches of about `positions`."""
    first = 0
    for last in range(1, len(bounds)):
        if bounds[last] - bounds[first] >= positions or last == len(bounds) - 1:
            yield bounds[first : last + 1]
            first = last


class _WritingPass(_ExactPass):
    """The encoder's pass."""

    writing = True

    def __init__(self, coder: LatentCoder, refined: Refined | None):
        super().__init__(coder)
        self._refined = refined

    def open(self, name: str) -> RangeStream:
        self.streams[name] = b""  # Streams are stored in the order of their first use.
        coder = self.coder
        return RangeStream(
            coder.tables, coder.medians, coder.engine, self.checksum, pulling=self._refined is None
        )

    def nonzero_channels(self, y: np.ndarray) -> np.ndarray:
        zero = np.abs(y).max(axis=(0, 1, 2)) <= 0.5
        self.streams["flags"] = np.packbits(zero).tobytes()
        return ~zero

    def side_information(self, y: np.ndarray) -> np.ndarray:
        refined = self._refined
        self.side = self.network("hyper_analysis", y) if refined is None else refined.side
        return self.side

    def finish(self) -> None:
        self.streams |= {name: stream.finish() for name, stream in self._open.items()}


class ReadingPass(_ExactPass):
    """The decoder's pass. It takes the streams in the order of their first use."""

    writing = False

    def __init__(self, coder: LatentCoder, streams: Sequence[bytes]):
        super().__init__(coder)
        self._unread = list(streams)

    def compand(self, x: np.ndarray) -> np.ndarray:
        if not any(x.strides):  # A blank y, whose size no stream has borne out yet.
            return blank((*x.shape[:-1], 2 * x.shape[-1]))
        return super().compand(x)

    def _next(self, name: str) -> bytes:
        if not self._unread:
            raise LicError(f"the file is damaged: it lacks the stream {name}")
        self.streams[name] = self._unread.pop(0)
        return self.streams[name]

    def open(self, name: str) -> RangeStream:
        coder, data = self.coder, self._next(name)
        return RangeStream(coder.tables, coder.medians, coder.engine, self.checksum, data)

    def nonzero_channels(self, y: np.ndarray) -> np.ndarray:
        data = np.frombuffer(self._next("flags"), np.uint8)
        if len(data) != -(-y.shape[-1] // 8):
            raise LicError("the file is damaged: its channel flags have the wrong length")
        return np.unpackbits(data, count=y.shape[-1]) == 0

    def side_information(self, y: np.ndarray) -> np.ndarray:
        prior = self.coder.schedule.prior
        assert prior
        return blank((1, y.shape[1] // prior.stride, y.shape[2] // prior.stride, prior.channels))

    def finish(self) -> None:
        if self._unread:
            raise LicError("the file is damaged: it has more streams than its method")
