"""Writing to the workdir while the devices go on training."""

from __future__ import annotations

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import ParamSpec

P = ParamSpec("P")


class Background:
    """Runs tasks in their order on one thread. After one has failed, it runs no more."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "workdir")
        self.failure: Exception | None = None

    def add(self, task: Callable[P, object], *arguments: P.args, **keywords: P.kwargs) -> None:
        """Queues a task."""
        self._thread.submit(self._run, functools.partial(task, *arguments, **keywords))

    def _run(self, task: Callable[[], object]) -> None:
        if self.failure is None:
            try:
                task()
            except Exception as error:
                self.failure = error

    def wait(self) -> None:
        """Returns when all tasks are done, or raises what one of them did."""
        self._thread.submit(lambda: None).result()
        if self.failure:
            raise self.failure

    def __enter__(self) -> Background:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        # A checkpoint that is waiting here outlives an error, but not a second Ctrl-C.
        impatient = kind is KeyboardInterrupt
        self._thread.shutdown(wait=not impatient, cancel_futures=impatient)
