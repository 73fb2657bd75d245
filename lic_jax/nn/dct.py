"""The block DCT of colour pictures, from which transforms can start."""

from __future__ import annotations

import functools

import numpy as np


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
