"""The interface between a codec and all that codecs share: rate targets, metadata, evaluation.

A `PictureCoder` turns RGB pixels into streams and back. It knows nothing of alpha, colour profiles
or files. `autoencoder.coder` and `pyramid.coder` implement it, and `methods.coder_class` says which
one a method has.
"""

from __future__ import annotations

import abc
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from lic_jax.bitstream.container import Container
from lic_jax.bitstream.model_format import Params
from lic_jax.entropy.payload import Latents
from lic_jax.runtime.model import ExportedModel

if TYPE_CHECKING:
    from lic_jax.methods.base import Method
    from lic_jax.nn.estimate import Estimate

TUNINGS = ("look", "psnr")  # What an encoder spends its bits on.
_USUAL_BPP, _USUAL_PSNR = (0.07, 2.8), (26, 43)  # Of a photograph, at the lowest and highest rate.


class Outcome(NamedTuple):
    """What a real file makes of a picture."""

    original: np.ndarray  # uint8 [H, W, 3]
    decoded: np.ndarray  # The same.
    bpp: float
    squared_error: float  # The mean over the visible pixels, in levels.


class Map(NamedTuple):
    """A number for each part of a picture, to be drawn."""

    title: str
    values: np.ndarray  # [h, w]
    cell: int  # The side of each value's square, in pixels.


class Forecast(NamedTuple):
    """A guess at a picture's files, with a number for each rate setting. Both rise."""

    log_bytes: np.ndarray
    psnr: np.ndarray

    @classmethod
    def usual(cls, pixel_count: int, settings: int) -> Forecast:
        """The guess for any photograph. A bad one costs only more attempts."""
        least, most = (np.log(bpp * pixel_count / 8) for bpp in _USUAL_BPP)
        return cls(np.linspace(least, most, settings), np.linspace(*_USUAL_PSNR, settings))


class Macs(NamedTuple):
    """Multiply-accumulates per pixel of a large picture."""

    encode: float
    decode: float


class CodedPicture(abc.ABC):
    """One picture as its decoder sees it, whether it has just been encoded or read from a file."""

    streams: dict[str, bytes]  # By name, in the order of the file.
    y_hat: Latents
    crc: int  # Of all that the decoder recovers.
    tile: int  # For the file's header: an index into `container.TILES`.

    @abc.abstractmethod
    def pixels(self) -> np.ndarray:
        """The decoded picture, uint8 [H, W, 3]."""

    @abc.abstractmethod
    def loss(self, outcome: Outcome) -> float:
        """After encoding: the loss that effort is to lower, such as bpp + λ D."""

    @abc.abstractmethod
    def estimated_bits(self) -> float | None:
        """After encoding: what the model's probabilities give, if it has any."""

    def likelihoods(self) -> tuple[Estimate, Params] | None:
        """After encoding: its distributions and prior, where another library could count them."""
        return None

    @abc.abstractmethod
    def maps(self, decoded: np.ndarray) -> list[Map]:
        """One or two maps of where the bits went. `decoded` is uint8 [H, W, 3]."""


class Encoder(NamedTuple):
    """The work on one picture. Its calls may share some of it, since a target needs several."""

    encode: Callable[[int, int], CodedPicture]  # At a rate setting and an effort.
    forecast: Callable[[], Forecast]  # Where the search for a target starts.


class PictureCoder(abc.ABC):
    """Codes pictures with one model. It can be shared between threads."""

    uses_tiles: ClassVar[bool]  # Whether the tile shape in a file's header means anything.
    settings: Sequence[int]  # From the lowest rate up. A model of one rate has only 0.
    tunings: tuple[str, ...] = ("psnr",)  # Those that it has, with its default first.

    def __init__(self, model: ExportedModel, range_coder: str):
        self.model = model

    @abc.abstractmethod
    def encoder(self, rgb: np.ndarray, tune: str) -> Encoder:
        """Begins on uint8 [H, W, 3]."""

    @abc.abstractmethod
    def decode(self, file: Container) -> CodedPicture:
        """Reads the streams of a file of this model. The caller compares the checksums."""

    @abc.abstractmethod
    def check_effort(self) -> None:
        """Refuses effort, if this model cannot use it."""

    @abc.abstractmethod
    def warm_up(self) -> None:
        """Prepares the entropy coder, and fails if the model's tables or weights cannot code."""

    @property
    @abc.abstractmethod
    def compile_seconds(self) -> float:
        """The time that JAX has spent so far on compiling for this coder."""

    @abc.abstractmethod
    def fault(self, rgb: np.ndarray) -> str | None:
        """How a real file of this picture departs from what the module does in training."""

    @staticmethod
    @abc.abstractmethod
    def macs(module: Method) -> Macs:
        """The arithmetic of a method's networks. It needs no weights."""
