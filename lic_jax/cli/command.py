"""What a command is, and parsing its own absl flags."""

from __future__ import annotations

import dataclasses
import textwrap
from collections.abc import Callable, Sequence
from typing import Any

from absl import flags

from lic_jax.cli import flagfiles
from lic_jax.errors import LicError, reason, unknown


@dataclasses.dataclass(frozen=True)
class Flag:
    name: str
    define: Callable[..., Any]  # One of absl's DEFINE_ functions.
    default: Any
    help: str
    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    required: bool = False


def text(name: str, help: str, default: str | None = None, required: bool = False) -> Flag:
    return Flag(name, flags.DEFINE_string, default, help, required=required)


def items(name: str, help: str, required: bool = False) -> Flag:
    return Flag(name, flags.DEFINE_list, None, help, required=required)


def integer(name: str, help: str, default: int | None = None, low: int = 1) -> Flag:
    return Flag(name, flags.DEFINE_integer, default, help, {"lower_bound": low})


def number(name: str, help: str) -> Flag:
    return Flag(name, flags.DEFINE_float, None, help)


def switch(name: str, help: str) -> Flag:
    return Flag(name, flags.DEFINE_bool, False, help)


def choice(name: str, values: Sequence[str], help: str, default: str | None = None) -> Flag:
    options = {"enum_values": list(values)}
    return Flag(name, flags.DEFINE_enum, default, f"{help} One of {', '.join(values)}.", options)


def numbers(name: str, values: Sequence[str]) -> list[float]:
    try:
        return [float(value) for value in values]
    except ValueError:
        raise LicError(
            f"--{name} must be numbers with commas between, got {','.join(values)}"
        ) from None


def settings(pairs: Sequence[str] | None) -> dict[str, str]:
    for pair in pairs or ():
        if "=" not in pair or pair.split("=")[0] in ("method", "size", "lmbda"):
            raise LicError(
                f"--set takes KEY=VALUE for a field of the config or recipe, got {pair!r}"
            )
    return dict(pair.split("=", 1) for pair in pairs or ())


SET = Flag("set", flags.DEFINE_multi_string, None, "KEY=VALUE: overrides a setting. Repeatable.")


@dataclasses.dataclass(frozen=True)
class Command:
    name: str
    summary: str
    run: Callable[..., None]  # Called with the flags' values, then the positional arguments.
    flags: Sequence[Flag]
    arguments: str = ""  # As in the usage line: "IN OUT", "[FILE]" or "FILE...".

    def help(self) -> str:
        usage = " ".join(filter(None, ["usage: lic-jax", self.name, self.arguments, "[flags]"]))
        lines = [usage, "", self.summary, ""]
        for flag in [*self.flags, text("flagfile", "Reads flags from a file, one on each line.")]:
            note = (
                " (required)"
                if flag.required
                else f" (default: {flag.default})"
                if flag.default
                else ""
            )
            lines.append(
                textwrap.fill(
                    flag.help + note,
                    100,
                    initial_indent=f"  --{flag.name}".ljust(25),
                    subsequent_indent=" " * 25,
                )
            )
        return "\n".join(lines)

    def __call__(self, argv: Sequence[str]) -> None:
        values = flags.FlagValues()
        for flag in self.flags:
            flag.define(
                name=flag.name,
                default=flag.default,
                help=flag.help,
                flag_values=values,
                module_name=__name__,
                **flag.options,
            )
        try:
            arguments = values([self.name, *flagfiles.expand(argv, values)])[1:]
        except flags.UnrecognizedFlagError as error:
            raise unknown(
                "flag", f"--{error.flagname}", (f"--{f.name}" for f in self.flags)
            ) from None
        except (flags.Error, ValueError) as error:
            raise LicError(reason(error)) from None
        for flag in self.flags:
            if flag.required and not values[flag.name].value:
                raise LicError(f"{self.name} needs --{flag.name}")
        names = self.arguments.split()
        least = sum(not name.startswith("[") for name in names)
        if len(arguments) < least or (len(arguments) > len(names) and "..." not in self.arguments):
            takes = self.arguments or "only flags"
            raise LicError(f"{self.name} takes {takes}, got {len(arguments)} argument(s)")
        self.run(values, *arguments)
