"""A method with all of its settings: what a workdir records and a resumed run must repeat."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp

from lic_jax import methods, ssim
from lic_jax.errors import LicError, log, unknown
from lic_jax.methods.base import CodedConfig, Config, Method, Params
from lic_jax.methods.recipe import Recipe
from lic_jax.nn import initializers

SIZES = ("tiny", "small", "paper")
DISTORTIONS = ("mse", "ms_ssim")
_LMBDA_DIVIDE = 1.0  # Published λ values lie far below this for MSE, and above it for MS-SSIM.
_MS_SSIM_CROP = 192


@dataclasses.dataclass(frozen=True)
class Experiment:
    method: str
    size: str
    lmbda: float | None  # None for a method with a fixed loss.
    config: Config
    recipe: Recipe

    def model(self) -> Method:
        """The Flax module, as it is trained."""
        dtype = jnp.bfloat16 if self.recipe.bfloat16 else jnp.float32
        return methods.get(self.method)(self.config, dtype, self.recipe.remat)

    def to_dict(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Experiment:
        config = methods.get(values["method"]).Config.from_dict(values["config"])
        recipe = Recipe.from_dict(values["recipe"])
        return cls(values["method"], values["size"], values["lmbda"], config, recipe)


def configure(
    method: str, size: str = "small", lmbda: float | None = None, **settings: Any
) -> Experiment:
    """A method's preset, with any field of its config or recipe replaced by `settings`."""
    cls = methods.get(method)
    if size not in SIZES:
        raise unknown("size", size, SIZES)
    if cls.fixed_loss and (lmbda is not None or "distortion" in settings):
        raise LicError(f"{method} takes no --lmbda and no --distortion: {cls.fixed_loss}")
    known = cls.Config.names() + Recipe.names()
    for name in settings:
        if name not in known:
            raise unknown(f"{method} setting", name, known)
    distortion = settings.get("distortion", "mse")
    if distortion not in DISTORTIONS:
        raise unknown("distortion", distortion, DISTORTIONS)
    if not cls.fixed_loss:
        lmbda = cls.lmbda_by_distortion[distortion] if lmbda is None else lmbda
        _check_lmbda(lmbda, distortion)

    values = dict(cls.preset(size, distortion, lmbda or 0.0))
    if distortion == "ms_ssim":
        values["crop_size"] = max(values.get("crop_size", Recipe.crop_size), _MS_SSIM_CROP)
    values.update(settings)
    config = cls.Config(**{k: v for k, v in values.items() if k in cls.Config.names()})
    recipe = Recipe(**{k: v for k, v in values.items() if k in Recipe.names()})

    crop = recipe.crop_size
    if crop < ssim.MIN_SIDE and not (isinstance(config, CodedConfig) and distortion == "mse"):
        raise LicError(f"a crop size of {crop} is too small for MS-SSIM: sides must exceed 160")
    if crop % cls.multiple:
        raise LicError(
            f"the crop size of {method} must be a multiple of {cls.multiple}, got {crop}"
        )
    if recipe.phase2_start and not cls(config).frozen(1):
        raise LicError(f"{method} has no second phase, so phase2_start must be 0")
    return Experiment(method, size, lmbda, config, recipe)


def _check_lmbda(lmbda: float, distortion: str) -> None:
    if not (math.isfinite(lmbda) and lmbda > 0):
        raise LicError(f"lmbda must be a positive number, got {lmbda}")
    if (lmbda >= _LMBDA_DIVIDE) != (distortion == "ms_ssim"):
        log.warning(
            f"lmbda {lmbda:g} looks meant for the other distortion, not {distortion}: "
            "usual values are 0.001 to 0.2 for mse and 2 to 200 for ms_ssim"
        )


_EXAMPLE = jax.ShapeDtypeStruct((1, 64, 64, 3), jnp.float32)


@functools.lru_cache(maxsize=16)
def param_shapes(model: Method) -> Params:
    """The parameters' shapes, with nothing allocated."""
    return jax.eval_shape(lambda x: model.init(jax.random.key(0), x)["params"], _EXAMPLE)


def init_params(model: Method, seed: int) -> Params:
    """Like `model.init`, but in NumPy: it compiles nothing, and every machine gets the same."""
    params: Params = {}

    def keep(x: jax.Array) -> None:
        params.update(model.clone(remat=False).init(jax.random.key(0), x)["params"])

    with initializers.on_host(seed):
        jax.eval_shape(keep, _EXAMPLE)
    return params
