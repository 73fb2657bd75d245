"""A progress bar on a terminal, and plain lines in a log."""

from __future__ import annotations

import datetime
import sys
import time
from collections.abc import Sequence

from lic_jax.errors import log, one_line

_SECONDS_BETWEEN_LINES = 10


class Progress:
    def __init__(
        self, title: str, total: int, done: int = 0, unit: str = "image", quiet: bool = False
    ):
        self._title, self._total, self._done, self._quiet = one_line(title), total, done, quiet
        self._last = time.monotonic()
        self._first: tuple[float, int] | None = None  # After the first item, which warms up.
        self._bar = None
        if sys.stderr.isatty() and not quiet:
            from tqdm import tqdm

            self._bar = tqdm(
                desc=self._title,
                total=total,
                initial=done,
                unit=unit,
                dynamic_ncols=True,
                smoothing=0,
            )

    def advance(self, finished: bool = True) -> None:
        """An item that is only queued on a device says nothing of the time left."""
        self._done += 1
        self._first = self._first or (time.monotonic(), self._done)
        if self._bar is not None:
            self._bar.update()
        elif time.monotonic() - self._last > _SECONDS_BETWEEN_LINES:
            self.show([""], finished)

    def show(self, lines: Sequence[str], finished: bool = True) -> None:
        self._last = time.monotonic()
        if self._bar is not None:
            self._bar.set_postfix_str(" | ".join(lines))
        elif not self._quiet:
            left = self._left() if finished else ""
            for line in lines:
                log.info(f"{self._title} {self._done}/{self._total}  {line}{left}")

    def _left(self) -> str:
        if not self._first or self._done == self._first[1]:
            return ""
        each = (time.monotonic() - self._first[0]) / (self._done - self._first[1])
        return f"  {datetime.timedelta(seconds=round(each * (self._total - self._done)))} left"

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
