"""The `lic-jax` entry point."""

from __future__ import annotations

import gc
import io
import sys
from collections.abc import Sequence

import lic_jax
from lic_jax.cli import compression, evaluation, process, study, training
from lic_jax.errors import LicError, reason, unknown

COMMANDS = {
    command.name: command
    for command in (*compression.COMMANDS, *training.COMMANDS, study.COMMAND, *evaluation.COMMANDS)
}
_HELP = {"-h", "-help", "--help", "--helpshort", "--helpfull"}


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


def run(argv: Sequence[str]) -> int:
    """Runs a command, and returns its exit code."""
    try:
        _dispatch(argv)
    except LicError as error:
        print(f"error: {error}", file=sys.stderr)
        return getattr(error, "exit_code", 1)
    except ModuleNotFoundError as error:
        print(f"error: {reason(error)}: run pip install . in the lic_jax checkout", file=sys.stderr)
        return 1
    except BrokenPipeError:
        return 141
    except (OSError, MemoryError) as error:
        where = f"{error.filename}: " if isinstance(error, OSError) and error.filename else ""
        print(f"error: {LicError(where + reason(error))}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("error: interrupted", file=sys.stderr)
        return 130
    return 0


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # Its encoding may lack λ, or a name's letters.
        sys.stdout.reconfigure(errors="backslashreplace")
    code = run(sys.argv[1:])
    gc.freeze()  # Spares the exit its searches for garbage, a tenth of a short command.
    sys.exit(code)
