"""Decoded crops that `evaluate` leaves beside its result, for the report to show."""

from __future__ import annotations

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from lic_jax import files
from lic_jax.pictures import images

_SIDE = 192
_MAX_ORIGINAL = 4_500_000  # Pixels. The report re-encodes originals, which must stay quick.


def chosen(count: int) -> set[int]:
    """The indices of the images that are kept."""
    return {count // 6, count * 3 // 4}


def crop(pixels: np.ndarray, original: np.ndarray) -> np.ndarray:
    """The part of `pixels` where the original has the most detail."""
    detail = np.abs(np.diff(original[..., 1].astype(np.int16), axis=1, prepend=0))
    corners = [
        (slice(top, top + _SIDE), slice(left, left + _SIDE))
        for top in range(0, max(len(detail) - _SIDE, 0) + 1, _SIDE // 3)
        for left in range(0, max(detail.shape[1] - _SIDE, 0) + 1, _SIDE // 3)
    ]
    return pixels[max(corners, key=lambda window: detail[window].sum())]


class Store:
    """The folder R.samples beside R.json."""

    def __init__(self, result: Path):
        self._folder = result.with_name(result.stem + ".samples")

    def _path(self, digest: object, point: dict[str, Any] | None) -> Path:
        # Hashed, so that nothing in a result file can choose a path.
        identity = point and [point.get(key) for key in ("codec", "fingerprint", "quality")]
        name = hashlib.sha256(json.dumps([digest, identity]).encode()).hexdigest()[:16]
        return self._folder / f"{name}.png"

    def put(
        self, digest: str, point: dict[str, Any], original: np.ndarray, decoded: np.ndarray
    ) -> None:
        if original.size <= 3 * _MAX_ORIGINAL and not self._path(digest, None).exists():
            images.write(self._path(digest, None), images.Picture(original))
        images.write(self._path(digest, point), images.Picture(crop(decoded, original)))

    def get(self, digest: object, point: dict[str, Any] | None) -> np.ndarray | None:
        """A point's crop, or with None the whole original."""
        path = self._path(digest, point)
        return images.read(str(path), data=files.read_bytes(path)).rgb if path.exists() else None
