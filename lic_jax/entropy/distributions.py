"""The distributions that latents are coded with. Each has its likelihood, rounding and tables.

Training hands a distribution JAX tensors and its `maths`; coding hands it NumPy arrays and a
`RangeStream`. So the estimate and the bytes come from one definition, which needs no JAX.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from lic_jax.entropy import mixture
from lic_jax.entropy.streams import RangeStream
from lic_jax.entropy.tables import MAX_SCALE, ONE, SCALE_ROWS

Tensor = Any  # [B, h, w, C]: JAX when estimating, NumPy when coding.
MathsLibrary = Any  # An `nn.maths.Maths`. When coding, `Distribution.pull` gets NumPy itself.

_VALUES_AT_ONCE = 1 << 20
SCALE_FLOOR = 0.11
_LOG_SCALES = (-3.25, 4.625)
_LOG_SCALE_SHIFT = 4  # Makes a log scale positive, as the thresholds between rows are.
_STEPS_PER_NAT = 0.1  # High-rate theory gives 1/12.


@dataclasses.dataclass(frozen=True)
class Distribution:
    """How one coding call rounds, rates and codes its values [B, h, w, C].

    An *offset* is a value less the centre. Rounding it gives the symbol.
    """

    def centre(self, maths: MathsLibrary) -> Tensor:
        """What the values are rounded around."""
        return 0.0

    def parameters(self, maths: MathsLibrary) -> dict[str, Tensor]:
        """The parameters in their valid ranges, by the names in evaluation/tfc_oracle.py."""
        return {}

    def likelihood(self, maths: MathsLibrary, offset: Tensor) -> Tensor:
        """The mass of the unit-wide bin around the offset."""
        raise NotImplementedError

    def pull(self, maths: MathsLibrary, offset: Tensor) -> Tensor:
        """What the encoder takes from the offset before it rounds, to favour cheap symbols.

        This is rate-distortion optimised quantization.
        """
        return 0.0

    def counted(self) -> Tensor:
        """A mask of the values that are coded."""
        return True

    def code(self, stream: RangeStream, values: np.ndarray) -> np.ndarray:
        """Writes or reads the values, and returns them as the decoder gets them."""
        raise NotImplementedError

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> Self:
        """A copy with `function` applied to each parameter that has positions."""
        changed = {
            name: function(value) for name, value in vars(self).items() if np.ndim(value) > 2
        }
        return dataclasses.replace(self, **changed)


@dataclasses.dataclass(frozen=True)
class Learned(Distribution):
    """The schedule's `Prior`: one learned density for each channel."""

    def centre(self, maths: MathsLibrary) -> Tensor:
        return maths.prior.centre()

    def likelihood(self, maths: MathsLibrary, offset: Tensor) -> Tensor:
        return maths.prior(offset + self.centre(maths))

    def code(self, stream: RangeStream, values: np.ndarray) -> np.ndarray:
        # Channel follows channel. A few at a time, so that a stream which runs out costs little.
        planes = values.reshape(-1, values.shape[-1]).T
        medians = np.broadcast_to(stream.medians, len(planes))[:, None]
        count = max(_VALUES_AT_ONCE // planes.shape[1], 1)
        coded = []
        for first in range(0, len(planes), count):
            offsets = planes[first : first + count] - medians[first : first + count]
            channels, positions = np.indices(offsets.shape, np.int32)
            rows = stream.tables.prior_rows(first + channels)
            coded.append(stream.integers(rows, offsets, positions.ravel()))
        return np.concatenate(coded).T.reshape(values.shape) + stream.medians


@dataclasses.dataclass(frozen=True)
class Scaled(Distribution):
    """A fixed shape around a mean, at any scale.

    A model has SCALE_ROWS tables for each such class that it uses.
    """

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

    def centre(self, maths: MathsLibrary) -> Tensor:
        return self.mean

    def code(self, stream: RangeStream, values: np.ndarray) -> np.ndarray:
        selector = np.broadcast_to(self.selector(), values.shape)
        mean = np.asarray(self.mean, np.float32)
        if stream.writing:
            values = values - mean
            if stream.pulling:
                values -= self.pull(np, values)
        rows = stream.tables.scale_rows(type(self).__name__, selector)
        return stream.integers(rows, values) + mean


def _normal_bin(maths: MathsLibrary, distance: Tensor, scale: Tensor) -> Tensor:
    """A Gaussian's mass in the unit-wide bin at this distance from its mean."""
    # Folding onto one tail keeps the difference precise far from the mean.
    distance, unit = abs(distance), 2**-0.5 / scale
    return 0.5 * (maths.erfc((distance - 0.5) * unit) - maths.erfc((distance + 0.5) * unit))


@dataclasses.dataclass(frozen=True)
class Gaussian(Scaled):
    """Codes round(values - mean). Scales below 0.11 count as that."""

    scale: Tensor

    def parameters(self, maths: MathsLibrary) -> dict[str, Tensor]:
        return {"mean": self.mean, "scale": maths.bound(self.scale, SCALE_FLOOR)}

    def likelihood(self, maths: MathsLibrary, offset: Tensor) -> Tensor:
        return _normal_bin(maths, offset, self.parameters(maths)["scale"])

    @classmethod
    def tables(cls, edges: np.ndarray, wider: bool) -> tuple[np.ndarray, np.ndarray]:
        from scipy import special

        scales = np.geomspace(SCALE_FLOOR, MAX_SCALE, SCALE_ROWS)
        between = np.sqrt(scales[:-1] * scales[1:])
        bounds = scales[:-1] + 0.5 / ONE if wider else between
        return special.ndtr(edges / scales[:, None]), bounds

    def selector(self) -> np.ndarray:
        return self.scale


def rate_pull(offset: Tensor, scale: Tensor, limit: float) -> Tensor:
    """What to take from an offset before rounding, since smaller symbols are cheaper.

    Squared error plus code length is least if each threshold moves in proportion to the slope of
    the code length. A logistic's is tanh(offset / 2 scale) / scale, here in rational form.
    """
    shift = _STEPS_PER_NAT * offset / (scale * (abs(offset) + 2 * scale))
    return shift.clip(-limit, limit)


@dataclasses.dataclass(frozen=True)
class Logistic(Scaled):
    """Codes round(values - mean). Rounding favours cheaper symbols by at most `dead_zone`."""

    log_scale: Tensor
    dead_zone: float = 0.0

    def parameters(self, maths: MathsLibrary) -> dict[str, Tensor]:
        low, high = _LOG_SCALES
        limited = -maths.bound(-maths.bound(self.log_scale, low), -high)
        return {"mean": self.mean, "spread": maths.exp(limited)}

    def likelihood(self, maths: MathsLibrary, offset: Tensor) -> Tensor:
        distance, scale = abs(offset), self.parameters(maths)["spread"]
        return maths.sigmoid((0.5 - distance) / scale) - maths.sigmoid((-0.5 - distance) / scale)

    def pull(self, maths: MathsLibrary, offset: Tensor) -> Tensor:
        scale = maths.exp(maths.clip(self.log_scale, *_LOG_SCALES))
        return rate_pull(offset, scale, self.dead_zone)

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

    def parameters(self, maths: MathsLibrary) -> dict[str, Tensor]:
        *positions, width = self.raw.shape
        groups = self.raw.reshape(*positions, self.components, 3, width // (3 * self.components))
        scale = maths.bound(abs(groups[..., 2, :]), SCALE_FLOOR)
        return {"logits": groups[..., 0, :], "mean": groups[..., 1, :], "scale": scale}

    def likelihood(self, maths: MathsLibrary, offset: Tensor) -> Tensor:
        logits, mean, scale = self.parameters(maths).values()
        masses = _normal_bin(maths, offset[..., None, :] - mean, scale)
        return (maths.softmax(logits, axis=-2) * masses).sum(axis=-2)

    def counted(self) -> Tensor:
        return self.channels

    def code(self, stream: RangeStream, values: np.ndarray) -> np.ndarray:
        flat = values.reshape(-1, values.shape[-1])
        channels = np.flatnonzero(np.broadcast_to(self.channels, flat.shape[1]))
        raw = np.ascontiguousarray(self.raw, np.float32).reshape(len(flat), -1)
        known = np.rint(flat[:, channels]) if stream.writing else None
        out = np.zeros(flat.shape, np.float32)
        out[:, channels] = mixture.code(
            stream.tables, raw, self.components, channels, known, stream.exchange
        )
        return out.reshape(values.shape)
