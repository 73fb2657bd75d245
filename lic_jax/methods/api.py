"""What a method of one's own is written against. docs/extending introduces it.

Later releases keep these names working.
"""

from lic_jax.entropy.distributions import Gaussian, Learned, Logistic, Mixture, Scaled
from lic_jax.entropy.networks import Layer, Network
from lic_jax.entropy.schedules import (
    CHECKERBOARD,
    ChannelSlices,
    ContextMixture,
    Factorized,
    MeanScale,
    Pass,
    Prior,
    Schedule,
)
from lic_jax.methods.adaptive import Adaptive
from lic_jax.methods.asymmetric import Asymmetric
from lic_jax.methods.backproj import Backproj
from lic_jax.methods.base import Adversary, Output, Preset
from lic_jax.methods.coded import CodedConfig, EntropyCoded
from lic_jax.methods.dual_branch import DualBranch
from lic_jax.methods.fields import Width
from lic_jax.methods.resgdn import ResGdn
from lic_jax.nn.quantizers import Quantizer

__all__ = [
    "CHECKERBOARD",
    "Adaptive",
    "Adversary",
    "Asymmetric",
    "Backproj",
    "ChannelSlices",
    "CodedConfig",
    "ContextMixture",
    "DualBranch",
    "EntropyCoded",
    "Factorized",
    "Gaussian",
    "Layer",
    "Learned",
    "Logistic",
    "MeanScale",
    "Mixture",
    "Network",
    "Output",
    "Pass",
    "Preset",
    "Prior",
    "Quantizer",
    "ResGdn",
    "Scaled",
    "Schedule",
    "Width",
]
