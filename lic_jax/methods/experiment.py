"""A method with all of its settings: what a workdir records and a resumed run must repeat."""

from __future__ import annotations

import dataclasses
import functools
import math
import typing
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict
from jax.typing import DTypeLike

from lic_jax import methods, ssim
from lic_jax.bitstream.model_format import Params
from lic_jax.errors import LicError, log, unknown
from lic_jax.methods import losses, shortcuts
from lic_jax.methods.base import LOGGED, Method
from lic_jax.methods.coded import CodedConfig
from lic_jax.methods.fields import Settings, T, Value, Values
from lic_jax.methods.recipe import Recipe
from lic_jax.nn import initializers

SIZES = ("tiny", "small", "paper")
DISTORTIONS = typing.get_args(losses.Distortion)
_LMBDA_DIVIDE = 1.0  # Published λ values lie far below this for MSE, and above it for MS-SSIM.
_MS_SSIM_CROP = 192


@dataclasses.dataclass(frozen=True)
class Experiment:
    """All that decides a run's weights, but for its data and its length."""

    method: str  # Its name, as files record it.
    size: str
    lmbda: float | None  # None for a fixed loss, and for a range of λ.
    config: Settings
    recipe: Recipe
    code: type[Method] | None = None  # The class of an outside method.

    def model(self) -> Method:
        """The Flax module, as it is trained."""
        dtype = jnp.bfloat16 if self.recipe.bfloat16 else jnp.float32
        return build(self.code or methods.get(self.method), self.config, dtype, self.recipe.remat)

    def replace(self, **settings: Value) -> Experiment:
        """With these fields of its config or recipe changed."""
        in_recipe = {name: settings.pop(name) for name in Recipe.names() if name in settings}
        return dataclasses.replace(
            self,
            config=self.config.from_dict(self.config.to_dict() | settings),
            recipe=dataclasses.replace(self.recipe, **in_recipe),
        )

    def settings(self) -> Values:
        """The fields of its config and recipe."""
        return self.config.to_dict() | self.recipe.to_dict()

    def to_dict(self) -> dict[str, Any]:
        """As run.json holds it."""
        return {k: v for k, v in dataclasses.asdict(self).items() if k != "code"}

    @classmethod
    def from_dict(cls, values: Mapping[str, Any], named: methods.Named | None = None) -> Experiment:
        """The inverse of `to_dict`. An outside method needs `named`, as the user gave it."""
        code = methods.for_stored(values["method"], named)
        config, recipe = stored_config(code, values["config"]), _whole(Recipe, values["recipe"])
        return _experiment(code, values["size"], values["lmbda"], config, recipe)


def build(
    code: type[Method], config: Settings, dtype: DTypeLike = jnp.float32, remat: bool = False
) -> Method:
    """The Flax module of a method with this config."""
    return shortcuts.wrap(code, config)(config, dtype, remat)


def _whole(kind: type[T], values: Values) -> T:
    settings = kind.from_dict(values)
    for name in kind.names():
        if name not in values:
            raise LicError(f"it lacks the setting {name}")
    return settings


def stored_config(code: type[Method], values: Values) -> Settings:
    """A config from a file. Only a user's own class, with no migrations, may have grown since."""
    return _whole(code.Config, values) if methods.is_ours(code) else code.Config.from_dict(values)


def _experiment(
    code: type[Method], size: str, lmbda: float | None, config: Settings, recipe: Recipe
) -> Experiment:
    outside = None if methods.is_ours(code) else code
    return Experiment(methods.name_of(code), size, lmbda, config, recipe, outside)


