"""What turns a method's latents into the streams of a .lic file, and those into pixels."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

Latents = Any  # float32 [1, h, w, C], or a tuple of those at several resolutions.
Size = tuple[int, int]  # (height, width) in pixels.
Synthesize = Callable[[Latents], np.ndarray]  # The method's Flax decoder, to uint8 [H, W, 3].


def parts(latents: Latents) -> tuple[Any, ...]:
    return latents if isinstance(latents, tuple) else (latents,)


def like(latents: Latents, new_parts: Sequence[Any]) -> Latents:
    """The inverse of `parts`: a tuple if `latents` is one."""
    return tuple(new_parts) if isinstance(latents, tuple) else new_parts[0]


def each(function: Callable[[Any], Any], latents: Latents) -> Latents:
    return tuple(map(function, latents)) if isinstance(latents, tuple) else function(latents)


class Refined(NamedTuple):
    """Comes with latents that effort chose. Their rate is weighed, so they are rounded plainly."""

    side: Any  # Effort's own side information, or None if the method has none.
    stiffness: Any = None  # While effort runs: see `EntropyModel`.


class Source(NamedTuple):
    """What an encoder has of a picture."""

    y: Latents
    pixels: np.ndarray
    synthesize: Synthesize
    refined: Refined | None = None


class Content(NamedTuple):
    y_hat: Latents
    crc: int  # Of all that the decoder recovers.
    streams: dict[str, bytes]
    side: np.ndarray | None = None  # An encoder's side information, before rounding.
    residual: np.ndarray | None = None  # int16 [H, W, 3], from a layer on top of the latents.
    state: Any = None  # Whatever else the payload's own `pixels` needs.


class Payload:
    settings: Sequence[int] = (0,)  # From the lowest rate up. A fixed-rate method has only 0.

    def verify(self) -> None:
        """Prepares everything that coding needs, and fails if that cannot work."""

    def encode(self, source: Source, setting: int) -> Content:
        raise NotImplementedError

    def decode(self, streams: Sequence[bytes], setting: int, size: Size) -> Content:
        raise NotImplementedError

    def decode_expecting(
        self, streams: Sequence[bytes], setting: int, size: Size, crc: int | None
    ) -> Content:
        """`decode`, which may refuse as soon as it knows that the result will not have this CRC."""
        return self.decode(streams, setting, size)

    def pixels(self, content: Content, synthesize: Synthesize) -> np.ndarray:
        """uint8 [H, W, 3]. A payload with a synthesis of its own never needs the Flax decoder."""
        return synthesize(content.y_hat)
