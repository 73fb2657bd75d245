"""Settings of the whole process, which a command may change but the library never does."""

from __future__ import annotations

import ctypes
import logging
import os
import sys
import warnings
from typing import Any

from absl import flags

from lic_jax import cache
from lic_jax.errors import log, one_line


class _Lines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        start = "\r\x1b[K" if sys.stderr.isatty() else ""  # Clears a progress bar's line.
        print(start + prefix + one_line(record.getMessage()), file=sys.stderr)


def reuse_freed_memory() -> None:
    """Stops glibc from handing large blocks back to the system.

    XLA allocates its buffers afresh in every call, and faulting their pages in again can take as
    long as the arithmetic.
    """
    if sys.platform == "linux" and not any(name.startswith("MALLOC_") for name in os.environ):
        trim_threshold, mmap_max, arena_max = -1, -4, -8
        mallopt = getattr(ctypes.CDLL(None), "mallopt", lambda *_: 0)
        for option, value in ((trim_threshold, -1), (mmap_max, 0), (arena_max, 1)):
            mallopt(option, value)


def _report_unraisable(event: Any) -> None:
    # When a checkpoint fails, its other reads and writes end after Orbax has closed their loop.
    if event.exc_value is None or event.exc_value.args != ("Event loop is closed",):
        sys.__unraisablehook__(event)


def prepare() -> None:
    """Call before JAX is imported. The user's own environment variables win."""
    reuse_freed_memory()
    log.handlers, log.propagate = [_Lines()], False
    log.setLevel(logging.INFO)
    if sys.unraisablehook is sys.__unraisablehook__:
        sys.unraisablehook = _report_unraisable
    logging.getLogger("absl").setLevel(logging.CRITICAL)
    flags.FLAGS.mark_as_parsed()  # Grain and Orbax read absl's global flags.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(cache.folder() / "xla"))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
