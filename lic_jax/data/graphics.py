"""Synthetic text, line art and patterns, which a set of photographs lacks."""

from __future__ import annotations

import string
import threading

import numpy as np
from PIL import Image, ImageDraw, ImageFont

_LETTERS = list(
    string.ascii_lowercase * 3 + string.ascii_uppercase + string.digits + ".,:()" + " " * 18
)
_fonts = threading.Lock()  # FreeType is not safe across threads.


def _pattern(size: int, colours: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Noise, or the colours as a fine checkerboard, stripes or dither."""
    if (kind := random.integers(6)) < 2:
        channels = 3 if random.random() < 0.8 else 1
        noise = random.uniform(-128, 128, (size, size, channels)) * min(random.uniform(0.1, 2), 1)
        return np.broadcast_to(127.5 + noise, (size, size, 3)).clip(0, 255).astype(np.uint8)
    rows, columns = np.indices((size, size)) // random.choice([1, 1, 1, 2, 3])
    dither = random.random((size, size)) < random.random()
    stripes = random.choice([rows, columns])
    checkerboard = rows + columns
    return colours[(checkerboard, checkerboard, stripes, dither)[kind - 2] % 2]


def _colour(random: np.random.Generator) -> tuple[int, ...]:
    """Any colour, a saturated one, black or white."""
    choices = random.integers(256, size=3), 255 * random.integers(2, size=3), [0] * 3, [255] * 3
    return tuple(int(value) for value in choices[random.integers(len(choices))])


def _shapes(size: int, random: np.random.Generator) -> Image.Image:
    """Boxes, ellipses and lines on a plain ground."""
    oversampling = int(random.choice([1, 2]))  # Drawn larger and shrunk, edges are antialiased.
    side = size * oversampling
    image = Image.new("RGB", (side, side), _colour(random))
    pen = ImageDraw.Draw(image)
    for _ in range(random.integers(8)):
        corners = random.integers(-side // 2, side * 3 // 2, (2, 2))
        width = int(random.integers(1, 4))
        shape = ("box", "ellipse", "line")[random.integers(3)]
        if shape == "line":
            pen.line(corners.ravel().tolist(), _colour(random), width)
        else:
            box = np.sort(corners, axis=0).ravel().tolist()
            fill = _colour(random) if random.random() < 0.6 else None
            draw_shape = pen.ellipse if shape == "ellipse" else pen.rectangle
            draw_shape(box, fill, _colour(random), width)
    return image.reduce(oversampling)


def _add_text(image: Image.Image, random: np.random.Generator) -> None:
    size = image.width
    line_count = random.integers(1, 6)
    corner = tuple(random.integers(-size // 4, size, 2).tolist())
    font_size = int(random.integers(10, 28))
    text = "\n".join("".join(random.choice(_LETTERS, size // 6)) for _ in range(line_count))
    with _fonts:
        font = ImageFont.load_default(font_size)
        ImageDraw.Draw(image).text(corner, text, _colour(random), font)


def draw(size: int, random: np.random.Generator) -> np.ndarray:
    """A random drawing, uint8 [size, size, 3]: shapes, at times a pattern, and text."""
    image = _shapes(size, random)
    if random.random() < 0.4:
        colours = np.array([_colour(random), _colour(random)], np.uint8)
        pattern = _pattern(size, colours, random)
        start = random.integers(size // 2, size=2) * (random.random() < 0.4)
        image.paste(Image.fromarray(pattern), tuple(start.tolist()))
    for _ in range(random.integers(3)):
        _add_text(image, random)
    return np.asarray(image)
