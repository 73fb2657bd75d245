"""Context schedules: which latents are coded when, given what.

A schedule is written once, against `Pass`. Training runs it with a pass that estimates bits, the
encoder with one that writes symbols, and the decoder with one that reads them. Between the calls
to its pass, a schedule may only slice, join and add, which are exact in fixed point.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from lic_jax.bitstream import networks
from lic_jax.bitstream.networks import Layer, Network

Tensor = Any  # [B, h, w, C]: JAX when estimating, NumPy when coding.
Cells = tuple[int, ...]  # Of every 2x2 block of positions, numbered 2 row + column.
SIDE_STRIDE = 4  # Latents per sample of side information, along each side.
Step = Callable[[Tensor, Tensor, Tensor], Tensor]


class Pass(Protocol):
    """Each coding call returns the quantized values. A decoder uses only the shape of `values`.

    A name such as "y/3" is unique in the schedule, and its first part names the stream.
    """

    def join(self, *parts: Tensor) -> Tensor:
        """Concatenates channels."""

    def network(self, name: str, *inputs: Tensor) -> Tensor:
        """Runs a network on the joined inputs."""

    def at(self, cells: Cells, x: Tensor) -> Tensor:
        """x where only the cells matter. A pass may drop the other positions, so the result suits
        only 1x1 networks and `logistic`."""

    def network_at(self, cells: Cells, name: str, x: Tensor) -> Tensor:
        """The same as at(cells, network(name, x)), for a network of one layer."""

    def side_information(self, y: Tensor) -> Tensor:
        """Runs "hyper_analysis", which only the encoder can, unless effort has chosen a result."""

    def skip_zero_channels(self, y: Tensor) -> None:
        """Codes a flag per channel of y; `mixture` then leaves out the channels of zeros."""

    def factorized(self, name: str, values: Tensor) -> Tensor: ...

    def gaussian(self, name: str, values: Tensor, mean: Tensor, scale: Tensor) -> Tensor:
        """Codes round(values - mean)."""

    def logistic(
        self, name: str, values: Tensor, mean: Tensor, log_scale: Tensor, cells: Cells, limit: float
    ) -> Tensor:
        """Codes values - mean in the cells, rounded after a `rate_pull` of at most `limit`.

        The distribution's parameters come from `at`. Outside the cells, the result is 0.
        """

    def compand(self, x: Tensor) -> Tensor:
        """Joins sign(x) m and m, where m is log2(1 + |x|), made linear between powers of two."""

    def mixture(self, name: str, values: Tensor, parameters: Tensor) -> Tensor:
        """Codes round(values)."""

    def wavefronts(self, name: str, y: Tensor, side: Tensor, step: Step, centred: bool) -> Tensor:
        """Calls step(y, context, side) on sets of positions, context being the masked "context"
        network on what is already coded. `centred` says that step rounds around a mean."""


@dataclasses.dataclass(frozen=True)
class Prior:
    channels: int
    depth: int = 3
    has_medians: bool = False


class Schedule(Protocol):
    @property
    def prior(self) -> Prior: ...

    def networks(self) -> dict[str, Network]: ...

    def code(self, run: Pass, y: Tensor) -> Tensor:
        """Returns what the decoder gets in place of y."""


@dataclasses.dataclass(frozen=True)
class Factorized:
    """No side information and no context."""

    prior: Prior

    def networks(self) -> dict[str, Network]:
        return {}

    def code(self, run: Pass, y: Tensor) -> Tensor:
        return run.factorized("y", y)


def hyperprior(run: Pass, y: Tensor) -> Tensor:
    """Codes the side information, and returns its features at the resolution of y."""
    return run.network("hyper_synthesis", run.factorized("z", run.side_information(y)))


def in_cells(shape: tuple[int, ...], cells: Cells) -> np.ndarray:
    """[h, w] for a tensor of `shape`: true at the positions in the cells."""
    height, width = shape[1:3]
    block = np.array([cell in cells for cell in range(4)]).reshape(2, 2)
    return np.tile(block, (-(-height // 2), -(-width // 2)))[:height, :width]


def halves(x: Tensor) -> tuple[Tensor, Tensor]:
    middle = x.shape[-1] // 2
    return x[..., :middle], x[..., middle:]


@dataclasses.dataclass(frozen=True)
class ContextMixture:
    """Cheng et al.'s hyperprior, masked context and mixture of three Gaussians."""

    channels: int
    hyper_channels: int
    head_channels: int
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
        def step(values: Tensor, context: Tensor, hyper: Tensor) -> Tensor:
            return run.mixture("y", values, run.network("head", context, hyper))

        if self.skip_zero_channels:
            run.skip_zero_channels(y)
        return run.wavefronts("y", y, hyperprior(run, y), step, centred=False)


@dataclasses.dataclass(frozen=True)
class MeanScale:
    """A hyperprior for means and scales, joined by a masked context if `context` is set.

    Minnen, Ballé and Toderici, "Joint Autoregressive and Hierarchical Priors for Learned Image
    Compression".
    """

    channels: int
    prior: Prior
    hyper_analysis: Network
    hyper_synthesis: Network
    context: bool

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
            return run.gaussian("y", values, mean, scale)

        def step(values: Tensor, context: Tensor, hyper: Tensor) -> Tensor:
            return gaussian(values, run.network("head", hyper, context))

        hyper = hyperprior(run, y)
        return (
            run.wavefronts("y", y, hyper, step, centred=True)
            if self.context
            else gaussian(y, hyper)
        )


@dataclasses.dataclass(frozen=True)
class ChannelSlices:
    """One or two latents, each coded slice by slice, with a predicted rounding residual.

    Minnen and Singh, "Channel-wise Autoregressive Entropy Models for Learned Image Compression".
    """

    channels: int  # Of each latent.
    latents: int
    slices: int
    conditional: bool  # The slices of the second latent see all of the first.
    hyper_channels: int
    hidden: tuple[int, ...]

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
                q = run.gaussian(f"y{latent}/{i}", y[..., start : start + width], mean, scale)
                done.append(q + run.network(f"residual_{latent}_{i}", for_means, *known, q))
        return run.join(*done)


_PASSES: dict[int, tuple[Cells, ...]] = {
    1: ((0, 1, 2, 3),),
    2: ((0, 3), (1, 2)),
    4: ((0,), (3,), (1,), (2,)),
}


@dataclasses.dataclass(frozen=True)
class Checkered:
    """Uneven channel groups, each in a few passes over the positions, around one running state.

    After He et al., "ELIC: Efficient Learned Image Compression with Unevenly Grouped Space-Channel
    Contextual Adaptive Coding". The networks see logarithms and give log scales, so one set of
    weights serves latents of any size.
    """

    groups: tuple[int, ...]
    passes: tuple[int, ...]
    width: int
    side_channels: int
    dead_zone: float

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
                near = [run.network_at(cells, f"near_{g}_{p}", run.compand(known))] if p else []
                mean, log_scale = halves(run.network(f"head_{g}_{p}", run.at(cells, state), *near))
                if p and not g:  # The lowest frequencies are best interpolated as they are.
                    mean = mean + run.network_at(cells, f"linear_{p}", known)
                known = known + run.logistic(
                    f"y/{g}/{p}", values, mean, log_scale, cells, self.dead_zone
                )
            done.append(known)
            start += channels
        return run.join(*done)
