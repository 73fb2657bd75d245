"""How positions interleave when a resolution changes. Arrays may be NumPy's or JAX's."""

from __future__ import annotations

from typing import Any


def depth_to_space(x: Any, factor: int = 2) -> Any:
    """out[f i + a, f j + b, c] = x[i, j, (f a + b) C + c]."""
    batch, height, width, _ = x.shape
    x = x.reshape(batch, height, width, factor, -1).transpose(0, 1, 3, 2, 4)
    return x.reshape(batch, height * factor, width * factor, -1)


def space_to_depth(x: Any, factor: int = 2) -> Any:
    batch, height, width, _ = x.shape
    x = x.reshape(batch, height // factor, factor, width // factor, -1).transpose(0, 1, 3, 2, 4)
    return x.reshape(batch, height // factor, width // factor, -1)


def phase_taps(size: int, phase: int) -> list[tuple[int, int]]:
    """The (input offset, kernel index) pairs that make output 2 j + phase of a transposed conv."""
    pairs = ((offset, phase + size // 2 - 2 * offset) for offset in range(-size, size))
    return [(offset, index) for offset, index in pairs if 0 <= index < size]
