"""Decoding with libvips, from any number of threads."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lic_jax.errors import LicError
from lic_jax.pictures.picture import check_size

_ROWS = 128
_DTYPES = {
    "uchar": "u1", "char": "i1", "ushort": "u2", "short": "i2", "uint": "u4", "int": "i4",
    "float": "f4", "double": "f8", "complex": "c8", "dpcomplex": "c16",
}  # fmt: skip
_turns = threading.Condition()
_running = 0


class Refusal(LicError):
    """libvips cannot decode the data."""


class Decoded(NamedTuple):
    samples: np.ndarray
    fields: dict[str, Any]


@contextlib.contextmanager
def _among_others() -> Iterator[None]:
    global _running
    with _turns:
        _running += 1
    try:
        yield
    finally:
        with _turns:
            _running -= 1
            _turns.notify_all()


def _samples(image: Any) -> np.ndarray:
    """Decodes in this thread: `image.numpy` would start a pool of its own, and log that."""
    import pyvips

    height, width, region = image.height, image.width, pyvips.Region.new(image)
    samples = np.empty((height, width, image.bands), _DTYPES[image.format])
    for top in range(0, height, _ROWS):
        band = samples[top : top + _ROWS]
        fetched = region.fetch(0, top, width, len(band))
        band[:] = np.frombuffer(fetched, band.dtype).reshape(band.shape)
    return samples


def decode(
    loader: str,
    data: bytes,
    max_pixels: int | None,
    fields: tuple[str, ...] = (),
    header_only: bool = False,
    **options: Any,
) -> Decoded:
    """The samples as they are stored, and those of libvips's `fields` that the file has."""
    import pyvips

    def attempt() -> Decoded:
        load = getattr(pyvips.Image, f"{loader}load_buffer")
        image = load(data, **{"access": "sequential", "fail_on": "error", **options})
        try:
            check_size(image.height, image.width, max_pixels)
            found = {name: image.get(name) for name in fields if image.get_typeof(name)}
            return Decoded(np.empty(0) if header_only else _samples(image), found)
        finally:
            image.invalidate()  # Or libvips's cache would keep the file.

    with _among_others(), contextlib.suppress(pyvips.Error):
        return attempt()
    # All threads share one buffer of messages, so a failure is repeated alone to learn its cause.
    with _turns:
        _turns.wait_for(lambda: not _running)
        pyvips.vips_lib.vips_error_clear()
        try:
            return attempt()
        except pyvips.Error as error:
            cause = error.detail.strip().partition("\n")[0].split(": ", 1)[-1]
            raise Refusal(cause or "its data is damaged or cut short") from None