def configure(
    method: methods.Named, size: str = "small", lmbda: float | None = None, **settings: Value
) -> Experiment:
    """A method's preset, with any field of its config or recipe replaced by `settings`."""
    cls = methods.get(method)
    method = methods.name_of(cls)
    if size not in SIZES:
        raise unknown("size", size, SIZES)
    if cls.fixed_loss and (lmbda is not None or "distortion" in settings):
        raise LicError(f"{method} takes no --lmbda and no --distortion: {cls.fixed_loss}")
    distortion = settings.get("distortion", "mse")
    if distortion not in DISTORTIONS:
        raise unknown("distortion", distortion, DISTORTIONS)
    if ends := _lmbda_range(cls, lmbda, settings):
        for end in ends:
            _check_lmbda(end, distortion)
    elif not cls.fixed_loss:
        lmbda = cls.usual_lmbda(distortion) if lmbda is None else lmbda
        _check_lmbda(lmbda, distortion)

    values = dict(cls.preset(size, distortion, lmbda or max(ends, default=0.0)))
    if distortion == "ms_ssim":
        values["crop_size"] = max(values.get("crop_size", Recipe.crop_size), _MS_SSIM_CROP)
    values.update(settings)
    known = cls.Config.names() + Recipe.names()
    for name in values:
        if name not in known:
            raise unknown(f"{method} setting", name, known)
    config = cls.Config(**{k: v for k, v in values.items() if k in cls.Config.names()})
    recipe = Recipe(**{k: v for k, v in values.items() if k in Recipe.names()})

    crop = recipe.crop_size
    if crop < ssim.MIN_SIDE and (distortion == "ms_ssim" or cls.needs_ms_ssim):
        raise LicError(f"a crop size of {crop} is too small for MS-SSIM: sides must exceed 160")
    if crop % cls.multiple:
        raise LicError(
            f"the crop size of {method} must be a multiple of {cls.multiple}, got {crop}"
        )
    if recipe.phase2_start and not cls(config).frozen(1):
        raise LicError(f"{method} has no second phase, so phase2_start must be 0")
    return _experiment(cls, size, lmbda, config, recipe)


def _lmbda_range(cls: type[Method], lmbda: float | None, settings: Values) -> tuple[float, ...]:
    ends = CodedConfig(lmbda_range=settings.get("lmbda_range", ())).lmbda_range
    if ends and cls.fixed_loss:
        raise LicError(f"{methods.name_of(cls)} takes no --lmbda_range: {cls.fixed_loss}")
    if ends and lmbda is not None:
        raise LicError("--lmbda_range makes one model for all rates: give no --lmbda or --lmbdas")
    return ends


def _check_lmbda(lmbda: float, distortion: str) -> None:
    if not (math.isfinite(lmbda) and lmbda > 0):
        raise LicError(f"lmbda must be a positive number, got {lmbda}")
    if (lmbda >= _LMBDA_DIVIDE) != (distortion == "ms_ssim"):
        log.warning(
            f"lmbda {lmbda:g} looks meant for the other distortion, not {distortion}: "
            "usual values are 2 to 200 for ms_ssim, and else 0.001 to 0.2"
        )


def _init(model: Method, seed: int | jax.Array) -> Params:
    x = jnp.zeros((1, *model.padded((64, 64)), 3))
    variables = model.clone(remat=False).init(jax.random.key(seed), x)
    for name in variables.keys() - {"params", "intermediates", LOGGED}:
        raise LicError(
            f"{type(model).__name__} has state in {name!r}, but a codec keeps only parameters: "
            "use a layer without state, such as LayerNorm"
        )
    return dict(variables["params"])


@functools.lru_cache(maxsize=16)
def param_shapes(model: Method) -> Params:
    """The parameters' shapes, with nothing allocated."""
    return jax.eval_shape(functools.partial(_init, model), 0)


def init_params(model: Method, seed: int) -> Params:
    """Like `model.init`, as NumPy arrays. Our own layers draw theirs without compiling anything."""
    drawn: dict[tuple[str, ...], Any] = {}

    def keep() -> None:
        for path, leaf in flatten_dict(_init(model, 0)).items():
            drawn[path] = leaf if isinstance(leaf, np.ndarray) else None

    def the_rest(seed: jax.Array) -> dict[tuple[str, ...], jax.Array]:
        return {k: v for k, v in flatten_dict(_init(model, seed)).items() if drawn[k] is None}

    with initializers.on_host(seed):
        jax.eval_shape(keep)
    if any(leaf is None for leaf in drawn.values()):  # From Flax's initialisers.
        drawn |= jax.tree.map(np.array, jax.jit(the_rest)(seed))
    return unflatten_dict(drawn)
