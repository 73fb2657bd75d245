"""Turns the settings in older models and workdirs into today's.

Both formats are at version 2, which stores every setting. Version 1 left out those that were added
while it lasted. The rest of the package knows only today's settings.

A model's digest covers the text that the file holds, and .lic files name that digest. So it is
never computed from what comes out of here.
"""

from __future__ import annotations

from typing import Any

Values = dict[str, Any]  # Settings by name, as JSON gives them.

# Fields that mark a kind of config, and what version 1 meant by each that it could leave out.
# A user's subclass of one of our methods has its own name, so the name would not do as the mark.
_LEFT_OUT: list[tuple[set[str], Values]] = [
    ({"distortion", "quantizer"}, {"lmbda_range": [], "gains": False, "mse_share": 0.5}),
    ({"encoder_msrbs", "pqf_steps"}, {"masked_shortcut": False}),
    ({"group_blocks", "two_branches"}, {"slim": False}),
    ({"train_bits", "ladder_qp"}, {"depth_power": 0.0, "rate_weight": 0.0}),
    (
        {"hierarchical", "perceptual_weight", "importance"},
        {"masked_shortcut": False, "lapped": False},
    ),
    ({"soft_selection", "rounding_loss"}, {"hold_refined": 0.0}),
]
_LEFT_OUT_OF_RECIPE: Values = {"max_images": 0, "resize": 0, "start": "random"}
# Version 1 gave `pyramid` an autoencoder's fields too, which it never read.
_PYRAMID = ("trunk", "before", "after", "context", "head", "guide")
_LEFT_OUT_OF_PYRAMID: Values = {
    "deep_guide": False,
    "correlations": False,
    "spacing": [1.0, 1.0, 1.0],
    "states": 8,
    "skips": False,
    "look_share": 0.0,
}


def config(stored: Values, method: str, version: int) -> Values:
    """A method's config, from a model or a workdir of this version."""
    if version > 1:
        return stored
    if method == "pyramid":
        return {name: stored[name] for name in _PYRAMID if name in stored} | _LEFT_OUT_OF_PYRAMID
    for marks, meant in _LEFT_OUT:
        if marks <= stored.keys():
            stored = meant | stored
    return stored


def recipe(stored: Values, version: int) -> Values:
    """The recipe, from a workdir of this version."""
    return stored if version > 1 else _LEFT_OUT_OF_RECIPE | stored
