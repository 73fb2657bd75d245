"""Runs a command, and turns its errors and signals into one line and an exit code."""

from __future__ import annotations

import contextlib
import gc
import io
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from types import FrameType
from typing import NoReturn

import lic_jax
from lic_jax import cache
from lic_jax.cli import compression, evaluation, models, process, study, training
from lic_jax.errors import OUT_OF_MEMORY, LicError, is_out_of_memory, one_line, reason, unknown

COMMANDS = {
    command.name: command
    for command in (
        *compression.COMMANDS,
        models.COMMAND,
        *training.COMMANDS,
        study.COMMAND,
        *evaluation.COMMANDS,
    )
}
_HELP = {"-h", "--help"}
_BROKEN_PIPE = 141  # 128 plus SIGPIPE, which Windows lacks.
_ON_FILES = ("compress", "decompress")  # They leave their work to other threads.
_WITH_CLEANUP = (*_ON_FILES, "info", "evaluate", "compare", "export", "import")  # On SIGTERM.


class _Terminated(KeyboardInterrupt):
    """SIGTERM or SIGHUP, raised like Ctrl-C so that temporary files are removed."""

    def __init__(self, number: int):
        super().__init__()
        self.signal = signal.Signals(number)


def _overview() -> str:
    rows = [f"  {name:<12}{command.summary}" for name, command in COMMANDS.items()]
    return "\n".join(
        ["usage: lic-jax COMMAND [flags]", "", *rows, "", "lic-jax COMMAND --help lists its flags."]
    )


def _dispatch(argv: Sequence[str]) -> None:
    name, *rest = argv or ["--help"]
    if name in _HELP or name == "help":
        print(_overview())
    elif name == "--version":
        print(f"lic_jax {lic_jax.__version__}")
    elif name not in COMMANDS:
        raise unknown("command", name, COMMANDS)
    elif _HELP.intersection(rest):
        print(COMMANDS[name].help())
    else:
        process.prepare(name)
        COMMANDS[name](rest)


def _cause(error: Exception) -> str | None:
    """The line for the user, or None for a fault of the program, which keeps its traceback."""
    if isinstance(error, LicError) and OUT_OF_MEMORY in str(error):
        return str(error)  # It names the file.
    if is_out_of_memory(error):
        return OUT_OF_MEMORY
    if isinstance(error, LicError):
        return str(error)
    if isinstance(error, ModuleNotFoundError):
        return f"{reason(error)}: run pip install . in the lic_jax checkout"
    if isinstance(error, OSError):
        return one_line(f"{error.filename}: {reason(error)}" if error.filename else reason(error))
    return None


def run(argv: Sequence[str]) -> int:
    """Runs a command, and returns its exit code."""
    try:
        _dispatch(argv)
    except BrokenPipeError:
        return _BROKEN_PIPE
    except _Terminated as stop:
        print(f"error: terminated by {stop.signal.name}", file=sys.stderr)
        return 128 + stop.signal
    except KeyboardInterrupt:
        print("error: interrupted", file=sys.stderr)
        return 128 + signal.SIGINT
    except Exception as error:
        if (cause := _cause(error)) is None:
            raise
        print(f"error: {cause}", file=sys.stderr)
        return getattr(error, "exit_code", 1)
    return 0


def _terminate(number: int, frame: FrameType | None) -> NoReturn:
    raise _Terminated(number)


def _catch_termination() -> None:
    for number in signal.Signals:
        # Windows has no SIGHUP, and under nohup it stays ignored.
        if number.name in ("SIGTERM", "SIGHUP") and signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, _terminate)


def _exit_at_once(code: int) -> NoReturn:
    """An ordinary exit would wait for the threads that are still coding."""
    with contextlib.suppress(OSError, KeyboardInterrupt):
        cache.stop_writing()
        sys.stdout.flush()
    os._exit(code)


def main() -> None:
    """Runs the command line as a process of its own."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # Its encoding may lack λ, or a name's letters.
        sys.stdout.reconfigure(errors="backslashreplace")
    command = sys.argv[1] if len(sys.argv) > 1 else ""
    if command in _WITH_CLEANUP:
        _catch_termination()
    cache.announces_first_run = True
    # Pillow warns of damaged EXIF data, without the file's name.
    warnings.filterwarnings("ignore", category=UserWarning, module="PIL.TiffImagePlugin")
    code = run(sys.argv[1:])
    if code and command in _ON_FILES:
        _exit_at_once(code)
    gc.freeze()  # Spares the exit its searches for garbage, a tenth of a short command.
    sys.exit(code)
