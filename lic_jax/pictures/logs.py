"""What the decoders log while we call them, which is about the file and not for the terminal."""

from __future__ import annotations

import contextlib
import contextvars
import logging
from collections.abc import Iterator

_messages = contextvars.ContextVar[list[str] | None]("messages", default=None)


def _passes(record: logging.LogRecord) -> bool:
    if (messages := _messages.get()) is not None:
        messages.append(record.getMessage())
    return messages is None


@contextlib.contextmanager
def collected() -> Iterator[list[str]]:
    """Takes this thread's messages. Other users of the libraries still get theirs."""
    for name in "imagecodecs", "tifffile":
        logging.getLogger(name).addFilter(_passes)
    token = _messages.set(messages := list[str]())
    try:
        yield messages
    finally:
        _messages.reset(token)
