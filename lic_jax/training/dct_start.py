"""A training aid: first weights with which a paper's own layers are a block DCT codec.

Random weights need hours of a CPU to become a transform that can be inverted. Here one chain of
convolutions through each network builds up the DCT, a halving at a time, and the branches beside
it start nearly silent. Nothing is added to the network.
"""

from __future__ import annotations

import math
import re
from typing import NamedTuple

import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from lic_jax.bitstream.model_format import Params
from lic_jax.entropy import rates
from lic_jax.errors import LicError
from lic_jax.methods.base import Method
from lic_jax.methods.coded import EntropyCoded
from lic_jax.methods.experiment import Experiment, init_params
from lic_jax.nn.dct import dct_basis, dct_ranks
from lic_jax.nn.rate import LOG_UNIT
from lic_jax.nn.resample import depth_to_space, space_to_depth
from lic_jax.training.dct_chains import BY_METHOD, QUIET, Chains, Link, Weights

_BRANCH_ENDS = re.compile(
    r"(en|de)coder/.*(Bottleneck_./Conv_2|Residual(Gdn)?_./Conv_1|MultiScale_./Conv_2"
    r"|Down_./Conv_2|Up_./Conv_0|[Aa]ttention(_.)?/Conv_0|Excite_./Conv_1)/kernel"
)
_STEPS_PER_UNIT = 50  # Times the root of λ: the best inverse step of an orthonormal transform.
_OTHER_GAIN = 4.0  # Of the latents beside the chain, so that they are not all rounded away.


class _Stage(NamedTuple):
    """What the chain holds at one resolution: the strongest DCT coefficients of each block."""

    block: int  # Its side in pixels.
    from_pixels: np.ndarray  # [3 block^2, C], orthonormal.
    from_finer: np.ndarray  # [2, 2, the finer stage's C, C], orthonormal.
    scales: np.ndarray  # [C]: factors that give all channels about the spread of pixels.

    def coarser(self, channels: int) -> _Stage:
        block, count = 2 * self.block, min(channels, 4 * len(self.scales))
        wanted = dct_basis(block, count).T.reshape(count, block, block, 3)
        quarters = space_to_depth(wanted, self.block).reshape(count, 4, -1) @ self.from_pixels
        # The finer stage has dropped a little of each, so they need to be made orthogonal again.
        q, r = np.linalg.qr(quarters.reshape(count, -1).T)
        from_finer = (q * np.where(np.diag(r) < 0, -1, 1)).reshape(2, 2, -1, count)
        pixels = depth_to_space(np.moveaxis(from_finer, -1, 0) @ self.from_pixels.T, self.block)
        scales = 2 * np.sort(dct_ranks(block))[:count] / block
        return _Stage(block, pixels.reshape(count, -1).T, from_finer, scales)


def _set(weights: Weights, path: str, link: Link, taps: np.ndarray, lifted: float) -> None:
    """`taps` is [side, side, inputs, outputs], and the inputs have `lifted` added to them."""
    kernel, (side, _, inputs, outputs) = weights[f"{path}/kernel"], taps.shape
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


def _set_encoder(weights: Weights, chains: Chains) -> tuple[list[_Stage], int]:
    """Returns the stages from the pixels down, and how many of the last one's channels are kept."""
    stages, lifted, count = [_Stage(1, np.eye(3), np.empty(0), np.ones(3))], chains.grey, 3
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


def _set_decoder(weights: Weights, chains: Chains, stages: list[_Stage], count: int) -> None:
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
    if not isinstance(model, tuple(BY_METHOD)) or model.config.shortcuts or model.replaced_blocks:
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
            leaf *= QUIET
        elif path.endswith("/gamma"):  # Stored as its root.
            np.fill_diagonal(leaf, leaf.diagonal() * QUIET**0.5)
    find_chains = next(found for cls, found in BY_METHOD.items() if isinstance(model, cls))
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
