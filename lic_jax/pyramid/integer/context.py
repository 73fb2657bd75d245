"""Writes or reads a level's coefficients. See `pyramid/networks/context.py`.

Strips of rows take turns between two streams. A strip needs the one above it only a little
further to the right, so two threads can follow each other across the picture.
"""

from __future__ import annotations

import concurrent.futures
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from lic_jax.pyramid import design
from lic_jax.pyramid.design import BANDS, FEATURES
from lic_jax.pyramid.integer import fronts, product, slices
from lic_jax.pyramid.integer.layers import Grid, Layer
from lic_jax.pyramid.integer.stream import Stream

STREAMS = 2
STRIP = 24  # Rows.
_FRONTS_AT_ONCE = 40

Prior = Callable[[int, int], Grid]  # From a strip's top and bottom to what coarser levels say.


class Coded(NamedTuple):
    points: np.ndarray  # int16 planes.
    features: np.ndarray  # int16 [h, w, FEATURES]
    likelihoods: np.ndarray  # [h, w], of all that is at a position.


class Context:
    """The layers that run on each front."""

    def __init__(self, params: dict[str, Any]):
        self.width = len(params["middle"]["bias"])
        near, bias = params["near"]["kernel"], params["near"]["bias"]
        split = FEATURES * len(design.NEIGHBOURS)
        self.slow = Layer(near[:, :, split:], 0 * bias)
        self.near = Layer(near[:, :, :split], bias, rectified=self.width)
        # The linear predictions pass through it unchanged.
        kernel = np.pad(params["middle"]["kernel"], [(0, 0)] * 3 + [(0, BANDS)])
        self.middle = Layer(kernel, np.pad(params["middle"]["bias"], (0, BANDS)), relu=True)
        self.heads = [self._head(params[f"head{i}"], g.start) for i, g in enumerate(design.GROUPS)]
        self.outs = [Layer.of(params[f"out{i}"]) for i in range(len(design.GROUPS))]

    def _head(self, params: dict[str, Any], known: int) -> Layer:
        """For rows of all signed logarithms, all unsigned ones, and then the hidden values."""
        hidden, *earlier = np.split(params["kernel"], [self.width, self.width + known], axis=2)
        unknown = (0, 0), (0, 0), (0, BANDS - known), (0, 0)
        kernel = np.concatenate([*(np.pad(part, unknown) for part in earlier), hidden], axis=2)
        return Layer(kernel, params["bias"], relu=True)


class _Workspace:
    """One thread's arrays, with a row for each position of a front, and the jobs on them."""

    def __init__(self, context: Context, width: int):
        wide, line = context.near.outputs, (width + 4) * FEATURES
        widths = wide, 2 * BANDS + wide, context.heads[0].outputs, context.outs[-1].outputs
        self.slow, self._first, self.hidden, self._head, self.out = (
            np.zeros((STRIP, channels), np.int16) for channels in (fronts.SLOW_WIDTH, *widths)
        )
        first, hidden, head = self._first, self.hidden, self._head
        runs = [(-2 * line - FEATURES, 3), (-line - 2 * FEATURES, 5), (-2 * FEATURES, 2)]
        runs = [(offset, count * FEATURES) for offset, count in runs]
        # Along a front, each position is a row down and three columns back.
        self.jobs = [
            context.slow.job(self.slow, first, _stepping(wide, (width - 1) * wide)),
            context.near.job(_stepping(FEATURES, line - 3 * FEATURES), first, first, runs),
            context.middle.job(first, hidden[:, 2 * BANDS :], first),
        ]
        for head_layer, out_layer in zip(context.heads, context.outs, strict=True):
            self.jobs += [head_layer.job(hidden, head), out_layer.job(head, self.out)]
        self.addresses = np.array([job.ctypes.data for job in self.jobs], np.int64)


