"""The command that lists the shipped models."""

from __future__ import annotations

import json
from typing import Any

from lic_jax.cli import command as c
from lic_jax.codec import shipped


def _facts(name: str, card: shipped.Card) -> dict[str, Any]:
    path = shipped.path_of(name)
    return {
        "name": name,
        "default": path == shipped.locate(None),
        "bytes": path.stat().st_size,
        **card._asdict(),
        "bd_range": shipped.BD_RANGE,
    }


def _models(flags: Any) -> None:
    models = [_facts(name, card) for name, card in shipped.CARDS.items()]
    if flags.json:
        print(json.dumps(models, indent=1))
        return
    print(f"{'Name':<22}{'Method':<13}{'MB':>4}  {'Bits per pixel':<16}{'PSNR in dB':<14}BD-rate")
    for model in models:
        name = model["name"] + (" (default)" if model["default"] else "")
        rates, scores = "{:.2f} to {:.2f}".format(*model["bpp"]), "{} to {}".format(*model["psnr"])
        size = f"{model['bytes'] / 1e6:4.1f}"
        print(
            f"{name:<22}{model['method']:<13}{size}  {rates:<16}{scores:<14}{model['bd_rate']:+}%"
        )
    low, high = shipped.BD_RANGE
    print(
        f"\nFrom files of Kodak. BD-rates are against the published JPEG, from {low} to {high} dB."
    )


COMMAND = c.Command(
    "models",
    "Lists the models that come with the package, for --model and --init_from.",
    _models,
    (c.switch("json", "Prints a JSON list."),),
)
