"""Parts for a compression model of one's own. docs/extending/parts.md introduces them.

Tensors have their channels last. Later releases keep these names; the modules below are internal.
"""

from lic_jax.nn.asymmetric import ImportanceNetwork, MultiScale, PostQuantizationFilter
from lic_jax.nn.blocks import (
    AnalysisStage,
    Attention,
    Block,
    Bottleneck,
    Down,
    Residual,
    SqueezeExcite,
    SynthesisStage,
    Up,
)
from lic_jax.nn.conv import Conv, MaskedConv, Style, SubpixelConv, TransposedConv
from lic_jax.nn.entropy_models import (
    FactorizedEntropyModel,
    GaussianEntropyModel,
    MixtureEntropyModel,
)
from lic_jax.nn.gdn import GDN
from lic_jax.nn.importance import channel_mask
from lic_jax.nn.perceptual import lpips, wasserstein
from lic_jax.nn.quantizers import additive_noise, stochastic_round, straight_through
from lic_jax.nn.rate import at_rate, current_rate
from lic_jax.nn.ssim import ms_ssim
from lic_jax.nn.window_attention import WindowAttention

__all__ = [
    "GDN",
    "AnalysisStage",
    "Attention",
    "Block",
    "Bottleneck",
    "Conv",
    "Down",
    "FactorizedEntropyModel",
    "GaussianEntropyModel",
    "ImportanceNetwork",
    "MaskedConv",
    "MixtureEntropyModel",
    "MultiScale",
    "PostQuantizationFilter",
    "Residual",
    "SqueezeExcite",
    "Style",
    "SubpixelConv",
    "SynthesisStage",
    "TransposedConv",
    "Up",
    "WindowAttention",
    "additive_noise",
    "at_rate",
    "channel_mask",
    "current_rate",
    "lpips",
    "ms_ssim",
    "stochastic_round",
    "straight_through",
    "wasserstein",
]
