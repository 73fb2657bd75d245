"""Puts other modules in place of some of a network's, without touching its code."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Mapping

import flax.linen as nn
from flax.linen.module import InterceptorContext

from lic_jax.errors import unknown

NAME = "replacement"  # A new module's weights are at PATH/replacement.


@contextlib.contextmanager
def replaced(network: str, replacements: Mapping[str, nn.Module]) -> Iterator[None]:
    """In here, a call of the module at a path such as "decoder/Up_1" runs its replacement.

    The code in here must come upon every path whose first part is `network`.
    """
    called: list[str] = []

    def intercept(
        original: Callable[..., object], args: tuple, kwargs: dict, context: InterceptorContext
    ) -> object:
        module = context.module
        if context.method_name != "__call__" or module.scope is None:
            return original(*args, **kwargs)
        called.append(path := "/".join(module.path))
        if path not in replacements:
            return original(*args, **kwargs)
        scope = module.scope.push(NAME, reuse=True)
        return replacements[path].copy(parent=scope, name=None)(*args, **kwargs)

    with nn.intercept_methods(intercept) if replacements else contextlib.nullcontext():
        yield
    for path in replacements:
        if path.split("/")[0] == network and path not in called:
            raise unknown("block", path, dict.fromkeys(called))
