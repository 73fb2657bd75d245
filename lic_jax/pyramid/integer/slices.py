"""Work on slices of rows, which bounds memory and feeds several threads."""

from __future__ import annotations

import concurrent.futures
import functools
import os
from collections.abc import Callable

_MAX_THREADS = 8
_MIN_AREA = 2_000  # Of a slice. Below this, a second thread costs more than it saves.
_MAX_AREA = 100_000

Work = Callable[[slice, slice], None]  # Takes the rows to read, and those of them to write.


def threads() -> int:
    """How many threads the coder may use."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(count or 1, _MAX_THREADS)


@functools.cache
def _pool() -> concurrent.futures.Executor:
    return concurrent.futures.ThreadPoolExecutor(threads())


def begin(
    work: Work, height: int, width: int, halo: int, multiple: int = 2
) -> Callable[[], object]:
    """Starts `each`, and returns a function that completes it. Slices start at a `multiple`."""
    area = height * width
    wanted = max(min(threads(), area // _MIN_AREA), -(-area // _MAX_AREA))
    least = max(4 * halo + 2, multiple)  # Rows. Halos must not outweigh the slices.
    count = max(min(wanted, height // least), 1)
    cuts = [height * index // count // multiple * multiple for index in range(count)] + [height]
    writes = list(map(slice, cuts, cuts[1:]))
    reads = [slice(max(s.start - halo, 0), min(s.stop + halo, height)) for s in writes]
    if count == 1:
        return lambda: work(reads[0], writes[0])
    if count > threads():  # A long queue would hold up other work, and an interrupt.
        return lambda: list(_pool().map(work, reads, writes))
    running = _pool().map(work, reads, writes)
    return lambda: list(running)


def each(work: Work, height: int, width: int, halo: int) -> None:
    """Runs the work on slices that cover `height` rows.

    The rows to write start on an even row, and those to read reach `halo` rows further each way.
    """
    begin(work, height, width, halo)()


def scaled(rows: slice, factor: int) -> slice:
    """The same rows at `factor` times the resolution."""
    return slice(rows.start * factor, rows.stop * factor)


def halved(rows: slice) -> slice:
    """The rows that cover these at half the resolution."""
    return slice(rows.start // 2, (rows.stop + 1) // 2)


def within(rows: slice, outer: slice) -> slice:
    """`rows`, counted from the start of `outer`."""
    return slice(rows.start - outer.start, rows.stop - outer.start)
