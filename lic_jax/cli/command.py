"""What a command is, and parsing its own absl flags."""

from __future__ import annotations

import dataclasses
import textwrap
from collections.abc import Callable, Sequence

from absl import flags

from lic_jax.cli import flagfiles
from lic_jax.errors import LicError, reason, unknown

Flags = flags.FlagValues  # A command's parsed flags: `flags.quality` is the value of --quality.


@dataclasses.dataclass(frozen=True)
class Flag:
    """The definition of a flag, which several commands may share."""

    name: str
    define: Callable[..., object]  # One of absl's DEFINE_ functions.
    default: str | int | None
    help: str
    options: dict[str, object] = dataclasses.field(default_factory=dict)
    required: bool = False

    def describe(self) -> str:
        """Its lines of `--help`."""
        words = self.help
        if self.required:
            words += " (required)"
        elif self.default:
            words += f" (default: {self.default})"
        name = f"  --{self.name}".ljust(25)
        return textwrap.fill(words, 100, initial_indent=name, subsequent_indent=" " * 25)


def text(name: str, help: str, default: str | None = None, required: bool = False) -> Flag:
    """A flag that takes a string."""
    return Flag(name, flags.DEFINE_string, default, help, required=required)


def items(name: str, help: str, required: bool = False) -> Flag:
    """A flag that takes strings with commas between."""
    return Flag(name, flags.DEFINE_list, None, help, required=required)


def integer(name: str, help: str, default: int | None = None, low: int = 1) -> Flag:
    """A flag that takes an integer of at least `low`."""
    return Flag(name, flags.DEFINE_integer, default, help, {"lower_bound": low})


def number(name: str, help: str) -> Flag:
    """A flag that takes a float."""
    return Flag(name, flags.DEFINE_float, None, help)


def switch(name: str, help: str) -> Flag:
    """A flag that is off unless it is given."""
    return Flag(name, flags.DEFINE_bool, False, help)


def choice(name: str, values: Sequence[str], help: str, default: str | None = None) -> Flag:
    """A flag that takes one of `values`."""
    options: dict[str, object] = {"enum_values": list(values)}
    return Flag(name, flags.DEFINE_enum, default, f"{help} One of {', '.join(values)}.", options)


def numbers(name: str, values: Sequence[str]) -> list[float]:
    """The items of the flag `name` as floats."""
    try:
        return [float(value) for value in values]
    except ValueError:
        raise LicError(
            f"--{name} must be numbers with commas between, got {','.join(values)}"
        ) from None


def settings(pairs: Sequence[str] | None) -> dict[str, str]:
    """The values of `--set`, by their keys."""
    for pair in pairs or ():
        if "=" not in pair or pair.split("=")[0] in ("method", "size", "lmbda"):
            raise LicError(
                f"--set takes KEY=VALUE for a field of the config or recipe, got {pair!r}"
            )
    return dict(pair.split("=", 1) for pair in pairs or ())


SET = Flag("set", flags.DEFINE_multi_string, None, "KEY=VALUE: overrides a setting. Repeatable.")


@dataclasses.dataclass(frozen=True)
class Command:
    """A subcommand of `lic-jax`. Calling it with its arguments parses them and runs it."""

    name: str
    summary: str
    run: Callable[..., None]  # Called with the `Flags`, then the positional arguments.
    flags: Sequence[Flag]
    arguments: str = ""  # As in the usage line: "IN OUT", "[FILE]" or "FILE...".

    def help(self) -> str:
        """The text of `--help`."""
        usage = " ".join(filter(None, ["usage: lic-jax", self.name, self.arguments, "[flags]"]))
        flagfile = text("flagfile", "Reads flags from a file, one on each line.")
        described = [flag.describe() for flag in (*self.flags, flagfile)]
        return "\n".join([usage, "", self.summary, "", *described])

    def defaults(self) -> Flags:
        """Its flags, with nothing parsed yet."""
        values = Flags()
        for flag in self.flags:
            flag.define(
                name=flag.name,
                default=flag.default,
                help=flag.help,
                flag_values=values,
                module_name=__name__,
                **flag.options,
            )
        return values

    def parse(self, argv: Sequence[str]) -> tuple[Flags, list[str]]:
        """The flags and the positional arguments. `__call__` checks that none is missing."""
        values = self.defaults()
        try:
            return values, values([self.name, *flagfiles.expand(argv, values)])[1:]
        except flags.UnrecognizedFlagError as error:
            known = (f"--{flag.name}" for flag in self.flags)
            raise unknown("flag", f"--{error.flagname}", known) from None
        except (flags.Error, ValueError) as error:
            raise LicError(reason(error)) from None

    def __call__(self, argv: Sequence[str]) -> None:
        values, arguments = self.parse(argv)
        for flag in self.flags:
            if flag.required and not values[flag.name].value:
                raise LicError(f"{self.name} needs --{flag.name}")
        names = self.arguments.split()
        too_few = len(arguments) < sum(not name.startswith("[") for name in names)
        too_many = len(arguments) > len(names) and "..." not in self.arguments
        if too_few or too_many:
            takes = self.arguments or "only flags"
            raise LicError(f"{self.name} takes {takes}, got {len(arguments)} argument(s)")
        self.run(values, *arguments)
