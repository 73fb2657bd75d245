"""A tuple of `Layer` as a Flax module."""

from __future__ import annotations

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from lic_jax.entropy.networks import Layers
from lic_jax.nn.conv import Conv, MaskedConv, Style, SubpixelConv, TransposedConv

_KINDS = {"masked": MaskedConv, "subpixel": SubpixelConv, "transposed": TransposedConv}


class FloatNetwork(nn.Module):
    """The parameters of layer i are named `layer_i`."""

    layers: Layers
    style: Style

    @nn.compact
    def __call__(self, x: Array) -> Array:
        activations = {
            "none": lambda v: v,
            "relu": nn.relu,
            "leaky": self.style.leaky,
            "gelu": lambda v: nn.gelu(v, approximate=False),
            "half_tanh": lambda v: 0.5 * jnp.tanh(v),
        }
        for index, layer in enumerate(self.layers):
            shape, name = (layer.size, layer.features), f"layer_{index}"
            if layer.kind in _KINDS:
                x = _KINDS[layer.kind](*shape, style=self.style, name=name)(x)
            else:
                stride = 2 if layer.kind == "down" else 1
                x = Conv(*shape, stride, layer.bias, style=self.style, name=name)(x)
            x = activations[layer.activation](x)
        return x
