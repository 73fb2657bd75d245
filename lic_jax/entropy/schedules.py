"""Context schedules: which latents are coded when, given what.

A schedule is written once, against `Pass`. Training runs it with a pass that estimates bits, the
encoder with one that writes symbols, and the decoder with one that reads them. Between the calls
to its pass, a schedule should only slice, join, add and multiply, which every machine does alike.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Protocol

import numpy as np

from lic_jax.entropy import networks
from lic_jax.entropy.distributions import (
    Distribution,
    Gaussian,
    Learned,
    Logistic,
    Mixture,
    Tensor,
)
from lic_jax.entropy.networks import Layer, Network
from lic_jax.entropy.payload import Latents

Cells = tuple[int, ...]  # Of every 2x2 block of positions, numbered 2 row + column.
EVERYWHERE: Cells = (0, 1, 2, 3)
CHECKERBOARD: tuple[Cells, Cells] = ((0, 3), (1, 2))
WavefrontStep = Callable[[Tensor, Tensor, Tensor], Tensor]  # See `Pass.wavefronts`.


class Pass(Protocol):
    """What a schedule is given. Tensors are [B, h, w, C]; a decoder's y has only its shape."""

    def code(
        self, name: str, values: Tensor, distribution: Distribution, where: Cells = EVERYWHERE
    ) -> Tensor:
        """Codes the values in these cells. Returns them quantized, with 0 in the other cells.

        A name such as "y/3" is unique in the schedule, and its first part names the stream.
        """

    def network(self, name: str, *inputs: Tensor, where: Cells = EVERYWHERE) -> Tensor:
        """Runs a network on the joined inputs. Calls of one name share their weights.

        With `where`, a pass may drop the other positions. The result then suits only 1x1 networks
        and distributions, in calls with the same `where`.
        """

    def join(self, *parts: Tensor) -> Tensor:
        """Concatenates channels."""

    def side_information(self, y: Tensor) -> Tensor:
        """The network "hyper_analysis" on y, which only the encoder runs. Call it at most once."""

    def nonzero_channels(self, y: Tensor) -> Tensor:
        """Codes a flag per channel of y. With the result, a `Mixture` skips channels of zeros."""

    def compand(self, x: Tensor) -> Tensor:
        """Joins sign(x) m and m, where m is log2(1 + |x|), made linear between powers of two."""

    def wavefronts(
        self, name: str, y: Tensor, side: Tensor, step: WavefrontStep, centred: bool
    ) -> Tensor:
        """Codes y under a masked context, by calling step(y, context, side) on sets of positions.

        `name` is the stream that the step writes. `context` is the output of the network "context"
        on what is already coded. `centred` says that the step rounds around a mean.
        """


@dataclasses.dataclass(frozen=True)
class Prior:
    """The size of the factorized prior, which `Learned` codes with."""

    channels: int
    depth: int = 3  # Hidden layers of each channel's density.
    has_medians: bool = False  # Rounds around stored offsets, as imported models do.
    stride: int = 4  # Latents per sample of side information, along each side.


class Schedule(Protocol):
    """An entropy model's structure. Any object with these three members is one."""

    @property
    def prior(self) -> Prior | None:
        """The learned density, if the schedule codes anything with `Learned`."""

    def networks(self) -> dict[str, Network]:
        """The networks that `code` runs, by name: tuples of `Layer`, or Flax modules."""

    def code(self, run: Pass, y: Latents) -> Latents:
        """Codes y through `run`, and returns what the decoder gets in its place."""


@dataclasses.dataclass(frozen=True)
class Factorized:
    """The simplest schedule: a learned density per channel, and no side information or context."""

    prior: Prior

    def networks(self) -> dict[str, Network]:
        return {}

    def code(self, run: Pass, y: Tensor) -> Tensor:
        return run.code("y", y, Learned())


def hyperprior(run: Pass, y: Tensor) -> Tensor:
    """Codes the side information, and returns its features at the resolution of y."""
    return run.network("hyper_synthesis", run.code("z", run.side_information(y), Learned()))


