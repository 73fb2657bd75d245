"""Writes or reads a level's points. `networks/context.py` has the same model in floats.

Strips of rows take turns between two streams. A strip needs the one above it only a little
further to the right, so two threads can follow each other across the picture.
"""

from __future__ import annotations

import concurrent.futures
import threading
from collections.abc import Callable, Sequence

import numpy as np

from lic_jax.bitstream.migrations import Values
from lic_jax.bitstream.model_format import Params
from lic_jax.pyramid import design
from lic_jax.pyramid.design import BANDS, FEATURES, STRIP
from lic_jax.pyramid.integer import fronts, product, slices
from lic_jax.pyramid.integer.layers import Grid, IntegerConv
from lic_jax.pyramid.integer.stream import BinaryStream
from lic_jax.pyramid.integer.tables import Lookups
from lic_jax.pyramid.paths import TRELLISES

STREAMS = 2
_FRONTS_AT_ONCE = 40  # Between two looks at the other thread.
_COLOUR_GROUPS = 3, 4
_SAME_AGAIN = 15 / 16  # The chance that a colour is left out or not, as in the stream's last strip.

StripPrior = Callable[[int, int], Grid]  # From a strip's top and bottom to what coarser levels say.


class IntegerContext:
    """The layers that run on each front, and the model's rules for its streams."""

    def __init__(self, params: Params, config: Values):
        self.trellis, self.skips = TRELLISES[config["states"]], config["skips"]
        self.width = len(params["middle"]["bias"])
        # The float layer `near` reads the neighbours' features and then the slow ones.
        near, bias = params["near"]["kernel"], params["near"]["bias"]
        split = FEATURES * len(design.NEIGHBOURS)
        self.correlations = near.shape[2] > split + design.SLOW_FEATURES
        self.slow = IntegerConv(near[:, :, split:], 0 * bias)
        self.near = IntegerConv(near[:, :, :split], bias, rectified=self.width)
        # The linear predictions pass through this one unchanged.
        kernel = np.pad(params["middle"]["kernel"], [(0, 0)] * 3 + [(0, BANDS)])
        self.middle = IntegerConv(kernel, np.pad(params["middle"]["bias"], (0, BANDS)), relu=True)
        self.heads = [
            self._head(params[f"head{i}"], group.start) for i, group in enumerate(design.GROUPS)
        ]
        self.outs = [IntegerConv.of(params[f"out{i}"]) for i in range(len(design.GROUPS))]

    def _head(self, params: Params, known_bands: int) -> IntegerConv:
        """A group's first layer, with its inputs reordered as in `FrontLayers.hidden`."""
        cuts = [self.width, self.width + known_bands]
        hidden, signed, unsigned = np.split(params["kernel"], cuts, axis=2)
        unknown = (0, 0), (0, 0), (0, BANDS - known_bands), (0, 0)
        parts = np.pad(signed, unknown), np.pad(unsigned, unknown), hidden
        return IntegerConv(np.concatenate(parts, axis=2), params["bias"], relu=True)


class _Workspace:
    """Owns one thread's `FrontLayers`, and the arrays that its jobs point into."""

    def __init__(self, context: IntegerContext, width: int):
        def activations(channels: int) -> np.ndarray:
            return np.zeros((STRIP, channels), np.int16)

        channels, line = context.near.outputs, (width + 4) * FEATURES
        slow, first = activations(fronts.SLOW_WIDTH), activations(channels)
        hidden, head = activations(2 * BANDS + channels), activations(context.heads[0].outputs)
        outputs = activations(context.outs[-1].outputs)
        # Along a front, each position is a row down and three columns back.
        prior = _rows_apart(channels, (width - 1) * channels)
        features = _rows_apart(FEATURES, line - 3 * FEATURES)
        neighbours = [  # design.NEIGHBOURS, a segment for each row.
            (-2 * line - FEATURES, 3 * FEATURES),
            (-line - 2 * FEATURES, 5 * FEATURES),
            (-2 * FEATURES, 2 * FEATURES),
        ]
        jobs = [
            context.slow.job(slow, first, addend=prior),
            context.near.job(features, first, addend=first, segments=neighbours),
            context.middle.job(first, hidden[:, 2 * BANDS :], addend=first),
        ]
        for head_layer, out_layer in zip(context.heads, context.outs, strict=True):
            jobs += [head_layer.job(hidden, head), out_layer.job(head, outputs)]
        self._kept_alive = first, head, jobs
        self.layers = fronts.FrontLayers(
            product_address=product.address(),
            jobs=np.array([job.ctypes.data for job in jobs], np.int64),
            slow_job=jobs[0],
            near_job=jobs[1],
            slow=slow,
            hidden=hidden,
            hidden_width=hidden.shape[1],
            linear_start=2 * BANDS + context.width,
            outputs=outputs,
            outputs_width=outputs.shape[1],
        )


def _rows_apart(channels: int, step: int) -> np.ndarray:
    """Stands in for rows that lie `step` samples apart. The kernel fills in their address."""
    row = np.zeros(channels, np.int16)
    return np.lib.stride_tricks.as_strided(row, (1, channels), (2 * step, 2))


