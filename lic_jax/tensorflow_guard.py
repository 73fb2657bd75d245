"""Keeps TensorFlow, which the `tfc` engine and TFDS can bring in, out of the way."""

from __future__ import annotations

import contextlib
import os
import re
import sys
import tempfile
from collections.abc import Iterator

_STDERR = 2
_LOG_LINE = re.compile(rb"\.cc:\d+\] ")


@contextlib.contextmanager
def _without_its_log() -> Iterator[None]:
    """Its C++ reports missing GPU libraries as it loads, whatever its log level."""
    with tempfile.TemporaryFile() as caught:
        real_stderr = os.dup(_STDERR)
        os.dup2(caught.fileno(), _STDERR)
        try:
            yield
        finally:
            os.dup2(real_stderr, _STDERR)
            os.close(real_stderr)
            caught.seek(0)
            os.write(_STDERR, b"".join(line for line in caught if not _LOG_LINE.search(line)))


@contextlib.contextmanager
def importing() -> Iterator[None]:
    """Wraps code that may import TensorFlow, which then stays quiet and off the accelerators."""
    with _without_its_log():
        yield
    if tensorflow := sys.modules.get("tensorflow"):
        # If the user's program has started it already, its devices are that program's choice.
        with contextlib.suppress(RuntimeError):
            for kind in "GPU", "TPU":  # It would take their memory from JAX.
                tensorflow.config.set_visible_devices([], kind)
