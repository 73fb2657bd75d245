"""Entropy networks as data, so that one definition runs in float and in fixed point."""

from __future__ import annotations

import dataclasses
import typing
from typing import Any, Literal

from lic_jax.errors import LicError, unknown

Kind = Literal["conv", "down", "masked", "subpixel", "transposed"]
Activation = Literal["none", "relu", "leaky", "gelu", "half_tanh"]


@dataclasses.dataclass(frozen=True)
class Layer:
    """A size x size convolution to `features` channels, then an activation."""

    size: int
    features: int
    activation: Activation = "none"
    kind: Kind = "conv"  # "down" has stride 2; "subpixel" and "transposed" double both sides.
    bias: bool = True

    def __post_init__(self) -> None:
        for field, choices in (("activation", Activation), ("kind", Kind)):
            if getattr(self, field) not in typing.get_args(choices):
                raise unknown(f"{field} of a Layer", getattr(self, field), typing.get_args(choices))
        least = 3 if self.kind in ("masked", "transposed") else 1
        if self.size < least or self.size % 2 == 0 or self.features < 1:
            raise LicError(f"{self} needs an odd size from {least} up, and at least one feature")
        if not self.bias and self.kind not in ("conv", "down"):
            raise LicError(f"a {self.kind} Layer always has a bias")


Layers = tuple[Layer, ...]
Network = Any  # Layers, or a Flax module from [B, h, w, C] to the same rank.


def is_layers(network: Network) -> bool:
    """Whether a network is a sequence of `Layer`, and not a Flax module."""
    return isinstance(network, tuple | list)


def hyper_analysis(n: int) -> Layers:
    """Cheng et al.'s hyper-encoder, to a quarter of the latent's resolution."""
    same = Layer(3, n, "leaky")
    return same, same, Layer(3, n, "leaky", "down"), same, Layer(3, n, kind="down")


def hyper_synthesis(n: int, features: int, upsampling: Kind = "transposed") -> Layers:
    """Cheng et al.'s hyper-decoder."""
    wide = 3 * n // 2
    return (
        Layer(3, n, "leaky"),
        Layer(3, n, "leaky", upsampling),
        Layer(3, wide, "leaky"),
        Layer(3, wide, "leaky", upsampling),
        Layer(3, features),
    )
