"""What a coding call knows of its values. Each class has its likelihood, rounding and tables.

Training hands a distribution JAX tensors and its `maths`; coding hands it NumPy arrays and a
`Stream`. So the estimate and the bytes come from one definition, and this module needs no JAX.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, Protocol, Self

import numpy as np

from lic_jax.entropy import mixture
from lic_jax.entropy.tables import MAX_SCALE, ONE, SCALE_ROWS, Tables

Tensor = Any  # [B, h, w, C]: JAX when estimating, NumPy when coding.
_VALUES_AT_ONCE = 1 << 20
SCALE_FLOOR = 0.11
_LOG_SCALES = (-3.25, 4.625)
_LOG_SCALE_SHIFT = 4  # Makes a log scale positive, as the thresholds between rows are.
_STEPS_PER_NAT = 0.1  # High-rate theory gives 1/12.


class Stream(Protocol):
    """One stream of a file, as it is written or read."""

    tables: Tables
    medians: np.ndarray  # Of the learned prior.
    writing: bool  # A reader's `values` have only a shape.
    pulling: bool  # Whether rounding should weigh the rate. Effort has done so already.

    def exchange(
        self, rows: np.ndarray, symbols: np.ndarray, positions: np.ndarray | None = None
    ) -> np.ndarray:
        """Writes int32 symbols with these rows of the bank, or reads them. Returns them.

        `positions` says where each belongs, unless the values come in order, a symbol each.
        """

    def integers(
        self, rows: np.ndarray, values: np.ndarray, positions: np.ndarray | None = None
    ) -> np.ndarray:
        """The same for round(values), of any shape. They enter the latents' checksum."""


@dataclasses.dataclass(frozen=True)
class Distribution:
    """An offset is a value less the centre. Rounding it gives the symbol."""

    def centre(self, maths: Any) -> Tensor:
        return 0.0

    def parameters(self, maths: Any) -> dict[str, Tensor]:
        """In their valid ranges, under the names that evaluation/tfc_oracle.py knows."""
        return {}

    def likelihood(self, maths: Any, offset: Tensor) -> Tensor:
        """The mass of the unit-wide bin around the offset."""
        raise NotImplementedError

    def pull(self, maths: Any, offset: Tensor) -> Tensor:
        """What the encoder takes from the offset before it rounds."""
        return 0.0

    def counted(self) -> Tensor:
        """False for the values that are not coded."""
        return True

    def code(self, stream: Stream, values: np.ndarray) -> np.ndarray:
        """Writes or reads the values, and returns them as the decoder gets them."""
        raise NotImplementedError

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> Self:
        """With `function` applied to each parameter that has positions."""
        changed = {k: function(v) for k, v in vars(self).items() if np.ndim(v) > 2}
        return dataclasses.replace(self, **changed)


