"""How positions interleave when a resolution changes. Arrays may be NumPy's or JAX's."""

from __future__ import annotations

from lic_jax.entropy.distributions import Tensor


def depth_to_space(x: Tensor, factor: int = 2) -> Tensor:
    """From [B, h, w, f f C] to [B, f h, f w, C], for the factor f.

    out[f i + a, f j + b, c] = x[i, j, (f a + b) C + c].
    """
    batch, height, width, _ = x.shape
    x = x.reshape(batch, height, width, factor, -1).transpose(0, 1, 3, 2, 4)
    return x.reshape(batch, height * factor, width * factor, -1)


def space_to_depth(x: Tensor, factor: int = 2) -> Tensor:
    """From [B, f h, f w, C] to [B, h, w, f f C]: the inverse of `depth_to_space`."""
    batch, height, width, _ = x.shape
    x = x.reshape(batch, height // factor, factor, width // factor, -1).transpose(0, 1, 3, 2, 4)
    return x.reshape(batch, height // factor, width // factor, -1)


def phase_taps(size: int, phase: int) -> list[tuple[int, int]]:
    """The (input offset, kernel index) pairs that make output 2 j + phase of a transposed conv."""
    pairs = ((offset, phase + size // 2 - 2 * offset) for offset in range(-size, size))
    return [(offset, index) for offset, index in pairs if 0 <= index < size]
