"""A training aid: first weights with which a paper's own layers are a block DCT codec.

Random weights need hours of a CPU to become a transform that can be inverted. Here one chain of
convolutions through each network builds up the DCT, a halving at a time, and the branches beside
it start nearly silent. Nothing is added to the network.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from lic_jax.bitstream.model_format import Params
from lic_jax.entropy import rates
from lic_jax.errors import LicError
from lic_jax.methods.adaptive import Adaptive, AdaptiveConfig
from lic_jax.methods.asymmetric import Asymmetric, AsymmetricConfig
from lic_jax.methods.backproj import Backproj, BackprojConfig
from lic_jax.methods.base import Method
from lic_jax.methods.coded import EntropyCoded
from lic_jax.methods.dual_branch import DualBranch, DualBranchConfig
from lic_jax.methods.experiment import Experiment, init_params
from lic_jax.methods.resgdn import ResGdn, ResGdnConfig
from lic_jax.nn.dct import dct_basis, dct_ranks
from lic_jax.nn.rate import LOG_UNIT
from lic_jax.nn.resample import depth_to_space, space_to_depth

_Weights = dict[str, np.ndarray]  # By their paths.

_QUIET = 0.1  # The factor on a kernel that should start nearly silent.
_LIFT = 0.5  # Added before a leaky ReLU, which is then linear for nearly all values.
_ATTENTION = 1.5  # With silent branches, x + T(x) sigmoid(G(x)) is x + x / 2.
_OPEN = 1.5  # Of `asymmetric`'s importance network, before its tanh and softsign.
# The last kernel of each residual or attention branch.
_BRANCH_ENDS = re.compile(
    r"(en|de)coder/.*(Bottleneck_./Conv_2|Residual(Gdn)?_./Conv_1|MultiScale_./Conv_2"
    r"|Down_./Conv_2|Up_./Conv_0|[Aa]ttention(_.)?/Conv_0|Excite_./Conv_1)/kernel"
)
_STEPS_PER_UNIT = 50  # Times the root of λ: the best inverse step of an orthonormal transform.
_OTHER_GAIN = 4.0  # Of the latents beside the chain, so that they are not all rounded away.


class _Link(NamedTuple):
    """One convolution of the chain."""

    path: str
    move: Literal["down", "same", "up"]
    lift: float = 0.0  # Added to its output.
    factor: float = 1.0  # What the layers since the last link multiply by.
    first: int = 0  # The input channel at which the chain's own begin.
    twin: str = ""  # A convolution that must do the same.


class _Chains(NamedTuple):
    """The links of both networks, in order."""

    encoder: list[_Link]
    decoder: list[_Link]
    factor: float = 1.0  # What the layers after the encoder's last link multiply by.
    first: int = 0  # The latent channel at which the chain's own begin.
    spare: int = 0  # Channels at the end of each halving's output that the chain leaves alone.
    grey: float = 0.5  # The encoder's input for mid-grey.


def _asymmetric(config: AsymmetricConfig, weights: _Weights) -> _Chains:
    attention, opening = _ATTENTION if config.attention else 1.0, 1.0
    if config.importance == "network":
        weights["encoder/Bottleneck_2/Conv_2/bias"][:] = _OPEN
        weights["encoder/Conv_1/kernel"] *= _QUIET
        opening = math.tanh(_OPEN) / (1 + math.tanh(_OPEN))
    encoder = []
    for index, factor in enumerate((1.0, 1.0, attention)):
        encoder.append(_Link(f"Down_{index}/Conv_0", "down", _LIFT, factor))
        encoder.append(_Link(f"Down_{index}/Conv_1", "same"))
    decoder = [
        _Link(f"Up_{index}/SubpixelConv_1", "up", factor=factor)
        for index, factor in enumerate((attention, 1.0, attention))
    ]
    return _Chains(
        [*encoder, _Link("Conv_0", "down")],
        [*decoder, _Link("SubpixelConv_0", "up", 0.5)],
        attention * opening,
    )


def _dual_branch(config: DualBranchConfig, weights: _Weights) -> _Chains:
    """The branch with 1x1 kernels sees a quarter of the pixels, so it keeps its random start."""
    lifts, factors = (_LIFT, _LIFT, _LIFT, 0.0), (1.0, 1.0, _ATTENTION, 1.0)
    encoder = [_Link(f"Branch_0/Conv_{i}", "down", lifts[i], factors[i]) for i in range(4)]
    lifts, factors = (_LIFT, _LIFT, _LIFT, 0.5), (_ATTENTION, 1.0, _ATTENTION, 1.0)
    decoder = [_Link(f"TransposedConv_{i}", "up", lifts[i], factors[i]) for i in range(4)]
    narrowing = [_Link("Conv_0", "same")] if config.slim and config.two_branches else []
    return _Chains(encoder, narrowing + decoder, _ATTENTION, spare=1)


def _resgdn(config: ResGdnConfig, weights: _Weights) -> _Chains:
    """Its networks take and give pixels in -1..1."""
    encoder = [_Link("Conv_0", "same", factor=2.0)]
    encoder += [*(_Link(f"Conv_{i}", "down") for i in (1, 2, 3)), _Link("Conv_4", "same")]
    decoder = [_Link("Conv_0", "same"), *(_Link(f"TransposedConv_{i}", "up") for i in range(3))]
    return _Chains(encoder, [*decoder, _Link("Conv_1", "same", factor=0.5)], grey=0.0)


def _adaptive(config: AdaptiveConfig, weights: _Weights) -> _Chains:
    encoder = [_Link(f"AnalysisStage_{i}/Conv_0", "down" if i else "same") for i in range(3)]
    encoder.append(_Link(f"Conv_{config.taps}", "down"))
    if config.importance != "none":  # The last channel has the largest sum, and opens the mask.
        weights[f"encoder/Conv_{config.taps}/bias"][-1] = 3.0
    decoder = [_Link(f"SynthesisStage_{i}/TransposedConv_0", "up") for i in range(3)]
    return _Chains(encoder, [*decoder, _Link("Conv_0", "same", 0.5)], first=config.taps, spare=1)


def _backproj(config: BackprojConfig, weights: _Weights) -> _Chains:
    """Both projections of a module do the same, so its choice between them does not matter."""

    def projection(path: str, up: bool, factor: float = 1.0) -> _Link:
        layer = f"{path}/SubpixelConv" if up else f"{path}/Conv"
        twin = f"{layer}_1" if (config.up_block if up else config.down_block) == "ambp" else ""
        return _Link(f"{layer}_0", "up" if up else "down", _LIFT, factor, twin=twin)

    width, branch = config.width, "Branch_0"
    encoder = [
        _Link(f"{branch}/Conv_0", "same"),
        projection(f"{branch}/BackProjection_0", up=False),
        projection(f"{branch}/BackProjection_1", up=False),
        _Link(f"{branch}/Conv_1", "same", factor=_ATTENTION, first=width(2)),
        projection(f"{branch}/BackProjection_2", up=False),
        _Link(f"{branch}/Conv_2", "same", first=width(2) + width(4)),
        projection(f"{branch}/BackProjection_3", up=False),
    ]
    # The last attention block takes the lift out again, and each branch then counts a quarter.
    weights[f"encoder/{branch}/Attention_1/Bottleneck_2/Conv_2/bias"][:] = -3 * _LIFT
    weights["encoder/Conv_0/kernel"] *= _QUIET
    decoder = [
        projection("first", up=True, factor=_ATTENTION),
        projection("BackProjection_0", up=True),
        _Link("Conv_0", "same", first=width(8)),
        projection("BackProjection_1", up=True, factor=_ATTENTION),
        _Link("Conv_1", "same", first=width(8) + width(4)),
        projection("BackProjection_2", up=True),
        _Link("Conv_2", "same", 0.5),
    ]
    return _Chains(encoder, decoder, _ATTENTION / 2)


# Each function also sets the few weights beside its chain that would disturb it.
_BY_METHOD: dict[type[Method], Callable[[Any, _Weights], _Chains]] = {
    Asymmetric: _asymmetric,
    DualBranch: _dual_branch,
    ResGdn: _resgdn,
    Adaptive: _adaptive,
    Backproj: _backproj,
}


class _Stage(NamedTuple):
    """What the chain holds at one resolution: the strongest DCT coefficients of each block."""

    block: int  # Its side in pixels.
    from_pixels: np.ndarray  # [3 block^2, C], orthonormal.
    from_finer: np.ndarray  # [2, 2, the finer stage's C, C], orthonormal.
    scales: np.ndarray  # [C]: factors that give all channels about the spread of pixels.

    def coarser(self, channels: int) -> _Stage:
        """The stage after one more halving, with at most so many channels."""
        block, count = 2 * self.block, min(channels, 4 * len(self.scales))
        wanted = dct_basis(block, count).T.reshape(count, block, block, 3)
        quarters = space_to_depth(wanted, self.block).reshape(count, 4, -1) @ self.from_pixels
        # The finer stage has dropped a little of each, so they need to be made orthogonal again.
        q, r = np.linalg.qr(quarters.reshape(count, -1).T)
        from_finer = (q * np.where(np.diag(r) < 0, -1, 1)).reshape(2, 2, -1, count)
        pixels = depth_to_space(np.moveaxis(from_finer, -1, 0) @ self.from_pixels.T, self.block)
        scales = 2 * np.sort(dct_ranks(block))[:count] / block
        return _Stage(block, pixels.reshape(count, -1).T, from_finer, scales)


def _set(weights: _Weights, path: str, link: _Link, taps: np.ndarray, lifted: float) -> None:
    """Makes a convolution apply `taps` [side, side, inputs, outputs] to inputs plus `lifted`."""
    side, _, inputs, outputs = taps.shape
    kernel = weights[f"{path}/kernel"]
    bias = weights.get(f"{path}/bias", np.zeros(outputs))
    centre, rows = len(kernel) // 2, slice(link.first, link.first + inputs)
    if "Subpixel" in path:  # Its four positions are groups of output channels.
        kernel, bias = kernel.reshape(*kernel.shape[:3], 2, 2, -1), bias.reshape(2, 2, -1)
        kernel[..., :outputs] = 0
        kernel[centre, centre, rows, :, :, :outputs] = np.moveaxis(taps, 2, 0) / link.factor
        bias[..., :outputs] = link.lift - lifted * taps.sum(axis=2)
        return
    kernel[..., :outputs] = 0
    window = kernel[centre : centre + side, centre : centre + side]
    window[:, :, rows, :outputs] = taps / link.factor
    if "Transposed" not in path:
        bias[:outputs] = link.lift - lifted * taps.sum(axis=(0, 1, 2))
        return
    # One bias serves its four positions, so a spare channel of constants takes the lift out.
    bias[:outputs] = link.lift
    if lifted:
        window[:, :, -1, :outputs] = -taps.sum(axis=2) / link.factor
    if link.lift and outputs < len(bias):
        kernel[..., -1], bias[-1] = 0, link.lift


def _set_encoder(weights: _Weights, chains: _Chains) -> tuple[list[_Stage], int]:
    """Sets its chain. Returns the stages from the pixels down, and the latent channels in use."""
    stages = [_Stage(1, np.eye(3), np.empty(0), np.ones(3))]
    lifted, count = chains.grey, 3
    for link in chains.encoder:
        width = weights[f"encoder/{link.path}/kernel"].shape[-1]
        if link.move == "down":
            finer = stages[-1]
            stages.append(stage := finer.coarser(width - chains.spare))
            taps = stage.from_finer / finer.scales[:, None] * stage.scales
        else:
            taps = np.eye(count, min(count, width))[None, None]
        for path in filter(None, (link.path, link.twin)):
            _set(weights, f"encoder/{path}", link, taps, lifted)
        lifted, count = link.lift, taps.shape[-1]
    return stages, count


def _set_decoder(weights: _Weights, chains: _Chains, stages: list[_Stage], count: int) -> None:
    """Sets its chain to undo the encoder's stages, of which `count` channels arrive."""
    lifted = 0.0
    for link in chains.decoder:
        if link.move == "up":
            *stages, stage = stages
            taps = stage.from_finer * stages[-1].scales[:, None] / stage.scales
            taps = taps[..., :count].swapaxes(2, 3)
        else:
            taps = np.eye(count)[None, None]
        for path in filter(None, (link.path, link.twin)):
            _set(weights, f"decoder/{path}", link, taps, lifted)
        lifted, count = link.lift, taps.shape[-1]


