"""Entropy models for a model and a training loop of one's own.

Called, each gives quantized latents and their bits. `compress` gives the bytes that those bits
estimate. Latents have any rank. `decompress` needs the very floats that `compress` had: if they
differ enough to matter, as another machine's can, a checksum of four bytes makes that an error.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from lic_jax.bitstream.model_format import Params
from lic_jax.entropy import streams
from lic_jax.entropy.distributions import Distribution, Gaussian, Learned, Mixture, Tensor
from lic_jax.entropy.tables import MAX_SCALE, CodingTables
from lic_jax.errors import LicError
from lic_jax.nn.maths import Maths, bits
from lic_jax.nn.prior import FactorizedPrior
from lic_jax.nn.quantizers import Quantizer, quantize

_CHECKSUM_BYTES = 4


def _estimate(
    distribution: Distribution, maths: Maths, y: ArrayLike, quantizer: Quantizer, keys: Array | None
) -> tuple[Array, Array]:
    centre = distribution.centre(maths)
    rated, used = quantize(jnp.asarray(y) - centre, quantizer, keys)
    return used + centre, bits(distribution.likelihood(maths, rated))


def _tables(prior: FactorizedPrior | None = None, params: Params | None = None) -> CodingTables:
    from lic_jax.nn import make_tables  # It needs SciPy, which is slow to import.

    return CodingTables(make_tables.make([Gaussian], prior, params), prior.channels if prior else 0)


_fixed_tables = functools.cache(_tables)


def _code(
    distribution: Distribution, tables: CodingTables, values: np.ndarray, data: bytes | None
) -> tuple[np.ndarray, streams.RangeStream, bytes]:
    """Writes the values, or reads `data`. Returns y_hat, the stream, and the checksum."""
    checksum = streams.Checksum()
    stream = streams.RangeStream(tables, np.zeros(1, np.float32), "builtin", checksum, data)
    # Adding 0 turns -0.0 into 0.0.
    y_hat = distribution.code(stream, values) + 0 if values.size else values
    if isinstance(distribution, Mixture):  # The others have added their symbols.
        checksum.add(y_hat)
    return y_hat, stream, checksum.value.to_bytes(_CHECKSUM_BYTES)


def _compress(distribution: Distribution, tables: CodingTables, y: ArrayLike) -> bytes:
    values = streams.checked_latents(np.atleast_1d(np.asarray(y, np.float32)))
    _, stream, checksum = _code(distribution, tables, values, None)
    return checksum + stream.finish()


def _decompress(
    distribution: Distribution, tables: CodingTables, data: bytes, shape: Sequence[int]
) -> np.ndarray:
    values, code = streams.blank(tuple(shape) or (1,)), bytes(data[_CHECKSUM_BYTES:])
    y_hat, _, checksum = _code(distribution, tables, values, code)
    if checksum != data[:_CHECKSUM_BYTES]:
        raise LicError("the data is damaged, or was compressed with other parameters or shapes")
    return y_hat.reshape(shape)


def _parameter(name: str, value: ArrayLike, shape: Sequence[int]) -> np.ndarray:
    array = np.asarray(value, np.float32)
    if not np.isfinite(array).all():
        raise LicError(f"{name} must be finite")
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise LicError(f"{name} of shape {array.shape} does not fit {tuple(shape)}") from None


class FactorizedEntropyModel(nn.Module):
    """A learned density for each channel of y [..., channels].

    Its tables are made from the current parameters in every `compress` and `decompress`. Call
    those outside `jit`, as `model.apply(variables, y, method="compress")` or on a bound module.
    """

    channels: int
    quantizer: Quantizer = "noise"

    def setup(self) -> None:
        self.prior = FactorizedPrior(self.channels)

    def __call__(self, y: ArrayLike, keys: Array | None = None) -> tuple[Array, Array]:
        """(y_hat, bits), each shaped like y. Without keys, y is rounded as in `compress`."""
        self._check(np.shape(y))
        return _estimate(Learned(), Maths(self.prior), y, self.quantizer, keys)

    def compress(self, y: ArrayLike) -> bytes:
        """Codes all of y as one string of bytes."""
        self._check(np.shape(y))
        return _compress(Learned(), self._current_tables(), y)

    def decompress(self, data: bytes, shape: Sequence[int]) -> np.ndarray:
        """round(y) as float32, given y's shape."""
        self._check(shape)
        return _decompress(Learned(), self._current_tables(), data, shape)

    def _check(self, shape: Sequence[int]) -> None:
        if tuple(shape[-1:]) != (self.channels,):
            raise LicError(f"expected the {self.channels} channels last, got shape {tuple(shape)}")

    def _current_tables(self) -> CodingTables:
        prior, variables = self.prior.unbind()
        return _tables(prior, jax.device_get(variables["params"]))


