"""What a schedule does, found by tracing it once. So it need not declare any of this."""

from __future__ import annotations

import dataclasses

import flax.linen as nn
import jax
import numpy as np

from lic_jax.entropy.distributions import Scaled
from lic_jax.entropy.networks import is_layers
from lic_jax.entropy.payload import Latents, each
from lic_jax.entropy.schedules import Cells
from lic_jax.errors import LicError
from lic_jax.nn import exact_modules
from lic_jax.nn.estimate import OWN_SCOPE, EntropyModel, FloatPass, NetworkCall

ENCODER_ONLY = "hyper_analysis"
_SCOPE = "lic_jax_schedule"
_MAX_STREAMS = 7


@dataclasses.dataclass(frozen=True)
class Survey:
    """What one trace of a schedule has shown."""

    scaled: list[type[Scaled]]  # The distributions that need rows of the bank, by name.
    calls: list[NetworkCall]
    passes: dict[str, Cells]  # The cells of each coding call, in order.
    # What must run in float (a network's name, or "the schedule"), and the operation that says why.
    inexact: dict[str, str]
    smooth: set[str]  # The networks that are exact only through the model's curves.


def modules(model: EntropyModel) -> dict[str, nn.Module]:
    """The networks that are Flax modules."""
    networks = model.schedule.networks().items()
    return {name: net.copy(parent=None, name=None) for name, net in networks if not is_layers(net)}


def survey(model: EntropyModel, y: Latents) -> Survey:
    """Traces the model's schedule, and refuses one that no file could hold. y needs only shapes."""
    runs: list[FloatPass] = []

    def code(bound: EntropyModel, y: Latents) -> Latents:
        runs.append(FloatPass(bound))
        with jax.named_scope(_SCOPE):
            return bound.schedule.code(runs[0], y)

    program, (y_hat, variables) = jax.make_jaxpr(
        lambda y: model.init_with_output(jax.random.key(0), y, method=code), return_shape=True
    )(y)
    (run,) = runs
    if each(np.shape, y_hat) != each(np.shape, y):
        raise LicError(f"the schedule gets {each(np.shape, y)} but returns {each(np.shape, y_hat)}")
    if len(run.bits) > _MAX_STREAMS:
        raise LicError(
            f"a file holds {_MAX_STREAMS} streams: share them, by names like y/0 and y/1"
        )
    if [call.name for call in run.calls].count(ENCODER_ONLY) > 1:
        raise LicError(f"the schedule runs {ENCODER_ONLY} twice: only side_information may, once")

    def is_the_schedules(equation: exact_modules.Equation) -> bool:
        scopes = str(equation.source_info.name_stack)
        return _SCOPE in scopes and OWN_SCOPE not in scopes

    own = list(filter(is_the_schedules, program.jaxpr.eqns))
    obstacles = {"the schedule": exact_modules.obstacle(own, in_network=False)}
    flax_modules, smooth = modules(model), set()
    for name, shape, _ in run.calls:
        if name in flax_modules and name != ENCODER_ONLY and not obstacles.get(name):
            params = variables.get("params", {}).get(name, {})
            x = jax.ShapeDtypeStruct(shape, np.float32)
            traced = exact_modules.trace(flax_modules[name], params, x)
            obstacles[name] = exact_modules.obstacle(traced.jaxpr.eqns)
            if exact_modules.is_smooth(traced.jaxpr.eqns):
                smooth.add(name)
    scaled = sorted(
        (kind for kind in run.distributions if issubclass(kind, Scaled)),
        key=lambda kind: kind.__name__,
    )
    inexact = {name: why for name, why in obstacles.items() if why}
    return Survey(scaled, run.calls, run.passes, inexact, smooth)