@dataclasses.dataclass(frozen=True)
class Learned(Distribution):
    """The schedule's `Prior`: one learned density for each channel."""

    def centre(self, maths: Any) -> Tensor:
        return maths.prior.centre()

    def likelihood(self, maths: Any, offset: Tensor) -> Tensor:
        return maths.prior(offset + self.centre(maths))

    def code(self, stream: Stream, values: np.ndarray) -> np.ndarray:
        # Channel follows channel. A few at a time, so that a stream which runs out costs little.
        planes = values.reshape(-1, values.shape[-1]).T
        medians = np.broadcast_to(stream.medians, len(planes))[:, None]
        count, coded = max(_VALUES_AT_ONCE // planes.shape[1], 1), []
        for first in range(0, len(planes), count):
            offsets = planes[first : first + count] - medians[first : first + count]
            channels, positions = np.indices(offsets.shape, np.int32)
            rows = stream.tables.prior_rows(first + channels)
            coded.append(stream.integers(rows, offsets, positions.ravel()))
        return np.concatenate(coded).T.reshape(values.shape) + stream.medians


@dataclasses.dataclass(frozen=True)
class Scaled(Distribution):
    """A shape around a mean. A model has SCALE_ROWS tables for each such class that it uses."""

    mean: Tensor

    @classmethod
    def tables(cls, edges: np.ndarray, wider: bool) -> tuple[np.ndarray, np.ndarray]:
        """Each row's mass below the edges, and the thresholds of `selector` between the rows.

        `wider` asks for the next wider row in place of the nearest, as CompressAI chooses.
        """
        raise NotImplementedError

    def selector(self) -> np.ndarray:
        """What picks each value's row: a number from 0 to MAX_SCALE."""
        raise NotImplementedError

    def centre(self, maths: Any) -> Tensor:
        return self.mean

    def code(self, stream: Stream, values: np.ndarray) -> np.ndarray:
        selector = np.broadcast_to(self.selector(), values.shape)
        mean = np.asarray(self.mean, np.float32)
        if stream.writing:
            values = values - mean
            if stream.pulling:
                values -= self.pull(np, values)
        rows = stream.tables.scale_rows(type(self).__name__, selector)
        return stream.integers(rows, values) + mean


def _normal_bin(maths: Any, distance: Tensor, scale: Tensor) -> Tensor:
    # Folding onto one tail keeps the difference precise far from the mean.
    distance, unit = abs(distance), 2**-0.5 / scale
    return 0.5 * (maths.erfc((distance - 0.5) * unit) - maths.erfc((distance + 0.5) * unit))


@dataclasses.dataclass(frozen=True)
class Gaussian(Scaled):
    """Codes round(values - mean). Scales below 0.11 count as that."""

    scale: Tensor

    def parameters(self, maths: Any) -> dict[str, Tensor]:
        return {"mean": self.mean, "scale": maths.bound(self.scale, SCALE_FLOOR)}

    def likelihood(self, maths: Any, offset: Tensor) -> Tensor:
        return _normal_bin(maths, offset, self.parameters(maths)["scale"])

    @classmethod
    def tables(cls, edges: np.ndarray, wider: bool) -> tuple[np.ndarray, np.ndarray]:
        from scipy import special

        scales = np.geomspace(SCALE_FLOOR, MAX_SCALE, SCALE_ROWS)
        bounds = scales[:-1] + 0.5 / ONE if wider else np.sqrt(scales[:-1] * scales[1:])
        return special.ndtr(edges / scales[:, None]), bounds

    def selector(self) -> np.ndarray:
        return self.scale


def rate_pull(offset: Tensor, scale: Tensor, limit: float) -> Tensor:
    """What to take from an offset before rounding, since smaller symbols are cheaper.

    Squared error plus code length is least if each threshold moves in proportion to the slope of
    the code length. A logistic's is tanh(offset / 2 scale) / scale, here in rational form.
    """
    return (_STEPS_PER_NAT * offset / (scale * (abs(offset) + 2 * scale))).clip(-limit, limit)


@dataclasses.dataclass(frozen=True)
class Logistic(Scaled):
    """Codes round(values - mean). Rounding favours cheaper symbols by at most `dead_zone`."""

    log_scale: Tensor
    dead_zone: float = 0.0

    def parameters(self, maths: Any) -> dict[str, Tensor]:
        low, high = _LOG_SCALES
        limited = -maths.bound(-maths.bound(self.log_scale, low), -high)
        return {"mean": self.mean, "spread": maths.exp(limited)}

    def likelihood(self, maths: Any, offset: Tensor) -> Tensor:
        distance, scale = abs(offset), self.parameters(maths)["spread"]
        return maths.sigmoid((0.5 - distance) / scale) - maths.sigmoid((-0.5 - distance) / scale)

    def pull(self, maths: Any, offset: Tensor) -> Tensor:
        return rate_pull(
            offset, maths.exp(maths.clip(self.log_scale, *_LOG_SCALES)), self.dead_zone
        )

    @classmethod
    def tables(cls, edges: np.ndarray, wider: bool) -> tuple[np.ndarray, np.ndarray]:
        from scipy import special

        logs = np.linspace(*_LOG_SCALES, SCALE_ROWS)
        bounds = (logs[:-1] + logs[1:]) / 2 + _LOG_SCALE_SHIFT
        return special.expit(edges / np.exp(logs)[:, None]), bounds

    def selector(self) -> np.ndarray:
        return self.log_scale + _LOG_SCALE_SHIFT


@dataclasses.dataclass(frozen=True)
class Mixture(Distribution):
    """Codes round(values [..., C]) under a mixture of K Gaussians, for K from 1 to 7.

    `raw` is [..., 3 K C]: logits, means and scales of the first component, then of the next.
    """

    raw: Tensor
    components: int = 3
    channels: Tensor = True  # Those to code, from `Pass.nonzero_channels`.

    def __post_init__(self) -> None:
        mixture.check_components(self.components)

    def parameters(self, maths: Any) -> dict[str, Tensor]:
        *positions, width = self.raw.shape
        groups = self.raw.reshape(*positions, self.components, 3, width // (3 * self.components))
        scale = maths.bound(abs(groups[..., 2, :]), SCALE_FLOOR)
        return {"logits": groups[..., 0, :], "mean": groups[..., 1, :], "scale": scale}

    def likelihood(self, maths: Any, offset: Tensor) -> Tensor:
        logits, mean, scale = self.parameters(maths).values()
        masses = _normal_bin(maths, offset[..., None, :] - mean, scale)
        return (maths.softmax(logits, axis=-2) * masses).sum(axis=-2)

    def counted(self) -> Tensor:
        return self.channels

    def code(self, stream: Stream, values: np.ndarray) -> np.ndarray:
        flat = values.reshape(-1, values.shape[-1])
        channels = np.flatnonzero(np.broadcast_to(self.channels, flat.shape[1]))
        raw = np.ascontiguousarray(self.raw, np.float32).reshape(len(flat), -1)
        known = np.rint(flat[:, channels]) if stream.writing else None
        out = np.zeros(flat.shape, np.float32)
        out[:, channels] = mixture.code(
            stream.tables, raw, self.components, channels, known, stream.exchange
        )
        return out.reshape(values.shape)
