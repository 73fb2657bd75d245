"""The `lic-jax` program. It imports next to nothing until it can answer Ctrl-C."""

import gc
import os
import signal


def _interrupted(*_: object) -> None:
    os.write(2, b"error: interrupted\n")
    os._exit(128 + signal.SIGINT)


def main() -> None:
    """Runs the command line. While that is imported, Ctrl-C has nothing to clean up."""
    usual = signal.getsignal(signal.SIGINT)
    if usual is signal.default_int_handler:  # A job in the background ignores the signal.
        signal.signal(signal.SIGINT, _interrupted)
    gc.disable()  # Imports make many objects and no garbage, so searching them only costs time.
    from lic_jax.cli import main as command_line

    gc.freeze()
    gc.enable()
    signal.signal(signal.SIGINT, usual)
    command_line.main()


if __name__ == "__main__":
    main()
