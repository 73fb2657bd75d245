"""Settings of the whole process, which a command may change but the library never does."""

from __future__ import annotations

import ctypes
import importlib.util
import logging
import os
import sys
import warnings

from absl import flags

from lic_jax import cache
from lic_jax.errors import log, one_line

_TRAINING = ("train", "sweep", "study")  # The commands that take the devices for themselves.
_WITHOUT_DEVICES = ("prepare", "export", "import", "compare")
_DETERMINISTIC = "--xla_gpu_deterministic_ops=true"


class _LineHandler(logging.Handler):
    """Prints each record as one line of standard error."""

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


def _report_unraisable(event: sys.UnraisableHookArgs) -> None:
    # When a checkpoint fails, its other reads and writes end after Orbax has closed their loop.
    if event.exc_value is None or event.exc_value.args != ("Event loop is closed",):
        sys.__unraisablehook__(event)


def _installed(package: str) -> bool:
    return importlib.util.find_spec(package) is not None


def _on_cpu() -> bool:
    """Whether JAX will use the CPU. Asking it would start its threads and its devices."""
    if platforms := os.environ.get("JAX_PLATFORMS"):
        return platforms.split(",")[0] == "cpu"
    return not (_installed("libtpu") or _installed("jax_plugins"))


def _own_xla_cache() -> str:
    return str(cache.folder() / "xla")


def _route_messages(trains: bool) -> None:
    """Our own notices go to standard error, and the libraries' chatter nowhere."""
    log.handlers, log.propagate = [_LineHandler()], False
    log.setLevel(logging.INFO)
    if sys.unraisablehook is sys.__unraisablehook__:
        sys.unraisablehook = _report_unraisable
    logging.getLogger("absl").setLevel(logging.CRITICAL)
    # JAX compiles what it cannot read, so a damaged or read-only cache only costs time.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    # XLA reports a stuck collective as a warning or an error, which training must show.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "1" if trains else "3")


def prepare(command: str = "") -> None:
    """Sets up the process for a command. Call before JAX is imported.

    The user's own environment variables win.
    """
    trains = command in _TRAINING
    if not trains:
        # A run may be using the devices. A TPU serves one process, and waits for its whole pod.
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
        if command in _WITHOUT_DEVICES or _installed("libtpu"):
            os.environ.setdefault("JAX_PLATFORMS", "cpu")
    if _on_cpu():  # Beside an accelerator, one arena would only make the readers queue.
        reuse_freed_memory()
    _route_messages(trains)
    flags.FLAGS.mark_as_parsed()  # Grain and Orbax read absl's global flags.
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", _own_xla_cache())
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    os.environ.setdefault("JAX_ENABLE_PREEMPTION_SERVICE", "false")  # It swallows SIGTERM.
    # For a gs:// path, etils would start TensorFlow, which takes the GPU.
    os.environ.setdefault("EPATH_USE_TF", "false")


def make_deterministic() -> None:
    """Makes a GPU repeat its results exactly. Call before JAX starts its devices."""
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {_DETERMINISTIC}".strip()


def adapt_to_hosts() -> None:
    """Turns our own XLA cache off on several hosts. Call after joining, before compiling."""
    import jax

    # JAX needs a cache that all hosts share: only the first writes to it, and would then skip
    # compilations that the others take part in. The user can name one.
    if jax.process_count() > 1 and os.environ.get("JAX_COMPILATION_CACHE_DIR") == _own_xla_cache():
        jax.config.update("jax_compilation_cache_dir", None)
