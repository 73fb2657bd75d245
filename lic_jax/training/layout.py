"""All parameters as one vector.

The optimiser, the gradient average and the check for non-finite values then each take one operation
instead of hundreds, which compiles and dispatches several times faster.
"""

from __future__ import annotations

import collections
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict
from jax import Array

from lic_jax.bitstream.model_format import Params

PyTree = Any  # Arrays in any nesting, or only their shapes.
AnyArray = Any  # A number or an array: on the host, on a device, traced, or only a shape.


class Layout:
    """Where each parameter lies in the vector: by shape, then name.

    Checkpoints store the optimiser's state in this order.
    """

    def __init__(self, params: Params):
        leaves = flatten_dict(params, sep="/").items()
        self.entries = sorted((tuple(leaf.shape), name) for name, leaf in leaves)
        self.size = sum(math.prod(shape) for shape, _ in self.entries)

    def groups(self) -> list[tuple[int, ...]]:
        """The stretches of equal shape, each as (count, *shape)."""
        counts = collections.Counter(shape for shape, _ in self.entries)
        return [(count, *shape) for shape, count in counts.items()]

    def holds(self, prefix: str) -> Array:
        """True at the entries of the parameters whose names start with `prefix`."""
        index, found = jnp.arange(self.size), jnp.zeros(self.size, bool)
        start = 0
        for shape, name in self.entries:
            if name.startswith(prefix):
                found |= (start <= index) & (index < start + math.prod(shape))
            start += math.prod(shape)
        return found

    def ravel(self, params: Params) -> AnyArray:
        """A Flax tree as a vector [size]. NumPy arrays stay on the host."""
        leaves = flatten_dict(params, sep="/")
        parts = [leaves[name].reshape(-1) for _, name in self.entries]
        on_host = all(isinstance(part, np.ndarray) for part in parts)
        return np.concatenate(parts) if on_host else jnp.concatenate(parts)

    def unravel(self, vector: AnyArray) -> Params:
        """The Flax tree of a vector [size]."""
        parts = split(vector, [shape for shape, _ in self.entries])
        names = [name for _, name in self.entries]
        return unflatten_dict(dict(zip(names, parts, strict=True)), sep="/")


def split(vector: AnyArray, shapes: list[tuple[int, ...]]) -> list[AnyArray]:
    """Cuts a vector into arrays of these shapes."""
    ends = np.cumsum([math.prod(shape) for shape in shapes]).tolist()
    return [
        vector[end - math.prod(shape) : end].reshape(shape)
        for shape, end in zip(shapes, ends, strict=True)
    ]
