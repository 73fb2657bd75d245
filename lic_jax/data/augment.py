"""From a decoded image to one training crop, as a recipe says."""

from __future__ import annotations

import numpy as np
from PIL import Image

from lic_jax.methods.recipe import Recipe


def resized(pixels: np.ndarray, resize: int) -> tuple[int, int]:
    """An image's height and width after a recipe's `resize`."""
    return (resize, resize) if resize else (pixels.shape[0], pixels.shape[1])


def _resample(pixels: np.ndarray, box: np.ndarray, size: int) -> np.ndarray:
    """Resizes the part between two corners (row, column), sparing the rest of the image."""
    reach = 3 * np.maximum((box[1] - box[0]) / size, 1) + 1  # Of the Lanczos filter.
    start, stop = (box[0] - reach).clip(0).astype(int), (box[1] + reach + 1).astype(int)
    part = Image.fromarray(pixels[start[0] : stop[0], start[1] : stop[1]])
    top, left, bottom, right = (box - start).ravel().tolist()
    square = part.resize((size, size), Image.Resampling.LANCZOS, (left, top, right, bottom))
    return np.asarray(square)


def cut(pixels: np.ndarray, recipe: Recipe, random: np.random.Generator) -> np.ndarray:
    """A random patch, uint8 [size, size, 3], randomly scaled. `lic-jax prepare` stores these."""
    size = recipe.crop_size
    scale = recipe.max_scale * (recipe.min_scale / recipe.max_scale) ** random.random()
    shape = resized(pixels, recipe.resize)
    side = min(max(round(size / scale), 1), *shape)
    top, left = (random.integers(extent - side + 1) for extent in shape)
    if shape != pixels.shape[:2]:
        box = np.array([[top, left], [top + side, left + side]]) * pixels.shape[:2] / shape
        return _resample(pixels, box, size)
    crop = pixels[top : top + side, left : left + side]
    if side == size:
        return crop
    return np.asarray(Image.fromarray(crop).resize((size, size), Image.Resampling.LANCZOS))


def _recolour(crop: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Swaps the hues, and changes saturation, contrast and brightness."""
    grey = crop.mean(axis=-1, keepdims=True)
    colour = (crop - grey)[..., random.permutation(3)] * random.uniform(0, 1.6)
    contrast = random.uniform(0.7, 1.5)
    shifted = (grey - 128 + colour) * contrast + 128 + random.uniform(-30, 30)
    return np.rint(shifted).clip(0, 255).astype(np.uint8)


def augment(pixels: np.ndarray, recipe: Recipe, random: np.random.Generator) -> np.ndarray:
    """A training crop, uint8 [size, size, 3], which shares no memory with the image."""
    # With a pixel as one item, NumPy turns and mirrors several times faster.
    items = np.ascontiguousarray(cut(pixels, recipe, random)).view("V3")
    if recipe.flip and random.random() < 0.5:
        items = items[:, ::-1]
    if recipe.rotate:
        items = np.rot90(items, int(random.integers(4)))
    crop = items.copy().view(np.uint8)
    return _recolour(crop, random) if random.random() < recipe.color_jitter else crop
