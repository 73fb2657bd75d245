"""A progress bar on a terminal, and plain lines in a log."""

from __future__ import annotations

import datetime
import sys
import time
from collections.abc import Sequence

from lic_jax.errors import log, one_line

_SECONDS_BETWEEN_LINES = 10


class Progress:
    """Shows how many of `total` items are done, and the time left. Use it in a `with`."""

    def __init__(
        self, title: str, total: int, done: int = 0, unit: str = "image", quiet: bool = False
    ):
        self._title, self._total, self._done, self._quiet = one_line(title), total, done, quiet
        self._shown_at = time.monotonic()
        # The time and the count after the first item, which warms up.
        self._warm: tuple[float, int] | None = None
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
        """Counts an item. One only queued on a device, not `finished`, shows no time left."""
        self._done += 1
        self._warm = self._warm or (time.monotonic(), self._done)
        if self._bar is not None:
            self._bar.update()
        elif time.monotonic() - self._shown_at > _SECONDS_BETWEEN_LINES:
            self.show([""], finished)

    def show(self, lines: Sequence[str], finished: bool = True) -> None:
        """Puts `lines` beside the bar, or logs each of them with the count."""
        self._shown_at = time.monotonic()
        if self._bar is not None:
            self._bar.set_postfix_str(" | ".join(lines))
        elif not self._quiet:
            left = self._time_left() if finished else ""
            for line in lines:
                log.info(f"{self._title} {self._done}/{self._total}  {line}{left}")

    def _time_left(self) -> str:
        if self._warm is None:
            return ""
        since, done_then = self._warm
        if self._done == done_then:
            return ""
        seconds_each = (time.monotonic() - since) / (self._done - done_then)
        left = datetime.timedelta(seconds=round(seconds_each * (self._total - self._done)))
        return f"  {left} left"

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
