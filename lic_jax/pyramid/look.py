"""The steps of `--tune=look`: coarse where the eye misses an error, and fine where it sees one.

Only the encoder and training know these rules, so they can change without a new format.
docs/methods/pyramid.md says how the numbers were found.
"""

from __future__ import annotations

from types import ModuleType

import numpy as np

from lic_jax.entropy import contrast
from lic_jax.pyramid.design import ArrayT
from lic_jax.pyramid.integer.steps import OCTAVE, Row, Steps

# For each level from the finest, the fields of a `Row` in octaves. The last serves all others.
ROWS = np.array(
    [
        [0.65, 1.55, 0.8, 0.3, 1.0],
        [-0.05, 0.75, 0.1, 0.25, 1.0],
        [-0.25, 0.25, -0.4, 0.0, 1.0],
        [-0.4, -0.05, -0.7, 0.0, 1.0],
    ]
)
MAP_LEVEL = 4  # A number for 32x32 pixels. A finer map costs more bits than it saves,
MAP_UNIT = 0.25  # and so does a finer unit than this many octaves.
_MASKING, _CALM, _USUAL_TEXTURE = 0.25, 4.0, 9.0  # The last two are deviations, in levels.
_DIMMING, _DARK, _USUAL_BRIGHTNESS = 0.1, 16.0, 120.0
_FADE = 400  # Settings below the highest, over which all steps come back to 1.


def local_octaves(luma: ArrayT, xp: ModuleType) -> ArrayT:
    """The map for luma [..., H, W] in levels: texture and brightness both hide errors.

    `xp` is NumPy or JAX's.
    """
    cell = 2 << MAP_LEVEL
    *batch, height, width = xp.shape(luma)
    luma = xp.pad(luma, [*((0, 0) for _ in batch), (0, -height % cell), (0, -width % cell)], "edge")

    def squares(x: ArrayT, side: int, reduce: str) -> ArrayT:
        *_, rows, columns = xp.shape(x)
        x = getattr(xp, reduce)(xp.reshape(x, (*batch, rows // side, side, columns)), axis=-2)
        return getattr(xp, reduce)(xp.reshape(x, (*batch, rows // side, -1, side)), axis=-1)

    mean = squares(luma, 8, "mean")
    variance = squares(xp.square(luma), 8, "mean") - xp.square(mean)
    # The calmest part of a cell decides, or an edge would ring into the flat area beside it.
    texture = xp.sqrt(xp.maximum(squares(variance, cell // 8, "min"), 0))
    brightness = squares(mean, cell // 8, "mean")
    masking = _MASKING * xp.log2((texture + _CALM) / _USUAL_TEXTURE)
    return masking + _DIMMING * xp.log2((xp.maximum(brightness, 0) + _DARK) / _USUAL_BRIGHTNESS)


def choose_map(rgb: np.ndarray) -> np.ndarray:
    """The int16 map for uint8 [H, W, 3]. It serves every rate."""
    luma = rgb[..., 0].astype(np.float32)
    luma += rgb[..., 1]
    luma += rgb[..., 2]
    luma /= 3
    return np.rint(local_octaves(luma, np) / MAP_UNIT).astype(np.int16)


def choose(step_map: np.ndarray | None, setting: int) -> Steps | None:
    """The steps at a rate setting. The highest has none: it is for those who want every level."""
    strength = min((contrast.SETTINGS[-1] - setting) / _FADE, 1)
    if step_map is None or not strength:
        return None
    exponents = np.rint(strength * OCTAVE * ROWS * [1, 1, 1, 1, MAP_UNIT]).astype(int)
    return Steps(tuple(Row(*row) for row in exponents.tolist()), MAP_LEVEL, step_map)