@dataclasses.dataclass(frozen=True)
class GaussianEntropyModel:
    """A Gaussian for each value. `mean` and `scale` broadcast to y. It has no parameters."""

    quantizer: Quantizer = "noise"

    def __call__(
        self, y: ArrayLike, mean: ArrayLike, scale: ArrayLike, keys: Array | None = None
    ) -> tuple[Array, Array]:
        """(y_hat, bits), each shaped like y. Without keys, y_hat is round(y - mean) + mean.

        Scales count as at least 0.11. Above 256, real bytes exceed the estimate.
        """
        gaussian = Gaussian(mean, jnp.asarray(scale, float))
        return _estimate(gaussian, Maths(), y, self.quantizer, keys)

    def compress(self, y: ArrayLike, mean: ArrayLike, scale: ArrayLike) -> bytes:
        """Codes all of y as one string of bytes."""
        return _compress(_gaussian(mean, scale, np.shape(y)), _fixed_tables(), y)

    def decompress(self, data: bytes, mean: ArrayLike, scale: ArrayLike) -> np.ndarray:
        """y_hat as float32. `mean` and `scale` together must have y's shape."""
        shape = np.broadcast_shapes(np.shape(mean), np.shape(scale))
        return _decompress(_gaussian(mean, scale, shape), _fixed_tables(), data, shape)


def _gaussian(mean: ArrayLike, scale: ArrayLike, shape: Sequence[int]) -> Gaussian:
    limited = _parameter("scale", scale, shape).clip(0, MAX_SCALE)
    return Gaussian(_parameter("mean", mean, shape), limited)


@dataclasses.dataclass(frozen=True)
class MixtureEntropyModel:
    """A mixture of K Gaussians for each value, K from 1 to 7. It has no parameters.

    `logits`, `means` and `scales` are [*y.shape, K].
    """

    quantizer: Quantizer = "noise"

    def __call__(
        self,
        y: ArrayLike,
        logits: ArrayLike,
        means: ArrayLike,
        scales: ArrayLike,
        keys: Array | None = None,
    ) -> tuple[Array, Array]:
        """(y_hat, bits), each shaped like y. Without keys, y_hat is round(y)."""
        parameters = jnp.broadcast_arrays(logits, means, scales)
        mixture, column = _mixture(jnp.stack(parameters, -1)), jnp.asarray(y)[..., None]
        y_hat, cost = _estimate(mixture, Maths(), column, self.quantizer, keys)
        return y_hat[..., 0], cost[..., 0]

    def compress(
        self, y: ArrayLike, logits: ArrayLike, means: ArrayLike, scales: ArrayLike
    ) -> bytes:
        """Codes all of y as one string of bytes."""
        mixture = _exact_mixture(np.shape(y), logits=logits, means=means, scales=scales)
        return _compress(mixture, _fixed_tables(), np.asarray(y)[..., None])

    def decompress(
        self, data: bytes, logits: ArrayLike, means: ArrayLike, scales: ArrayLike
    ) -> np.ndarray:
        """round(y) as float32."""
        shape = np.broadcast_shapes(*map(np.shape, (logits, means, scales)))[:-1]
        mixture = _exact_mixture(shape, logits=logits, means=means, scales=scales)
        return _decompress(mixture, _fixed_tables(), data, (*shape, 1))[..., 0]


def _mixture(stacked: Tensor) -> Mixture:
    """The mixture of values [..., 1], from each component's logit, mean and scale, [..., K, 3]."""
    components = stacked.shape[-2]
    return Mixture(stacked.reshape(*stacked.shape[:-2], 3 * components), components)


def _exact_mixture(shape: Sequence[int], **parameters: ArrayLike) -> Mixture:
    components = max(np.atleast_1d(v).shape[-1] for v in parameters.values())
    full = (*shape, components)
    stacked = np.stack([_parameter(name, v, full) for name, v in parameters.items()], -1)
    return _mixture(stacked.clip(-streams.MAX_LATENT, streams.MAX_LATENT))
