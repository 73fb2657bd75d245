"""From a decoded image to one training crop, as a recipe says."""

from __future__ import annotations

import numpy as np
from PIL import Image

from lic_jax.methods.recipe import Recipe


def cut(pixels: np.ndarray, recipe: Recipe, random: np.random.Generator) -> np.ndarray:
    """A random patch, randomly scaled. `lic-jax prepare` does this part ahead of training."""
    size = recipe.crop_size
    scale = recipe.max_scale * (recipe.min_scale / recipe.max_scale) ** random.random()
    side = min(max(round(size / scale), 1), *pixels.shape[:2])
    top, left = (random.integers(extent - side + 1) for extent in pixels.shape[:2])
    crop = pixels[top : top + side, left : left + side]
    if side == size:
        return crop
    return np.asarray(Image.fromarray(crop).resize((size, size), Image.Resampling.LANCZOS))


def augment(pixels: np.ndarray, recipe: Recipe, random: np.random.Generator) -> np.ndarray:
    """uint8 [size, size, 3], which shares no memory with the image."""
    # With a pixel as one item, NumPy turns and mirrors several times faster.
    items = np.ascontiguousarray(cut(pixels, recipe, random)).view("V3")
    if recipe.flip and random.random() < 0.5:
        items = items[:, ::-1]
    if recipe.rotate:
        items = np.rot90(items, int(random.integers(4)))
    crop = items.copy().view(np.uint8)
    if random.random() < recipe.color_jitter:
        grey = crop.mean(axis=-1, keepdims=True)
        colour = (crop - grey)[..., random.permutation(3)] * random.uniform(0, 1.6)
        contrast = random.uniform(0.7, 1.5)
        shifted = (grey - 128 + colour) * contrast + 128 + random.uniform(-30, 30)
        crop = np.rint(shifted).clip(0, 255).astype(np.uint8)
    return crop