def _stepping(channels: int, step: int) -> np.ndarray:
    """Stands in for rows that lie `step` apart. The kernel fills in their address."""
    row = np.zeros(channels, np.int16)
    return np.lib.stride_tricks.as_strided(row, (1, channels), (2 * step, 2))


class _Strips:
    def __init__(
        self, context: Context, tables: dict[str, np.ndarray], points: np.ndarray, prior: Prior
    ):
        self._context, self._tables, self._points, self._prior = context, tables, points, prior
        _, self._height, self._width = points.shape
        self.features = np.zeros((self._height + 2, self._width + 4, FEATURES), np.int16)
        self.likelihoods = np.ones(points.shape[1:])
        self._memory = np.zeros((self._width, fronts.SLOW_WIDTH), np.int32)
        self.count = -(-self._height // STRIP)
        self._fronts_done, self._failed = [0] * self.count, False
        self._progress = threading.Condition()

    def _wait(self, strip: int, front: int) -> bool:
        """Until the strip above has done all that this front reads. False if it never will."""
        needed = min(front + 3, self._width) + 3 * (STRIP - 1)
        with self._progress:
            self._progress.wait_for(lambda: self._failed or self._fronts_done[strip - 1] >= needed)
            return not self._failed

    def _strip(self, strip: int, stream: Stream, space: _Workspace) -> None:
        top, front, width = strip * STRIP, 0, self._width
        rows, wide = min(STRIP, self._height - top), self._context.near.outputs
        told, states = self._prior(top, top + rows).array, np.zeros((rows, BANDS), np.int32)
        if told.shape != (rows + 2, width + 2, wide):
            raise ValueError("the prior does not fit the strip")
        advance = fronts.code_strip.bind(
            *(*self._tables.values(), self._points, self.features, self.likelihoods),
            *(self._memory, states, space.slow, space.hidden, space.out),
            *(space.hidden.shape[1], space.out.shape[1], 2 * BANDS + self._context.width),
            *(self._height, width, top, rows, product.address()),
            *(self.features.ctypes.data, told.ctypes.data, wide),
            *(space.addresses, *space.jobs[:2]),
        )
        while front < (end := width + 3 * (rows - 1)):
            last = min(front + _FRONTS_AT_ONCE, end) - 1
            if strip and not self._wait(strip, last):
                return
            front = advance(*stream.ready(BANDS * rows), front, last)
            with self._progress:
                self._fronts_done[strip] = front
                self._progress.notify()

    def run(self, strips: range, streams: Sequence[Stream]) -> None:
        try:
            space = _Workspace(self._context, self._width)
            for strip in strips:
                if not self._failed:
                    self._strip(strip, streams[strip % STREAMS], space)
        except BaseException:
            with self._progress:
                self._failed = True
                self._progress.notify()
            raise


def code(
    context: Context,
    tables: dict[str, np.ndarray],
    streams: Sequence[Stream],
    points: np.ndarray,
    prior: Prior,
) -> Coded:
    """Streams that read fill in the points."""
    strips = _Strips(context, tables, points, prior)
    if slices.threads() == 1 or strips.count == 1 or points.shape[2] < 6 * STRIP:
        strips.run(range(strips.count), streams)
    else:  # Not in the shared pool, where the two could wait behind another picture's.
        with concurrent.futures.ThreadPoolExecutor(1) as helper:
            odd = helper.submit(strips.run, range(1, strips.count, STREAMS), streams)
            strips.run(range(0, strips.count, STREAMS), streams)
        odd.result()
    return Coded(points, strips.features[2:, 2:-2], strips.likelihoods)


def code_low_band(tables: dict[str, np.ndarray], stream: Stream, points: np.ndarray) -> np.ndarray:
    """Returns the likelihoods."""
    likelihoods = np.ones(points.shape[1:])
    fronts.code_low_band(
        *stream.ready(points.size), tables["tail"], points, *points.shape[1:], likelihoods
    )
    return likelihoods
