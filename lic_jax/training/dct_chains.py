"""For each paper, the chain of convolutions that `dct_start` turns into a DCT."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from lic_jax.methods.adaptive import Adaptive, AdaptiveConfig
from lic_jax.methods.asymmetric import Asymmetric, AsymmetricConfig
from lic_jax.methods.backproj import Backproj, BackprojConfig
from lic_jax.methods.base import Method
from lic_jax.methods.dual_branch import DualBranch, DualBranchConfig
from lic_jax.methods.resgdn import ResGdn, ResGdnConfig

Weights = dict[str, np.ndarray]  # By their paths.

QUIET = 0.1  # The factor on a kernel that should start nearly silent.
_LIFT = 0.5  # Added before a leaky ReLU, which is then linear for nearly all values.
_ATTENTION = 1.5  # With silent branches, x + T(x) sigmoid(G(x)) is x + x / 2.
_OPEN = 1.5  # Of `asymmetric`'s importance network, before its tanh and softsign.


class Link(NamedTuple):
    """One convolution of the chain."""

    path: str
    move: Literal["down", "same", "up"]
    lift: float = 0.0  # Added to its output.
    factor: float = 1.0  # What the layers since the last link multiply by.
    first: int = 0  # The input channel at which the chain's own begin.
    twin: str = ""  # A convolution that must do the same.


class Chains(NamedTuple):
    """The links of both networks, in order."""

    encoder: list[Link]
    decoder: list[Link]
    factor: float = 1.0  # What the layers after the encoder's last link multiply by.
    first: int = 0  # The latent channel at which the chain's own begin.
    spare: int = 0  # Channels at the end of each halving's output that the chain leaves alone.
    grey: float = 0.5  # The encoder's input for mid-grey.


def _asymmetric(config: AsymmetricConfig, weights: Weights) -> Chains:
    attention, opening = _ATTENTION if config.attention else 1.0, 1.0
    if config.importance == "network":
        weights["encoder/Bottleneck_2/Conv_2/bias"][:] = _OPEN
        weights["encoder/Conv_1/kernel"] *= QUIET
        opening = math.tanh(_OPEN) / (1 + math.tanh(_OPEN))
    encoder = []
    for index, factor in enumerate((1.0, 1.0, attention)):
        encoder.append(Link(f"Down_{index}/Conv_0", "down", _LIFT, factor))
        encoder.append(Link(f"Down_{index}/Conv_1", "same"))
    decoder = [
        Link(f"Up_{index}/SubpixelConv_1", "up", factor=factor)
        for index, factor in enumerate((attention, 1.0, attention))
    ]
    return Chains(
        [*encoder, Link("Conv_0", "down")],
        [*decoder, Link("SubpixelConv_0", "up", 0.5)],
        attention * opening,
    )


def _dual_branch(config: DualBranchConfig, weights: Weights) -> Chains:
    """The branch with 1x1 kernels sees a quarter of the pixels, so it keeps its random start."""
    lifts, factors = (_LIFT, _LIFT, _LIFT, 0.0), (1.0, 1.0, _ATTENTION, 1.0)
    encoder = [Link(f"Branch_0/Conv_{i}", "down", lifts[i], factors[i]) for i in range(4)]
    lifts, factors = (_LIFT, _LIFT, _LIFT, 0.5), (_ATTENTION, 1.0, _ATTENTION, 1.0)
    decoder = [Link(f"TransposedConv_{i}", "up", lifts[i], factors[i]) for i in range(4)]
    narrowing = [Link("Conv_0", "same")] if config.slim and config.two_branches else []
    return Chains(encoder, narrowing + decoder, _ATTENTION, spare=1)


def _resgdn(config: ResGdnConfig, weights: Weights) -> Chains:
    """Its networks take and give pixels in -1..1."""
    encoder = [Link("Conv_0", "same", factor=2.0)]
    encoder += [*(Link(f"Conv_{i}", "down") for i in (1, 2, 3)), Link("Conv_4", "same")]
    decoder = [Link("Conv_0", "same"), *(Link(f"TransposedConv_{i}", "up") for i in range(3))]
    return Chains(encoder, [*decoder, Link("Conv_1", "same", factor=0.5)], grey=0.0)


def _adaptive(config: AdaptiveConfig, weights: Weights) -> Chains:
    encoder = [Link(f"AnalysisStage_{i}/Conv_0", "down" if i else "same") for i in range(3)]
    encoder.append(Link(f"Conv_{config.taps}", "down"))
    if config.importance != "none":  # The last channel has the largest sum, and opens the mask.
        weights[f"encoder/Conv_{config.taps}/bias"][-1] = 3.0
    decoder = [Link(f"SynthesisStage_{i}/TransposedConv_0", "up") for i in range(3)]
    return Chains(encoder, [*decoder, Link("Conv_0", "same", 0.5)], first=config.taps, spare=1)


def _backproj(config: BackprojConfig, weights: Weights) -> Chains:
    """Both projections of a module do the same, so its choice between them does not matter."""

    def projection(path: str, up: bool, factor: float = 1.0) -> Link:
        layer = f"{path}/SubpixelConv" if up else f"{path}/Conv"
        twin = f"{layer}_1" if (config.up_block if up else config.down_block) == "ambp" else ""
        return Link(f"{layer}_0", "up" if up else "down", _LIFT, factor, twin=twin)

    width, branch = config.width, "Branch_0"
    encoder = [
        Link(f"{branch}/Conv_0", "same"),
        projection(f"{branch}/BackProjection_0", up=False),
        projection(f"{branch}/BackProjection_1", up=False),
        Link(f"{branch}/Conv_1", "same", factor=_ATTENTION, first=width(2)),
        projection(f"{branch}/BackProjection_2", up=False),
        Link(f"{branch}/Conv_2", "same", first=width(2) + width(4)),
        projection(f"{branch}/BackProjection_3", up=False),
    ]
    # The last attention block takes the lift out again, and each branch then counts a quarter.
    weights[f"encoder/{branch}/Attention_1/Bottleneck_2/Conv_2/bias"][:] = -3 * _LIFT
    weights["encoder/Conv_0/kernel"] *= QUIET
    decoder = [
        projection("first", up=True, factor=_ATTENTION),
        projection("BackProjection_0", up=True),
        Link("Conv_0", "same", first=width(8)),
        projection("BackProjection_1", up=True, factor=_ATTENTION),
        Link("Conv_1", "same", first=width(8) + width(4)),
        projection("BackProjection_2", up=True),
        Link("Conv_2", "same", 0.5),
    ]
    return Chains(encoder, decoder, _ATTENTION / 2)


# Each function also sets the few weights beside its chain that would disturb it.
BY_METHOD: dict[type[Method], Callable[[Any, Weights], Chains]] = {
    Asymmetric: _asymmetric,
    DualBranch: _dual_branch,
    ResGdn: _resgdn,
    Adaptive: _adaptive,
    Backproj: _backproj,
}
