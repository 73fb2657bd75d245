"""The payload of a method with a learned entropy model."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from lic_jax.entropy.passes import LatentCoder
from lic_jax.entropy.payload import Analysis, CodedLatents, Payload, Size, each
from lic_jax.entropy.streams import blanks


class RangeCoded(Payload):
    def __init__(
        self,
        coder: LatentCoder,
        shapes: Callable[[Size], Sequence[tuple[int, ...]]],
        settings: Sequence[int],
    ):
        """`shapes` gives those of a picture's latents."""
        self.coder, self.shapes, self.settings = coder, shapes, settings

    def verify(self) -> None:
        shapes = self.shapes((1, 1))
        streams = self.coder.encode(each(np.ones_like, blanks(shapes))).streams
        self.coder.decode(list(streams.values()), *shapes)

    def encode(self, analysis: Analysis, setting: int) -> CodedLatents:
        return self.coder.at(setting).encode(analysis.y, analysis.refined)

    def decode(self, streams: Sequence[bytes], setting: int, size: Size) -> CodedLatents:
        return self.coder.at(setting).decode(streams, *self.shapes(size))
