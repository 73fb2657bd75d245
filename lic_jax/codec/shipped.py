"""The models that come with the package."""

from __future__ import annotations

from pathlib import Path

FOLDER = Path(__file__).parents[1] / "models"
# By fingerprint, which every file records. The last is the default. Files made with a released
# model must decode for ever, so only append.
MODELS: dict[str, str] = {"8268e356": "compact-1.safetensors"}


def default() -> Path:
    return FOLDER / list(MODELS.values())[-1]


def find(fingerprint: bytes) -> Path | None:
    name = MODELS.get(fingerprint.hex())
    return FOLDER / name if name else None