class _Strips:
    """The coding of one level, which two threads may share."""

    def __init__(
        self, context: IntegerContext, tables: Lookups, points: np.ndarray, prior: StripPrior
    ):
        self._context, self._tables, self._prior = context, tables, prior
        _, height, width = points.shape
        features = np.zeros((height + 2, width + 4, FEATURES), np.int16)
        self.level = fronts.LevelArrays(
            height,
            width,
            points,
            features,
            features.ctypes.data,
            likelihoods=np.ones((height, width)),
            column_sums=np.zeros((width, fronts.SLOW_WIDTH), np.int32),
            correlations=context.correlations,
            products=np.zeros((2, width + 4, fronts.PAIRS), np.int16),
        )
        self.count = -(-height // STRIP)
        self._fronts_done, self._failed = [0] * self.count, False
        self._progress = threading.Condition()
        self._skipped = np.zeros((self.count, len(design.GROUPS)), np.int16)

    def _wait(self, index: int, front: int) -> bool:
        """Waits until the strip above has done all that this front reads. False if it failed."""
        needed = min(front + 3, self.level.width) + 3 * (STRIP - 1)
        with self._progress:
            self._progress.wait_for(lambda: self._failed or self._fronts_done[index - 1] >= needed)
            return not self._failed

    def _code_skips(self, index: int, stream: BinaryStream) -> None:
        """Writes or reads, for each colour of a strip, whether it has any point but zero."""
        top = index * STRIP
        for group in _COLOUR_GROUPS:
            chance = 0.5  # Of no.
            if index >= STREAMS:
                chance = _SAME_AGAIN if self._skipped[index - STREAMS, group] else 1 - _SAME_AGAIN
            points = self.level.points[list(design.GROUPS[group]), top : top + STRIP]
            present = fronts.code_flag(stream.coder_for(1), int(chance * 2**16), int(points.any()))
            self._skipped[index, group] = not present
            self.level.likelihoods[top, 0] *= 1 - chance if present else chance

    def _code_strip(self, index: int, stream: BinaryStream, workspace: _Workspace) -> None:
        top, width, channels = index * STRIP, self.level.width, self._context.near.outputs
        rows = min(STRIP, self.level.height - top)
        prior = self._prior(top, top + rows).array
        if prior.shape != (rows + 2, width + 2, channels):
            raise ValueError("the prior does not fit the strip")
        if self._context.skips and width >= design.LEAST_TO_SKIP:
            self._code_skips(index, stream)
            workspace.layers.hidden[:] = 0  # A group that is left out writes nothing there.
        trellis, states = self._context.trellis, np.zeros(rows * BANDS, np.int32)
        code = trellis.path_of(rows), states, trellis.from_odd, trellis.from_parity
        strip = fronts.Strip(top, rows, self._skipped[index], *code, prior.ctypes.data, channels)
        advance = fronts.code_strip.bind(self._tables, self.level, strip, workspace.layers)
        front, front_count = 0, width + 3 * (rows - 1)
        while front < front_count:
            last = min(front + _FRONTS_AT_ONCE, front_count) - 1
            if index and not self._wait(index, last):
                return
            front = advance(stream.coder_for(BANDS * rows), front, last)
            with self._progress:
                self._fronts_done[index] = front
                self._progress.notify()

    def run(self, indices: range, streams: Sequence[BinaryStream]) -> None:
        """Codes these strips. If that fails, the other thread stops too."""
        try:
            workspace = _Workspace(self._context, self.level.width)
            for index in indices:
                if not self._failed:
                    self._code_strip(index, streams[index % STREAMS], workspace)
        except BaseException:
            with self._progress:
                self._failed = True
                self._progress.notify()
            raise


def code(
    context: IntegerContext,
    tables: Lookups,
    streams: Sequence[BinaryStream],
    points: np.ndarray,
    prior: StripPrior,
) -> tuple[np.ndarray, np.ndarray]:
    """Writes int16 points [BANDS, h, w], or fills them in if the streams read.

    Returns their features, int16 [h, w, FEATURES], and each position's likelihood, [h, w].
    """
    strips = _Strips(context, tables, points, prior)
    if slices.threads() == 1 or strips.count == 1 or points.shape[2] < 6 * STRIP:
        strips.run(range(strips.count), streams)
    else:  # Not in the shared pool, where the two could wait behind another picture's.
        with concurrent.futures.ThreadPoolExecutor(1) as helper:
            odd = helper.submit(strips.run, range(1, strips.count, STREAMS), streams)
            strips.run(range(0, strips.count, STREAMS), streams)
        odd.result()
    return strips.level.features[2:, 2:-2], strips.level.likelihoods


def code_low_band(tables: Lookups, stream: BinaryStream, points: np.ndarray) -> np.ndarray:
    """Writes int16 points [3, h, w], or fills them in. Returns each position's likelihood."""
    _, height, width = points.shape
    likelihoods, coder = np.ones((height, width)), stream.coder_for(points.size)
    fronts.code_low_band(coder, tables.tail, points, height, width, likelihoods)
    return likelihoods
