"""How a method's latents become the payloads of a .lic file."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from lic_jax.bitstream.passes import LatentCoder
from lic_jax.methods.base import EntropyCoded, Params

Synthesize = Callable[[np.ndarray], np.ndarray]  # From latents to uint8 pixels of the true size.


class Content(NamedTuple):
    y_hat: np.ndarray  # float32 [1, h, w, C]
    crc: int  # Of all that the decoder recovers.
    streams: dict[str, bytes]
    side: np.ndarray | None = None  # An encoder's side information, before rounding.
    residual: np.ndarray | None = None  # int16 [H, W, 3], added to the synthesis.


class Payload(Protocol):
    @property
    def settings(self) -> Sequence[int]:
        """The rate settings from the lowest rate up. A fixed-rate method has only 0."""

    def verify(self) -> None:
        """Prepares everything that coding needs, and fails if that cannot work."""

    def encode(
        self,
        y: np.ndarray,
        side: np.ndarray | None,
        setting: int,
        pixels: np.ndarray,
        synthesize: Synthesize,
    ) -> Content:
        """Codes y, with the `side` information that effort has chosen for it, if any."""

    def decode(
        self, streams: Sequence[bytes], setting: int, shape: tuple[int, ...], size: tuple[int, int]
    ) -> Content:
        """`shape` is the latent's, and `size` the image's (height, width)."""


class RangeCoded:
    def __init__(self, method: EntropyCoded, params: Params, tables: dict[str, Any], engine: str):
        self.coder = LatentCoder(method.schedule, method.base_style.slope, params, tables, engine)
        self.settings = method.settings
        side = method.multiple // method.stride
        self._smallest = (1, side, side, method.latent_channels)

    def verify(self) -> None:
        streams = self.coder.encode(np.ones(self._smallest, np.float32)).streams
        self.coder.decode(list(streams.values()), self._smallest)

    def encode(
        self,
        y: np.ndarray,
        side: np.ndarray | None,
        setting: int,
        pixels: np.ndarray,
        synthesize: Synthesize,
    ) -> Content:
        return Content(*self.coder.encode(y, side))

    def decode(
        self, streams: Sequence[bytes], setting: int, shape: tuple[int, ...], size: tuple[int, int]
    ) -> Content:
        return Content(*self.coder.decode(streams, shape))
