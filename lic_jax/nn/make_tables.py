"""Builds the coding tables. This runs once, at export: no decoder computes a float CDF."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import jax
import numpy as np
from scipy import special

from lic_jax.bitstream.model_format import Params, Tables
from lic_jax.bitstream.range_coder import TOTAL, Bank
from lic_jax.entropy import rates, tables
from lic_jax.entropy.distributions import Gaussian, Scaled
from lic_jax.nn import rate
from lic_jax.nn.prior import FactorizedPrior

_TAIL = 2.0**-18  # The mass on each side that is left to the escape.
_PRIOR_REACH = 2048


def _row(cdf: np.ndarray, first: int) -> tuple[np.ndarray, int]:
    """A row's counts, the escape's last, and the value of its bin 0.

    cdf[i] is the mass below the value first + i.
    """
    low = int(np.clip(np.searchsorted(cdf, _TAIL, "right") - 2, 0, len(cdf) - 2))
    high = np.searchsorted(cdf, 1 - _TAIL) + 2
    edges = cdf[low:high]
    mass = np.append(np.diff(edges), edges[0] + 1 - edges[-1]).clip(0)
    # Every bin needs a count; those with more to spare pay for the others, in proportion.
    spare = (mass * TOTAL - 1).clip(0)
    share = spare * (TOTAL - len(mass)) / spare.sum()
    counts = 1 + share.astype(np.int64)
    counts[np.argsort(-(share % 1), kind="stable")[: TOTAL - counts.sum()]] += 1
    return counts, first + low


def _curves() -> dict[str, np.ndarray]:
    x = np.arange(tables.CURVE_POINTS) / 2**tables.CURVE_STEP_BITS
    values = {
        "normal_tail": special.ndtr(-x),
        "exp": np.exp(-x),
        "gelu": x * special.ndtr(-x),  # gelu(v) = relu(v) - this at |v|.
        "half_tanh": np.tanh(x) / 2,
    }
    return {
        name: np.rint(values[name] * one).astype(np.int64) for name, one in tables.CURVES.items()
    }


@functools.partial(jax.jit, static_argnums=0)
def _prior_logits(prior: FactorizedPrior, params: Params, edges: jax.Array) -> jax.Array:
    """The CDF's logits, [edges, rows], with a row for each channel in each band of rates."""
    bound = prior.bind({"params": params})
    values = edges[:, None] + bound.centre()
    if not prior.rise:
        return bound.logits(values)
    with rate.at_rate((np.arange(rates.RATE_BANDS) + 0.5) / rates.RATE_BANDS):
        return bound.logits(values[:, None, None, None]).reshape(len(edges), -1)


def make(
    scaled: Sequence[type[Scaled]],
    prior: FactorizedPrior | None = None,
    params: Params | None = None,
) -> Tables:
    """The tables of these distributions, given in the order of their names, and of the prior."""
    edges = np.arange(-_PRIOR_REACH, _PRIOR_REACH + 2) - 0.5
    imported = bool(prior and prior.has_medians)
    cdfs, bounds = [], {}
    for index, kind in enumerate(scaled or [Gaussian]):
        cdf, thresholds = kind.tables(edges, imported)
        cdfs.append(cdf)
        name = f"{tables.BOUNDS}_{kind.__name__}" if index else tables.BOUNDS
        bounds[name] = np.ceil(thresholds * tables.ONE).astype(np.int32)
    if prior:  # Its rows follow those of the first distribution.
        logits = np.asarray(_prior_logits(prior, params, edges), np.float64)
        cdfs.insert(1, np.maximum.accumulate(special.expit(np.nan_to_num(logits)), axis=0).T)

    rare = map(tables.bernoulli_count, range(tables.BERNOULLI_ROWS))
    rows = [(np.array([count, TOTAL - count]), 0) for count in rare]
    rows += [_row(cdf, -_PRIOR_REACH) for cdf in np.concatenate(cdfs)]
    escapes = [index >= tables.BERNOULLI_ROWS for index in range(len(rows))]
    return {
        "bank": Bank.from_counts([counts for counts, _ in rows], escapes).flat,
        "offsets": np.array([offset for _, offset in rows], np.int32),
        **bounds,
        **_curves(),
    }
