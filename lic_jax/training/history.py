"""What a run's launches have been given, which run.json holds beside the experiment."""

from __future__ import annotations

import dataclasses
from typing import Any

from lic_jax.errors import LicError


def _summary(sources: list[dict[str, Any]]) -> str:
    return ", ".join(f"{source['name']} ({source['images']} images)" for source in sources)


def _digests(sources: list[dict[str, Any]]) -> list[str]:
    return [source["digest"] for source in sources]


@dataclasses.dataclass
class History:
    """The defaults describe a run from before these were recorded."""

    crops_per_image: int = 1
    keep_checkpoints: int = 2  # The one before the newest is the fallback if that is damaged.
    data: list[dict[str, Any]] = dataclasses.field(default_factory=list)  # {from_step, sources}
    held_out: str | None = None  # The digest of the validation's crops.
    held_out_from_step: int = 0  # Losses up to here are of other crops, and do not compare.
    init_from: str | None = None
    init_path: str | None = None  # Where that was, wherever the command ran.
    # The settings that the first launch named. The others are of the preset of that day.
    flags: list[str] = dataclasses.field(default_factory=list)

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> History:
        names = [field.name for field in dataclasses.fields(cls)]
        history = cls(**{name: record[name] for name in names if name in record})
        counts = history.crops_per_image, history.keep_checkpoints, history.held_out_from_step + 1
        if not all(isinstance(count, int) and count > 0 for count in counts):
            raise ValueError("a count is not a positive integer")
        for entry in history.data:
            _summary(entry["sources"]), _digests(entry["sources"]), int(entry["from_step"])
        history.flags = [str(name) for name in history.flags]
        return history

    def check_data(self, sources: list[dict[str, Any]]) -> None:
        """Refuses data that is not what the last launch had."""
        before = self.data[-1]["sources"] if self.data else sources
        if _digests(before) != _digests(sources):
            raise LicError(
                f"would resume on other data: it had {_summary(before)}, and now has "
                f"{_summary(sources)}, with other names or sizes of files. "
                "--accept_new_data allows that"
            )

    @property
    def is_complete(self) -> bool:
        """Whether it has been kept since the first launch, and so knows `init_from`."""
        return bool(self.init_from or (self.data and self.data[0]["from_step"] == 0))

    def note(self, step: int, sources: list[dict[str, Any]], held_out: str | None) -> list[str]:
        """Adds a launch from `step`. Returns warnings of what it changes."""
        warnings = []
        before = self.data[-1]["sources"] if self.data else []
        if _digests(before) != _digests(sources):
            self.data.append({"from_step": step, "sources": sources})
            if before:
                warnings.append(f"resumes on other data: {_summary(sources)}")
        if held_out and held_out != self.held_out:
            if self.held_out:
                warnings.append("resumes with other held-out images: its best step starts afresh")
            self.held_out, self.held_out_from_step = held_out, step
        return warnings
