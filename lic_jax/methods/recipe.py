"""How a method is trained."""

from __future__ import annotations

import dataclasses
from typing import Annotated, Literal

from lic_jax.errors import LicError
from lic_jax.methods.fields import Between, Count, Fraction, Settings, Step, Values, Weight


@dataclasses.dataclass(frozen=True)
class Recipe(Settings):
    """Step boundaries count in a run of `schedule_steps`; any other length scales them alike."""

    schedule_steps: Count = 1_500_000
    batch_size: Annotated[int, Between(1, 65536)] = 8
    crop_size: Annotated[int, Between(8, 4096)] = 256
    seed: Step = 0
    start: Literal["random", "dct"] = "random"  # The first weights, unless it starts from others.

    optimizer: Literal["adam", "soap"] = "adam"
    learning_rate: Fraction = 1e-4
    prior_rate: Weight = 1.0  # A factor on the rate of the factorized prior, which starts far off.
    warmup_steps: Step = 0
    # From `decay_start`: halve now and every `lr_halve_every`, fall to zero, or drop to a tenth.
    decay: Literal["halve", "linear", "drop"] = "halve"
    decay_start: Step = 850_000
    lr_halve_every: Count = 100_000
    clip_norm: Weight = 1.0  # 0 turns clipping off.

    phase2_start: Step = 0  # 0 means one phase.
    phase2_learning_rate: Fraction = 5e-5
    phase2_halve_every: Count = 100_000

    max_images: Step = 0  # Above 0, a larger set is thinned evenly to so many.
    resize: Annotated[int, Between(0, 16384)] = 0  # Above 0, images first become squares this wide.
    flip: bool = False
    rotate: bool = False  # By quarter turns, which need no resampling.
    min_scale: Annotated[float, Between(0.05, 1)] = 1.0  # Below 1, images are randomly shrunk.
    max_scale: Annotated[float, Between(1, 8)] = 1.0  # Above 1, they are randomly enlarged too.
    color_jitter: Fraction = 0.0  # The share of crops whose colours are changed.
    synthetic: Fraction = 0.0  # The share of crops that are drawn text and line art instead.

    bfloat16: bool = False
    accumulate: Count = 1  # Micro-batches per step; the batch size stays the total.
    remat: bool = False
    ema: Annotated[float, Between(0, 0.999999)] = 0.0  # Decay of the weights' average; 0 is off.
    max_bad_steps: Count = 10  # Non-finite steps in a row that stop a run.

    def preparation(self) -> Values:
        """The settings that decide how an image is cut into patches, as `prepare` records them."""
        names = ["crop_size", "min_scale", "max_scale", "seed"]
        names += [name for name in ("max_images", "resize") if getattr(self, name)]
        return {name: getattr(self, name) for name in names}

    def check(self) -> None:
        if self.phase2_start >= self.schedule_steps:
            raise LicError("phase2_start must come before schedule_steps")


# Recipes that the methods share for their sizes other than `paper`.
TINY: Values = {
    "schedule_steps": 100,
    "batch_size": 8,
    "crop_size": 64,
    "learning_rate": 2e-3,
    "decay": "linear",
    "decay_start": 80,
}
SMALL: Values = {
    "schedule_steps": 2000,
    "batch_size": 4,
    "crop_size": 128,
    "optimizer": "soap",
    "learning_rate": 2e-3,
    "prior_rate": 10,
    "warmup_steps": 40,
    "decay": "linear",
    "decay_start": 1000,
    "flip": True,
    "rotate": True,
}
# With the aids that let a narrow entropy-coded model learn in minutes.
SMALL_AIDED: Values = SMALL | {"shortcuts": True, "quantizer": "mixed"}
# `SMALL` without SOAP, at a rate that suits layers of any kind.
PLAIN: Values = SMALL | {"optimizer": "adam", "learning_rate": 1e-3}
