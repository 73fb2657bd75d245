"""What turns a method's latents into the streams of a .lic file, and those into pixels."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from lic_jax.entropy.rates import Numbers
from lic_jax.errors import LicError

Latent = Any  # float32 [B, h, w, C], in NumPy or JAX.
Latents = Any  # One `Latent`, or a tuple of those at several resolutions.
Size = tuple[int, int]  # (height, width) in pixels.
Synthesize = Callable[[Latents], np.ndarray]  # The method's Flax decoder, to uint8 [H, W, 3].


def parts(latents: Latents) -> tuple[Latent, ...]:
    """The latents as a tuple, even if there is one."""
    return latents if isinstance(latents, tuple) else (latents,)


def like(latents: Latents, new_parts: Sequence[Latent]) -> Latents:
    """The inverse of `parts`: a tuple if `latents` is one."""
    return tuple(new_parts) if isinstance(latents, tuple) else new_parts[0]


def each(function: Callable[[Latent], Latent], latents: Latents) -> Latents:
    """Applies the function to every latent."""
    return tuple(map(function, latents)) if isinstance(latents, tuple) else function(latents)


class Overflow(LicError):
    """A `Synthesize` got something other than numbers from these latents."""


class Refined(NamedTuple):
    """Comes with latents that effort chose. Their rate is weighed, so they are rounded plainly."""

    side: Latent  # Effort's own side information, or None if the method has none.
    stiffness: Numbers | None = None  # While effort runs: see `EntropyModel`.


class Analysis(NamedTuple):
    """What an encoder has of a picture."""

    y: Latents
    pixels: np.ndarray
    synthesize: Synthesize
    refined: Refined | None = None


class CodedLatents(NamedTuple):
    """Quantized latents, and the streams that hold them."""

    y_hat: Latents
    crc: int  # Of all that the decoder recovers.
    streams: dict[str, bytes]
    side: np.ndarray | None = None  # An encoder's side information, before rounding.
    residual: np.ndarray | None = None  # int16 [H, W, 3], from a layer on top of the latents.


class Payload:
    """An autoencoder's entropy coding: `RangeCoded`, or the two layers of `resgdn`."""

    settings: Sequence[int] = (0,)  # From the lowest rate up. A fixed-rate method has only 0.

    def verify(self) -> None:
        """Prepares everything that coding needs, and fails if that cannot work."""

    def encode(self, analysis: Analysis, setting: int) -> CodedLatents:
        """Quantizes and writes the latents, at a rate setting."""
        raise NotImplementedError

    def decode(self, streams: Sequence[bytes], setting: int, size: Size) -> CodedLatents:
        """Reads the latents of a picture of this size."""
        raise NotImplementedError

    def pixels(self, content: CodedLatents, synthesize: Synthesize) -> np.ndarray:
        """The decoded picture, uint8 [H, W, 3]."""
        return synthesize(content.y_hat)
