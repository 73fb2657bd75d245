"""Parts for a compression model of one's own. docs/extending/parts.md introduces them.

Tensors have their channels last. Later releases keep these names; the modules below are internal.
"""

from lic_jax.nn.blocks import (
    AnalysisStage,
    Attention,
    Bottleneck,
    Down,
    Residual,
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
from lic_jax.nn.quantizers import additive_noise, stochastic_round, straight_through

__all__ = [
    "GDN",
    "AnalysisStage",
    "Attention",
    "Bottleneck",
    "Conv",
    "Down",
    "FactorizedEntropyModel",
    "GaussianEntropyModel",
    "MaskedConv",
    "MixtureEntropyModel",
    "Residual",
    "Style",
    "SubpixelConv",
    "SynthesisStage",
    "TransposedConv",
    "Up",
    "additive_noise",
    "stochastic_round",
    "straight_through",
]
