"""From what a command names to the experiment that it trains.

A new run has its preset, the architecture of the weights that it starts from, and its flags. A
resumed run has what it stored, whatever the preset has become since.
"""

from __future__ import annotations

import dataclasses

from lic_jax import methods
from lic_jax.errors import LicError, log
from lic_jax.files import JsonObject
from lic_jax.methods.base import Method
from lic_jax.methods.experiment import Experiment, configure
from lic_jax.methods.fields import Values
from lic_jax.training import hosts, origin
from lic_jax.training.record import History
from lic_jax.training.workdir import Workdir

_DEFAULT_SIZE = "small"
_FINE_TUNING_RATE = 4e-4  # At most. A rate that suits new weights undoes trained ones.


@dataclasses.dataclass(frozen=True)
class RunRequest:
    """What the user has named of one run. With several hosts, all call its methods together."""

    method: methods.Named | None = None  # By default, that of `init_from`.
    size: str | None = None
    lmbda: float | None = None
    settings: Values = dataclasses.field(default_factory=dict)
    init_from: str | None = None

    def _size_and_lmbda(self) -> Values:
        both = {"size": self.size, "lmbda": self.lmbda}
        return {name: value for name, value in both.items() if value is not None}

    def names(self) -> list[str]:
        """The settings that it gives a value."""
        return sorted({*self._size_and_lmbda(), *self.settings})

    def experiment(self, workdir: Workdir) -> Experiment:
        """What this request trains in a workdir."""

        def read_if_begun() -> JsonObject | None:
            workdir.check_ours()
            if not workdir.newest_step():
                return None
            self._check_init_from(workdir, workdir.history())
            return workdir.read_json()

        record = hosts.from_primary(read_if_begun)
        return self.new() if record is None else self._resumed(workdir, record)

    def new(self) -> Experiment:
        """The experiment of a new run."""
        if self.init_from:
            experiment = self._from_weights(self.init_from, self.lmbda)
            if self.lmbda is None and experiment.lmbda is not None:
                # Which run of a sweep is meant was not known before the method was.
                return self._from_weights(self.init_from, experiment.lmbda)
            return experiment
        if self.method is None:
            raise LicError("a run needs --method or --init_from")
        return configure(self.method, self.size or _DEFAULT_SIZE, self.lmbda, **self.settings)

    def _from_weights(self, init_from: str, lmbda: float | None) -> Experiment:
        name, config = hosts.from_primary(lambda: origin.describe(init_from, lmbda))
        named = methods.get(self.method) if self.method else None
        try:
            code = named or methods.for_stored(name)
            settings = _architecture(code, name, config)
            distortion = self.settings.get("distortion", "mse")
            settings |= origin.rate_settings(code, config, self.lmbda, distortion)
            settings |= self.settings
        except LicError as error:
            raise LicError(f"cannot use --init_from={init_from}: {error}") from None
        experiment = configure(code, self.size or _DEFAULT_SIZE, self.lmbda, **settings)
        if "learning_rate" in settings or experiment.recipe.learning_rate <= _FINE_TUNING_RATE:
            return experiment
        return experiment.replace(learning_rate=_FINE_TUNING_RATE)

    def _check_init_from(self, workdir: Workdir, history: History) -> None:
        """Refuses other first weights than the run had. Its own may be gone by now."""
        if not self.init_from or self.init_from == history.init_from:
            return
        if not history.is_complete:
            origin.find(self.init_from, None)
            log.info(f"{workdir.path} has no record of its --init_from, and keeps its own weights")
            return
        before = history.init_from and (history.init_path or origin.place(history.init_from))
        if origin.place(self.init_from) != before:
            start = f"from {history.init_from}" if history.init_from else "with new weights"
            raise LicError(
                f"{workdir.path} was started {start}, not from --init_from={self.init_from}: "
                "leave that flag out to resume, or use a new workdir"
            )

    def _resumed(self, workdir: Workdir, record: JsonObject) -> Experiment:
        """The stored experiment, unless this request contradicts it."""
        stored = workdir.parse(record).experiment
        asked = _values(stored.replace(**self.settings))
        asked |= self._size_and_lmbda()
        # To leave out a flag of the first launch is to ask for the preset's value.
        if dropped := set(History.from_json(record).flags) - set(self.names()):
            new = _values(self.new())
            asked |= {name: new[name] for name in dropped & new.keys()}
        for name, value in _values(stored).items():
            if asked[name] != value:
                raise LicError(
                    f"{workdir.path} was started with {name}={value}, not {name}={asked[name]}: "
                    "repeat its settings, or use a new workdir with --init_from"
                )
        return stored


def _values(experiment: Experiment) -> Values:
    return {"size": experiment.size, "lmbda": experiment.lmbda, **experiment.settings()}


def _architecture(code: type[Method], name: str, stored: Values) -> Values:
    """The fields that `code` takes from weights of the method `name`, which may be a relative."""
    source = code if methods.name_of(code) == name else None
    if name in methods.NAMES and not issubclass(code, source := methods.get(name)):
        return {}  # The parameters will show whether they fit.
    if source:  # A field that a user has added since has its default, and not its preset.
        stored = source.Config.from_dict(stored).to_dict()
    no_architecture = *code.Config.training_only, *code.Config.coding_only
    kept = [key for key in code.Config.names() if key in stored and key not in no_architecture]
    return {key: stored[key] for key in kept}
