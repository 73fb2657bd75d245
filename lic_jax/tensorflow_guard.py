"""Keeps TensorFlow, which the `tfc` engine and TFDS can bring in, out of the way."""

from __future__ import annotations

import contextlib
import os
import re
import sys
import tempfile
from collections.abc import Iterator


@contextlib.contextmanager
def importing() -> Iterator[None]:
    """Wraps code that may import TensorFlow."""
    # Its C++ reports missing GPU libraries as it loads, whatever its log level.
    with tempfile.TemporaryFile() as caught:
        real = os.dup(2)
        os.dup2(caught.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(real, 2)
            os.close(real)
            caught.seek(0)
            os.write(2, b"".join(line for line in caught if not re.search(rb"\.cc:\d+\] ", line)))
    # It would take the accelerator's memory from JAX. If the user's program has started it
    # already, its devices are that program's choice.
    with contextlib.suppress(RuntimeError):
        for kind in ("GPU", "TPU") if "tensorflow" in sys.modules else ():
            sys.modules["tensorflow"].config.set_visible_devices([], kind)
