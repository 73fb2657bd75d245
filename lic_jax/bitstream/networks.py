"""Entropy networks as data, so that one definition runs in float and in fixed point."""

from __future__ import annotations

import dataclasses
from typing import Literal

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from lic_jax.nn.conv import Conv, MaskedConv, Style, SubpixelConv, TransposedConv

Kind = Literal["conv", "down", "masked", "subpixel", "transposed"]
Activation = Literal["none", "leaky", "gelu", "half_tanh"]


@dataclasses.dataclass(frozen=True)
class Layer:
    size: int
    features: int
    activation: Activation = "none"
    kind: Kind = "conv"  # "down" has stride 2; "subpixel" and "transposed" double both sides.
    bias: bool = True


Network = tuple[Layer, ...]


class FloatNetwork(nn.Module):
    """The parameters of layer i are named `layer_i`."""

    layers: Network
    style: Style

    @nn.compact
    def __call__(self, x: Array) -> Array:
        for index, layer in enumerate(self.layers):
            shape, name = (self.style, layer.size, layer.features), f"layer_{index}"
            if layer.kind in ("conv", "down"):
                x = Conv(*shape, 2 if layer.kind == "down" else 1, layer.bias, name=name)(x)
            else:
                kinds = {
                    "masked": MaskedConv,
                    "subpixel": SubpixelConv,
                    "transposed": TransposedConv,
                }
                x = kinds[layer.kind](*shape, name=name)(x)
            if layer.activation == "leaky":
                x = self.style.leaky(x)
            elif layer.activation == "gelu":
                x = nn.gelu(x, approximate=False)
            elif layer.activation == "half_tanh":
                x = 0.5 * jnp.tanh(x)
        return x


def hyper_analysis(n: int) -> Network:
    """Cheng et al.'s hyper-encoder, to a quarter of the latent's resolution."""
    same = Layer(3, n, "leaky")
    return same, same, Layer(3, n, "leaky", "down"), same, Layer(3, n, kind="down")


def hyper_synthesis(n: int, features: int, upsampling: Kind = "transposed") -> Network:
    """Cheng et al.'s hyper-decoder."""
    wide = 3 * n // 2
    return (
        Layer(3, n, "leaky"),
        Layer(3, n, "leaky", upsampling),
        Layer(3, wide, "leaky"),
        Layer(3, wide, "leaky", upsampling),
        Layer(3, features),
    )
