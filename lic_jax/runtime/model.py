"""An exported model: a file's contents, joined with its method's code."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

from lic_jax import methods
from lic_jax.bitstream.container import FINGERPRINT_BYTES
from lic_jax.bitstream.model_format import ModelFile
from lic_jax.errors import LicError
from lic_jax.methods import outside

if TYPE_CHECKING:
    from lic_jax.methods.base import Method


@dataclasses.dataclass(frozen=True)
class ExportedModel(ModelFile):
    """Only `module` imports JAX, so a coder that needs just the weights can do without it."""

    named: methods.Named | None = None  # The method's code, if the user gave it.

    @functools.cached_property
    def module(self) -> Method:
        """The Flax module that the weights belong to."""
        from lic_jax.methods import experiment

        try:
            code = methods.for_stored(self.method, self.named)
            return experiment.build(code, experiment.stored_config(code, self.config))
        except LicError as error:
            raise LicError(f"cannot use the model {self.name}: {error}") from None

    @property
    def fingerprint(self) -> bytes:
        """How a .lic file names this model."""
        return self.digest[:FINGERPRINT_BYTES]

    @property
    def number(self) -> int:
        """How a .lic file names its method."""
        portable = self.method in methods.NAMES or self.module.portable
        return methods.number(self.method, portable)

    def __reduce__(self) -> tuple[Callable[..., ExportedModel], tuple[object, ...]]:
        """Another process cannot import a class from FILE.py, but it can run that file again."""
        contents = [getattr(self, field.name) for field in dataclasses.fields(ModelFile)]
        if self.method in methods.NAMES:
            return ExportedModel, tuple(contents)
        code = methods.for_stored(self.method, self.named)
        return ExportedModel, (*contents, outside.importable(code))
