"""The walk through the levels, from coarse to fine."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from lic_jax.pyramid import design
from lic_jax.pyramid.networks import planes, wavelet
from lic_jax.pyramid.networks.context import Known, Logistic
from lic_jax.pyramid.networks.level import Coarser

_COLOURS = design.COLOURS.astype(np.float32)


def transform(x: Array) -> tuple[list[Array], Array]:
    """From images to planes: each level's details from the finest, and the low band."""
    colours = (design.GAIN * _COLOURS).T
    low, details = planes.to_planes(jnp.matmul(x - 0.5, colours, precision="highest")), []
    for _ in range(design.level_count((x.shape[1], x.shape[2]))):
        low, detail = wavelet.split(low)
        details.append(detail)
    return details, low


def descend(
    levels: Sequence[Callable[..., Any]],
    channels: int,
    low: Array,
    known: Sequence[Known],
    dtype: Any,
) -> tuple[Array, list[Logistic]]:
    """The images, and each level's distribution. `channels` are those of the coarsest trunk."""
    _, batch, *last = low.shape
    cells = design.halved((last[0], last[1]))
    coarser = Coarser(
        low,
        jnp.zeros((batch, *design.halved(cells), channels), dtype),
        jnp.zeros((batch, *cells, design.FEATURES), dtype),
    )
    sizes = [level.value.shape[2:] for level in known]
    sizes.insert(0, (2 * sizes[0][0], 2 * sizes[0][1]))
    distributions: list[Logistic] = []
    for index in reversed(range(len(known))):
        distribution, coarser = levels[design.weight_set(index)](
            coarser, known[index], sizes[index]
        )
        distributions.insert(0, distribution)
    colours = planes.from_planes(coarser.low)
    return jnp.matmul(colours, _COLOURS / design.GAIN, precision="highest") + 0.5, distributions