def in_cells(shape: tuple[int, ...], cells: Cells) -> np.ndarray:
    """A mask [h, w] for a tensor of `shape`: true at the positions in the cells."""
    height, width = shape[1:3]
    block = np.array([cell in cells for cell in range(4)]).reshape(2, 2)
    return np.tile(block, (-(-height // 2), -(-width // 2)))[:height, :width]


def halves(x: Tensor) -> tuple[Tensor, Tensor]:
    """The first and the second half of the channels."""
    middle = x.shape[-1] // 2
    return x[..., :middle], x[..., middle:]


@dataclasses.dataclass(frozen=True)
class ContextMixture:
    """Cheng et al.'s hyperprior, masked context and mixture of three Gaussians."""

    channels: int  # Of y.
    hyper_channels: int
    head_channels: int  # Of the layers that join the context and the hyperprior.
    skip_zero_channels: bool = False

    @property
    def prior(self) -> Prior:
        return Prior(self.hyper_channels)

    def networks(self) -> dict[str, Network]:
        n, hidden = self.hyper_channels, Layer(1, self.head_channels, "leaky")
        return {
            "hyper_analysis": networks.hyper_analysis(n),
            "hyper_synthesis": networks.hyper_synthesis(n, 2 * n),
            "context": (Layer(5, 2 * n, kind="masked"),),
            "head": (hidden, hidden, Layer(1, 9 * self.channels, bias=False)),
        }

    def code(self, run: Pass, y: Tensor) -> Tensor:
        coded = run.nonzero_channels(y) if self.skip_zero_channels else True  # The stream "flags".
        hyper_features = hyperprior(run, y)  # The stream "z".

        def step(values: Tensor, context: Tensor, hyper: Tensor) -> Tensor:
            raw = run.network("head", context, hyper)
            return run.code("y", values, Mixture(raw, components=3, channels=coded))

        return run.wavefronts("y", y, hyper_features, step, centred=False)


@dataclasses.dataclass(frozen=True)
class MeanScale:
    """A hyperprior for means and scales, joined by a masked context if `context` is set.

    Minnen, Ballé and Toderici, "Joint Autoregressive and Hierarchical Priors for Learned Image
    Compression".
    """

    channels: int  # Of y.
    prior: Prior
    hyper_analysis: Network  # From y to the prior's channels, at 1/4 of its resolution.
    hyper_synthesis: Network  # Back again, to twice y's channels: scales, then means.
    context: bool = False

    def networks(self) -> dict[str, Network]:
        m = self.channels
        nets = {"hyper_analysis": self.hyper_analysis, "hyper_synthesis": self.hyper_synthesis}
        if self.context:
            nets["context"] = (Layer(5, 2 * m, kind="masked"),)
            hidden = (Layer(1, m * 10 // 3, "leaky"), Layer(1, m * 8 // 3, "leaky"))
            nets["head"] = (*hidden, Layer(1, 2 * m))
        return nets

    def code(self, run: Pass, y: Tensor) -> Tensor:
        def gaussian(values: Tensor, parameters: Tensor) -> Tensor:
            scale, mean = halves(parameters)
            return run.code("y", values, Gaussian(mean, scale))

        def step(values: Tensor, context: Tensor, hyper: Tensor) -> Tensor:
            return gaussian(values, run.network("head", hyper, context))

        hyper = hyperprior(run, y)
        if self.context:
            return run.wavefronts("y", y, hyper, step, centred=True)
        return gaussian(y, hyper)


@dataclasses.dataclass(frozen=True)
class ChannelSlices:
    """One or two latents, each coded slice by slice, with a predicted rounding residual.

    Minnen and Singh, "Channel-wise Autoregressive Entropy Models for Learned Image Compression".
    """

    channels: int  # Of each latent.
    latents: int
    slices: int  # Of each latent.
    conditional: bool  # The slices of the second latent see all of the first.
    hyper_channels: int
    hidden: tuple[int, ...]  # The widths of a slice's networks.

    @property
    def prior(self) -> Prior:
        return Prior(self.hyper_channels)

    def networks(self) -> dict[str, Network]:
        n, width = self.hyper_channels, self.channels // self.slices
        body = tuple(Layer(3, features, "gelu") for features in self.hidden)
        nets = {
            "hyper_analysis": networks.hyper_analysis(n),
            "hyper_synthesis": networks.hyper_synthesis(n, 2 * self.channels),
        }
        for latent in range(1, self.latents + 1):
            for i in range(self.slices):
                nets[f"mean_{latent}_{i}"] = nets[f"scale_{latent}_{i}"] = (*body, Layer(3, width))
                nets[f"residual_{latent}_{i}"] = (*body, Layer(3, width, "half_tanh"))
        return nets

    def code(self, run: Pass, y: Tensor) -> Tensor:
        width = self.channels // self.slices
        for_means, for_scales = halves(hyperprior(run, y))
        done: list[Tensor] = []
        for latent in range(1, self.latents + 1):
            first = 0 if self.conditional else len(done)
            for i in range(self.slices):
                known, start = done[first:], len(done) * width
                mean = run.network(f"mean_{latent}_{i}", for_means, *known)
                scale = run.network(f"scale_{latent}_{i}", for_scales, *known)
                values = y[..., start : start + width]
                rounded = run.code(f"y{latent}/{i}", values, Gaussian(mean, scale))
                residual = run.network(f"residual_{latent}_{i}", for_means, *known, rounded)
                done.append(rounded + residual)
        return run.join(*done)


# The cells of each pass, by the number of passes.
_PASSES: dict[int, tuple[Cells, ...]] = {
    1: (EVERYWHERE,),
    2: CHECKERBOARD,
    4: ((0,), (3,), (1,), (2,)),
}


@dataclasses.dataclass(frozen=True)
class ChannelGroups:
    """Uneven channel groups, each in a few passes over the positions, around one running state.

    After He et al., "ELIC: Efficient Learned Image Compression with Unevenly Grouped Space-Channel
    Contextual Adaptive Coding". The networks see logarithms and give log scales, so one set of
    weights serves latents of any size.
    """

    groups: tuple[int, ...]  # The channels of each.
    passes: tuple[int, ...]  # For each group: 1, 2 or 4.
    width: int  # Channels of the state.
    side_channels: int
    dead_zone: float  # See `Logistic`.

    @property
    def prior(self) -> Prior:
        return Prior(self.side_channels)

    def networks(self) -> dict[str, Network]:
        n, narrow = self.width, 2 * self.width // 3
        down, up = Layer(3, narrow, "leaky", "down"), Layer(3, n, "leaky", "transposed")
        nets: dict[str, Network] = {
            "hyper_analysis": (
                Layer(1, narrow, "leaky"),
                down,
                Layer(3, self.side_channels, kind="down"),
            ),
            "hyper_synthesis": (up, Layer(3, n, kind="transposed")),
        }
        for g, (channels, passes) in enumerate(zip(self.groups, self.passes, strict=True)):
            if g:
                nets[f"update_{g}"] = (Layer(1, narrow, "leaky"), Layer(3, n))
            for p in range(passes):
                nets[f"head_{g}_{p}"] = (Layer(1, n, "leaky"), Layer(1, 2 * channels))
                if p:
                    nets[f"near_{g}_{p}"] = (Layer(3, narrow, "leaky"),)
                if p and not g:
                    nets[f"linear_{p}"] = (Layer(3, channels, bias=False),)
        return nets

    def code(self, run: Pass, y: Tensor) -> Tensor:
        state, start = hyperprior(run, run.compand(y)), 0
        done: list[Tensor] = []
        for g, (channels, passes) in enumerate(zip(self.groups, self.passes, strict=True)):
            if g:
                state = state + run.network(f"update_{g}", state, run.compand(done[-1]))
            values, known = y[..., start : start + channels], 0
            for p, cells in enumerate(_PASSES[passes]):
                inputs = [state]
                if p:
                    inputs.append(run.network(f"near_{g}_{p}", run.compand(known), where=cells))
                mean, log_scale = halves(run.network(f"head_{g}_{p}", *inputs, where=cells))
                if p and not g:  # The lowest frequencies are best interpolated as they are.
                    mean = mean + run.network(f"linear_{p}", known, where=cells)
                distribution = Logistic(mean, log_scale, self.dead_zone)
                known = known + run.code(f"y/{g}/{p}", values, distribution, cells)
            done.append(known)
            start += channels
        return run.join(*done)
