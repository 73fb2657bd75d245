"""The models that come with the package."""

from __future__ import annotations

import os
from pathlib import Path
from typing import NamedTuple

from lic_jax import files
from lic_jax.bitstream.container import FINGERPRINT_BYTES

FOLDER = Path(__file__).parents[1] / "models"
DEFAULT = "pyramid-2"
# By digest, whose start every file records. Files made with a released model must decode for ever,
# so none may leave.
MODELS: dict[str, str] = {
    "59333397a6e249bb5775a8a6a820552503ea9435222bf2795c7c3aa954e196e4": "pyramid-2",
    "58259b2b7b4bee78715f6f3eaef9e21cde551e62192625d92a55d0d389e9afb6": "pyramid-1",
    "8268e356211e5e781e23e23b1b3384827399f0c01f2be69b62a94803c29d1314": "compact-1",
    "9b8d7ae104e4c17d47d94dbde5766b7fcff8188dc2d83f64e8352c4e71b5c0dd": "asymmetric-1",
    "1565847ebf0287bb2f567d66d0df0a51e3968ea7a3befb650e75f6be939721d0": "dual_branch-1",
    "c0c3a515561e1060231065b61cc1e84a8dd88aa8e35d8cc4540da4198e39ca10": "resgdn-1",
    "5d91de3ed4020e56e8023800bd659878bd2f9e88d91a8196136e31559fea8b2e": "adaptive-1",
    "3e93c6d5549b4a359bfc51af8bebd83d44b24ec200890139f9656726afa810f7": "backproj-1",
}


BD_RANGE = 28, 32  # In dB.


class Card(NamedTuple):
    """What `lic-jax models` says of a model, from real files of Kodak, tuned for PSNR."""

    method: str
    bpp: tuple[float, float]  # At the qualities 1 and 100.
    psnr: tuple[float, float]
    bd_rate: float  # In percent, against the published JPEG over BD_RANGE.


CARDS = {
    "pyramid-2": Card("pyramid", (0.056, 2.395), (26.5, 44.9), -71.8),
    "pyramid-1": Card("pyramid", (0.056, 2.461), (26.2, 44.8), -68.4),
    "compact-1": Card("compact", (0.071, 2.836), (25.7, 43.4), -56.0),
    "asymmetric-1": Card("asymmetric", (0.141, 0.808), (27.9, 34.7), -59.0),
    "dual_branch-1": Card("dual_branch", (0.157, 0.861), (27.6, 34.6), -52.1),
    "resgdn-1": Card("resgdn", (0.145, 1.044), (25.8, 36.0), -31.2),
    "adaptive-1": Card("adaptive", (0.226, 1.218), (26.7, 35.5), -28.9),
    "backproj-1": Card("backproj", (0.178, 0.913), (27.5, 33.6), -43.1),
}


def path_of(name: str) -> Path:
    """The file of a shipped model."""
    return FOLDER / f"{name}.safetensors"


def locate(model: files.PathLike | None) -> files.PathLike:
    """The file for what a user gave. A file of their own wins over the name of one of ours."""
    if model is None:
        return path_of(DEFAULT)
    is_name = isinstance(model, str) and model in MODELS.values() and not os.path.isfile(model)
    return path_of(str(model)) if is_name else model


def is_one(digest: bytes) -> bool:
    """Whether a model is a shipped one, wherever its file is."""
    return digest.hex() in MODELS


def find(fingerprint: bytes) -> Path | None:
    """The shipped model that a .lic file names, if it names one."""
    for digest, name in MODELS.items():
        if bytes.fromhex(digest)[:FINGERPRINT_BYTES] == fingerprint:
            return path_of(name)
    return None
