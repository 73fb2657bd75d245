"""A training aid: linear paths around both transforms, which start as a block DCT codec."""

from __future__ import annotations

import functools

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array

from lic_jax.nn import initializers
from lic_jax.nn.convolve import convolve
from lic_jax.nn.resample import depth_to_space, space_to_depth

_NO_PADDING = ((0, 0), (0, 0))


def dct_ranks(block: int) -> np.ndarray:
    """For each DCT function, a number that grows as its energy in photographs falls."""
    n = np.arange(block)
    # Energy falls with frequency, and much faster in chroma.
    ranks = (np.sqrt(n[:, None] ** 2 + n**2)[..., None] + 0.25) * np.array([1.0, 3.0, 4.5])
    return ranks.ravel()


@functools.cache
def dct_basis(block: int, count: int) -> np.ndarray:
    """[3 block^2, count]: orthonormal DCT functions, the strongest in photographs first."""
    n = np.arange(block)
    waves = np.cos(np.pi * np.outer(n + 0.5, n) / block)
    colours = np.array([[1.0, 1, 1], [1, 0, -1], [1, -2, 1]]).T
    basis = np.einsum("au,bv,ck->abcuvk", waves, waves, colours).reshape(3 * block**2, -1)
    basis /= np.linalg.norm(basis, axis=0)
    chosen = basis[:, np.argsort(dct_ranks(block), kind="stable")[:count]]
    return np.pad(chosen, ((0, 0), (0, count - chosen.shape[1]))).astype(np.float32)


# The stored kernels are this much larger, so that an optimiser's steps suit their small entries.
_KERNEL_SCALE = 4.0


class LinearAnalysis(nn.Module):
    block: int
    features: int

    @nn.compact
    def __call__(self, x: Array) -> Array:
        kernel = self.param(
            "kernel", lambda _: _KERNEL_SCALE * dct_basis(self.block, self.features)
        )
        blocks = space_to_depth(x - 0.5, self.block)
        return convolve(blocks, kernel[None, None] / _KERNEL_SCALE, 1, _NO_PADDING)


class LinearSynthesis(nn.Module):
    block: int

    @nn.compact
    def __call__(self, y: Array) -> Array:
        kernel = self.param(
            "kernel", lambda _: _KERNEL_SCALE * dct_basis(self.block, y.shape[-1]).T
        )
        blocks = convolve(y, kernel[None, None] / _KERNEL_SCALE, 1, _NO_PADDING)
        return depth_to_space(blocks, self.block) + 0.5


class Gain(nn.Module):
    """The inverse quantization step of each channel: the quickest way to follow a change of λ."""

    features: int

    @nn.compact
    def __call__(self) -> Array:
        # 5 is the best step of an orthonormal transform at λ = 0.01; 4 speeds up learning.
        return 5 * jnp.exp(4 * self.param("log", initializers.zeros, (self.features,)))
