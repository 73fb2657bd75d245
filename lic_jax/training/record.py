"""What run.json holds: the run's experiment, and what its launches have been given."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

from lic_jax.data.sources import SourceSummary
from lic_jax.files import JsonObject
from lic_jax.methods.experiment import Experiment


class RunRecord(NamedTuple):
    """What the first launch has fixed for good."""

    experiment: Experiment
    planned_steps: int  # The length over which the recipe's schedule is stretched.


def list_sources(sources: list[SourceSummary]) -> str:
    """The sources' names and sizes, for a message."""
    return ", ".join(f"{source.name} ({source.images} images)" for source in sources)


def digests(sources: list[SourceSummary]) -> tuple[str, ...]:
    """What is equal for the same data, wherever it is stored."""
    return tuple(source.digest for source in sources)


@dataclasses.dataclass(frozen=True)
class DataPeriod:
    """The training data from one step on."""

    from_step: int
    sources: list[SourceSummary]

    @classmethod
    def from_json(cls, stored: JsonObject) -> DataPeriod:
        """Reads one entry of the list "data"."""
        sources = [SourceSummary(s["name"], s["images"], s["digest"]) for s in stored["sources"]]
        return cls(int(stored["from_step"]), sources)


@dataclasses.dataclass
class History:
    """What a run's launches have been given. A field that run.json lacks has its default."""

    crops_per_image: int = 1
    keep_checkpoints: int = 2  # The one before the newest is the fallback if that is damaged.
    data: list[DataPeriod] = dataclasses.field(default_factory=list)
    held_out: str | None = None  # The digest of the validation's crops.
    held_out_from_step: int = 0  # Losses up to here are of other crops, and do not compare.
    init_from: str | None = None
    init_path: str | None = None  # Where that was, wherever the command ran.
    # The settings that the first launch named. The others are of the preset of that day.
    flags: list[str] = dataclasses.field(default_factory=list)

    @classmethod
    def from_json(cls, stored: JsonObject) -> History:
        """Reads its part of run.json. Damage is a LookupError, TypeError or ValueError."""
        names = [field.name for field in dataclasses.fields(cls)]
        history = cls(**{name: stored[name] for name in names if name in stored})
        counts = history.crops_per_image, history.keep_checkpoints, history.held_out_from_step + 1
        if not all(isinstance(count, int) and count > 0 for count in counts):
            raise ValueError("a count is not a positive integer")
        history.data = [DataPeriod.from_json(period) for period in stored.get("data", ())]
        history.flags = [str(name) for name in history.flags]
        return history

    @property
    def sources(self) -> list[SourceSummary]:
        """The data of the last launch, or none if that is not recorded."""
        return self.data[-1].sources if self.data else []

    @property
    def is_complete(self) -> bool:
        """Whether it has been kept since the first launch, and so knows `init_from`."""
        return bool(self.init_from or (self.data and self.data[0].from_step == 0))

    def add_launch(
        self, step: int, sources: list[SourceSummary], held_out: str | None
    ) -> list[str]:
        """Adds a launch from `step`. Returns warnings of what it changes."""
        warnings = []
        if digests(self.sources) != digests(sources):
            if self.sources:
                warnings.append(f"resumes on other data: {list_sources(sources)}")
            self.data.append(DataPeriod(step, sources))
        if held_out and held_out != self.held_out:
            if self.held_out:
                warnings.append("resumes with other held-out images: its best step starts afresh")
            self.held_out, self.held_out_from_step = held_out, step
        return warnings
