"""What a method of one's own is written against. docs/extending introduces it.

Later releases keep these names working.
"""

from lic_jax.bitstream.distributions import Gaussian, Learned, Logistic, Mixture
from lic_jax.bitstream.networks import Layer, Network
from lic_jax.bitstream.schedules import CHECKERBOARD, Factorized, MeanScale, Pass, Prior, Schedule
from lic_jax.methods.base import Adversary, Output, Preset
from lic_jax.methods.coded import CodedConfig, EntropyCoded
from lic_jax.methods.fields import Width

__all__ = [
    "CHECKERBOARD",
    "Adversary",
    "CodedConfig",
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
    "Schedule",
    "Width",
]