def check(model: Method) -> None:
    """Refuses a model that cannot start as a DCT."""
    if not isinstance(model, tuple(_BY_METHOD)) or model.config.shortcuts or model.replaced_blocks:
        raise LicError("start=dct is for the five papers' own networks, with shortcuts=false")
    if isinstance(model, EntropyCoded) and not model.has_gains:
        raise LicError("start=dct needs --lmbda_range or gains=true, to hold the quantizer's steps")
    if min(model.config.width(scale) for scale in (1, 2, 4, 8)) < 4:
        raise LicError("start=dct needs at least 4 channels at every resolution")


def first_params(experiment: Experiment) -> Params:
    """The weights of step 0. Those beside the chains are random, by the recipe's seed."""
    check(model := experiment.model())
    params = init_params(model, experiment.recipe.seed)
    weights = {path: np.array(leaf) for path, leaf in flatten_dict(params, sep="/").items()}
    for path, leaf in weights.items():
        if _BRANCH_ENDS.fullmatch(path):
            leaf *= _QUIET
        elif path.endswith("/gamma"):  # Stored as its root.
            np.fill_diagonal(leaf, leaf.diagonal() * _QUIET**0.5)
    find_chains = next(found for cls, found in _BY_METHOD.items() if isinstance(model, cls))
    chains = find_chains(model.config, weights)
    stages, count = _set_encoder(weights, chains)
    _set_decoder(weights, chains, stages, count)
    if isinstance(model, EntropyCoded):
        level, correction = (weights[f"gains_0/{k}/terms"][0] for k in ("shared", "correction"))
        steps = _STEPS_PER_UNIT * (experiment.lmbda or rates.lmbda(model.lmbda_range, 0.5)) ** 0.5
        own = slice(chains.first, chains.first + count)
        level[:] = math.log(_OTHER_GAIN) / LOG_UNIT
        level[own] = np.log(steps / stages[-1].scales[:count] / chains.factor) / LOG_UNIT
        correction[own] = -math.log(chains.factor) / LOG_UNIT
    return unflatten_dict(weights, sep="/")
