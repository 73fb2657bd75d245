"""Work on slices of rows, which bounds memory and feeds several threads."""

from __future__ import annotations

import concurrent.futures
import functools
import os
from collections.abc import Callable

_MAX_THREADS = 8
# In values of the work's own unit: below the first, a second thread costs more than it saves.
_LEAST, _MOST = 2_000, 100_000


def threads() -> int:
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(count or 1, _MAX_THREADS)


@functools.cache
def _pool() -> concurrent.futures.Executor:
    return concurrent.futures.ThreadPoolExecutor(threads())


def begin(
    work: Callable[[slice, slice], None], height: int, width: int, halo: int
) -> Callable[[], object]:
    """Like `each`, but it is only done once the function that it returns has been called."""
    count = max(min(threads(), height * width // _LEAST), -(-height * width // _MOST), 1)
    count = max(min(count, height // (4 * halo + 2)), 1)
    cuts = [height * index // count // 2 * 2 for index in range(count)] + [height]
    gives = list(map(slice, cuts, cuts[1:]))
    reads = [slice(max(s.start - halo, 0), min(s.stop + halo, height)) for s in gives]
    if count == 1:
        return lambda: work(reads[0], gives[0])
    if count > threads():  # A long queue would hold up other work, and an interrupt.
        return lambda: list(_pool().map(work, reads, gives))
    running = _pool().map(work, reads, gives)
    return lambda: list(running)


def each(work: Callable[[slice, slice], None], height: int, width: int, halo: int) -> None:
    """Calls work(rows to read, rows to give). Those to give start on an even row."""
    begin(work, height, width, halo)()


def scaled(rows: slice, factor: int) -> slice:
    return slice(rows.start * factor, rows.stop * factor)


def halved(rows: slice) -> slice:
    return slice(rows.start // 2, (rows.stop + 1) // 2)


def within(rows: slice, outer: slice, factor: int = 1) -> slice:
    """`rows`, counted from the start of `outer`."""
    return slice((rows.start - outer.start) * factor, (rows.stop - outer.start) * factor)
