"""Frozen dataclasses as settings: checked against their annotations, and read from text or JSON."""

from __future__ import annotations

import dataclasses
import functools
import typing
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal, TypeVar

from lic_jax.errors import LicError, unknown

Value = Any  # Of a setting: a number, a bool, a string or a list of those, or its text.
Values = dict[str, Value]
Annotation = Any  # What `typing.get_type_hints` finds.

T = TypeVar("T", bound="Settings")
_BOOLEANS = {"true": True, "1": True, "yes": True, "false": False, "0": False, "no": False}
_MAX_ITEMS = 16


@dataclasses.dataclass(frozen=True)
class Between:
    """Inclusive limits, which also keep a foreign model file from asking for absurd sizes."""

    low: float
    high: float


Width = Annotated[int, Between(2, 1024)]
Count = Annotated[int, Between(1, 2**31 - 1)]
Step = Annotated[int, Between(0, 2**31 - 1)]
Weight = Annotated[float, Between(0, 1e6)]
Fraction = Annotated[float, Between(0, 1)]


def _convert(value: Value, kind: Annotation) -> Value:
    """Returns value as `kind`, or raises a ValueError that says what was expected."""
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin is Annotated:
        number, limits = _convert(value, arguments[0]), arguments[1]
        if not limits.low <= number <= limits.high:
            raise ValueError(f"a number from {limits.low:.10g} to {limits.high:.10g}")
        return number
    if origin is Literal:
        for choice in arguments:
            if str(choice) == str(value):
                return choice
        raise ValueError(f"one of {', '.join(map(str, arguments))}")
    if origin is tuple and len(set(arguments) - {...}) == 1:
        if isinstance(value, str):
            value = [item.strip() for item in value.strip("()[]").split(",") if item.strip()]
        if not isinstance(value, list | tuple) or len(value) > _MAX_ITEMS:
            raise ValueError(f"a list of at most {_MAX_ITEMS} items")
        return tuple(_convert(item, arguments[0]) for item in value)
    if kind not in (bool, int, float, str):
        raise ValueError(
            "of the type int, float, bool, str, Literal or tuple[..., ...] in its class"
        )
    try:
        return _BOOLEANS[str(value).lower()] if kind is bool else kind(str(value))
    except (KeyError, ValueError):
        raise ValueError({bool: "true or false", int: "an integer"}.get(kind, "a number")) from None


@dataclasses.dataclass(frozen=True)
class Settings:
    """The base of configs and of the recipe. A new field needs an entry in `migrations.py`."""

    # Fields that training never reads, so that `export --set` may change them.
    coding_only: ClassVar[tuple[str, ...]] = ()
    # Fields that only the loss and the training quantizer read. The rest is the architecture.
    training_only: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        for name, kind in self._kinds().items():
            value = getattr(self, name)
            try:
                object.__setattr__(self, name, _convert(value, kind))
            except ValueError as expected:
                raise LicError(f"{name} must be {expected}, got {str(value)[:40]!r}") from None
        self.check()

    @classmethod
    @functools.cache
    def _kinds(cls) -> dict[str, Annotation]:
        hints = typing.get_type_hints(cls, include_extras=True)
        return {field.name: hints[field.name] for field in dataclasses.fields(cls)}

    def check(self) -> None:
        """Refuses combinations of values that cannot work."""

    @classmethod
    def names(cls) -> list[str]:
        """The fields, in their order."""
        return list(cls._kinds())

    @classmethod
    def from_dict(cls: type[T], values: Mapping[str, Value]) -> T:
        """Takes values as JSON or flags give them. Fields that are left out get their defaults."""
        for name in values:
            if name not in cls.names():
                raise unknown("setting", name, cls.names())
        return cls(**values)

    def to_dict(self) -> Values:
        """Every field, as workdirs and models store them."""
        return dataclasses.asdict(self)
