"""The command that lists the shipped models."""

from __future__ import annotations

import json

from lic_jax.cli import command as c
from lic_jax.codec import shipped

_ROW = "{:<22}{:<13}{:>4}  {:<16}{:<14}{}"


def _as_json(name: str, card: shipped.Card) -> dict[str, object]:
    return {
        "name": name,
        "default": name == shipped.DEFAULT,
        "bytes": shipped.path_of(name).stat().st_size,
        **card._asdict(),
        "bd_range": shipped.BD_RANGE,
    }


def _as_row(name: str, card: shipped.Card) -> str:
    return _ROW.format(
        f"{name} (default)" if name == shipped.DEFAULT else name,
        card.method,
        f"{shipped.path_of(name).stat().st_size / 1e6:.1f}",
        "{:.2f} to {:.2f}".format(*card.bpp),
        "{} to {}".format(*card.psnr),
        f"{card.bd_rate:+}%",
    )


def _models(flags: c.Flags) -> None:
    if flags.json:
        print(json.dumps([_as_json(name, card) for name, card in shipped.CARDS.items()], indent=1))
        return
    print(_ROW.format("Name", "Method", "MB", "Bits per pixel", "PSNR in dB", "BD-rate"))
    for name, card in shipped.CARDS.items():
        print(_as_row(name, card))
    low, high = shipped.BD_RANGE
    print(
        "\nFrom files of Kodak, with --tune=psnr. "
        f"BD-rates are against the published JPEG, from {low} to {high} dB."
    )


COMMAND = c.Command(
    "models",
    "Lists the models that come with the package, for --model and --init_from.",
    _models,
    (c.switch("json", "Prints a JSON list."),),
)
