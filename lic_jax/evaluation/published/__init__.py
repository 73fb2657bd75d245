"""Figures that others have published, with their sources: a file for each set of images."""

from __future__ import annotations

import functools
from pathlib import Path

from lic_jax import files
from lic_jax.errors import unknown
from lic_jax.files import JsonObject

IMAGE_SETS = ("kodak", "clic2020-professional", "clic2020-mobile", "tecnick-rgb-1200")


@functools.cache
def publications(image_set: str = "kodak") -> JsonObject:
    """The file of that set: its "image_set", its "curves", and the papers' "markers"."""
    if image_set not in IMAGE_SETS:
        raise unknown("image set", image_set, IMAGE_SETS)
    return files.read_json(Path(__file__).with_name(f"{image_set}.json"))
