"""He, Yang, Peng, Ma, Qin and Wang, "ELIC: Efficient Learned Image Compression with Unevenly
Grouped Space-Channel Contextual Adaptive Coding", in the two shapes that CompressAI gives it. It
uses only the public interface."""

from __future__ import annotations

import dataclasses
from typing import Any, Literal

import flax.linen as nn
from jax import Array

from lic_jax import LicError
from lic_jax.methods.api import (
    CHECKERBOARD,
    CodedConfig,
    EntropyCoded,
    Gaussian,
    Layer,
    Learned,
    Network,
    Pass,
    Preset,
    Prior,
    Quantizer,
    Width,
)
from lic_jax.nn import Attention, Bottleneck, Conv, Style, TransposedConv


@dataclasses.dataclass(frozen=True)
class ElicConfig(CodedConfig):
    """The defaults are the paper's."""

    channels: Width = 192
    quantizer: Quantizer = "mixed"
    groups: tuple[Width, ...] = (16, 16, 32, 64, 192)  # Latent channels, in coding order.
    context_channels: tuple[Width, ...] = (224, 128)  # Hidden layers of each channel context.
    blocks: Literal[1, 2, 3] = 3  # Residual bottlenecks at each resolution.
    attention: bool = True
    # `chandelier` has wider heads, and a group sees only the first group and the one before it.
    variant: Literal["official", "chandelier"] = "official"
    medians: bool = False  # The prior rounds around stored medians; set by `import`.

    def check(self) -> None:
        super().check()
        if not self.groups:
            raise LicError("groups needs at least one number")


def _attend(f: Array, config: ElicConfig, style: Style) -> Array:
    return Attention(rectify=True, style=style)(f) if config.attention else f


def _blocks(f: Array, config: ElicConfig, style: Style) -> Array:
    for _ in range(config.blocks):
        f = Bottleneck(style=style)(f)
    return f


class Encoder(nn.Module):
    """Images to y [B, H / 16, W / 16, sum(groups)]."""

    config: ElicConfig
    style: Style

    @nn.compact
    def __call__(self, f: Array) -> Array:
        config, style = self.config, self.style
        for scale in (2, 4, 8):
            f = _blocks(Conv(5, config.width(scale), 2, style=style)(f), config, style)
            f = _attend(f, config, style) if scale == 4 else f
        return _attend(Conv(5, sum(config.groups), 2, style=style)(f), config, style)


class Decoder(nn.Module):
    """The mirror image of `Encoder`."""

    config: ElicConfig
    style: Style

    @nn.compact
    def __call__(self, f: Array) -> Array:
        config, style = self.config, self.style
        f = _attend(f, config, style)
        for scale in (8, 4, 2):
            f = TransposedConv(5, config.width(scale), style=style)(f)
            f = _blocks(_attend(f, config, style) if scale == 4 else f, config, style)
        return TransposedConv(5, 3, style=style)(f)


@dataclasses.dataclass(frozen=True)
class SpaceChannel:
    """Group after group, each in the two halves of a checkerboard."""

    config: ElicConfig

    @property
    def prior(self) -> Prior:
        return Prior(self.config.channels, 4, self.config.medians)

    def networks(self) -> dict[str, Network]:
        config, n = self.config, self.config.channels
        official = config.variant == "official"
        hyper = 2 * (n if official else sum(config.groups))
        ups = (Layer(5, width, "relu", "transposed") for width in (n, 3 * n // 2))
        nets: dict[str, Network] = {
            "hyper_analysis": (
                Layer(3, n, "relu"),
                Layer(5, n, "relu", "down"),
                Layer(5, n, kind="down"),
            ),
            "hyper_synthesis": (*ups, Layer(3, hyper)),
        }
        for k, channels in enumerate(config.groups):
            last = Layer(5, 2 * channels)
            nets[f"spatial_{k}"] = (last,)
            if k:
                first = [Layer(5, width, "relu") for width in config.context_channels]
                nets[f"channel_{k}"] = (*first, last)
            inputs, outputs = hyper + (4 if k else 2) * channels, 2 * channels
            ramp = [max(inputs + (outputs - inputs) * i // 3, hyper) for i in (1, 2)]
            hidden = (Layer(1, width, "relu") for width in (ramp if official else (hyper, 512)))
            nets[f"head_{k}"] = (*hidden, Layer(1, outputs))
        return nets

    def code(self, run: Pass, y: Any) -> Any:
        official = self.config.variant == "official"
        hyper = run.network("hyper_synthesis", run.code("z", run.side_information(y), Learned()))
        done: list[Any] = []
        for k, channels in enumerate(self.config.groups):
            start = sum(self.config.groups[:k])
            values, known = y[..., start : start + channels], 0
            seen = done if official or k < 2 else [done[0], done[-1]]
            features = [run.network(f"channel_{k}", *seen), hyper] if k else [hyper]
            for half, cells in enumerate(CHECKERBOARD):
                # The second half is still zero in `known`, so the convolution needs no mask.
                if half:
                    near = run.network(f"spatial_{k}", known, where=cells)
                else:
                    near = 0 * run.join(values, values)
                out = run.network(f"head_{k}", near, *features, where=cells)
                first, second = out[..., :channels], out[..., channels:]
                mean, scale = (second, first) if official else (first, second)
                known = known + run.code(f"y/{k}/{half}", values, Gaussian(mean, scale), cells)
            done.append(known)
        return run.join(*done)


class Elic(EntropyCoded):
    """Residual bottlenecks in place of GDN, and a context over both channels and space."""

    config: ElicConfig

    Config = ElicConfig
    halo = 128
    fixed_tiles = True
    base_style = Style(gain=1 / 3)

    @classmethod
    def preset(cls, size: str, distortion: str, lmbda: float) -> Preset:
        if size == "paper":
            return {
                "schedule_steps": 2_000_000,
                "batch_size": 16,
                "decay": "drop",
                "decay_start": 1_900_000,
            }
        shared = super().preset(size, distortion, lmbda) | {"blocks": 1}
        if size == "small":
            aids = {"widths": (8, 16, 32, 48, 128), "shortcuts": True}
            sizes = {"channels": 48, "groups": (8, 8, 16, 96), "context_channels": (32,)}
            return shared | aids | sizes
        return shared | {"groups": (4, 8), "context_channels": (8,), "attention": False}

    @property
    def latent_channels(self) -> int:
        return sum(self.config.groups)

    @property
    def schedule(self) -> SpaceChannel:
        return SpaceChannel(self.config)

    def transforms(self) -> tuple[nn.Module, nn.Module]:
        return Encoder(self.config, self.style), Decoder(self.config, self.style)
