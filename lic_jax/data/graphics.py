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
    return colours[
        [rows + columns, rows + columns, random.choice([rows, columns]), dither][kind - 2] % 2
    ]


def draw(size: int, random: np.random.Generator) -> np.ndarray:
    """uint8 [size, size, 3]: boxes, ellipses and lines, at times a pattern, and text."""

    def colour() -> tuple[int, ...]:
        choices = (
            random.integers(256, size=3),
            255 * random.integers(2, size=3),
            [0] * 3,
            [255] * 3,
        )
        return tuple(int(v) for v in choices[random.integers(len(choices))])

    fine = int(random.choice([1, 2]))  # Drawn larger and shrunk, edges are antialiased.
    side = size * fine
    image = Image.new("RGB", (side, side), colour())
    pen = ImageDraw.Draw(image)
    for _ in range(random.integers(8)):
        corners = random.integers(-side // 2, side * 3 // 2, (2, 2))
        box, width = np.sort(corners, axis=0).ravel().tolist(), int(random.integers(1, 4))
        if (kind := random.integers(3)) == 2:
            pen.line(corners.ravel().tolist(), colour(), width)
        else:
            fill = colour() if random.random() < 0.6 else None
            (pen.ellipse if kind else pen.rectangle)(box, fill, colour(), width)
    image = image.reduce(fine)
    if random.random() < 0.4:
        pattern = _pattern(size, np.array([colour(), colour()], np.uint8), random)
        start = random.integers(size // 2, size=2) * (random.random() < 0.4)
        image.paste(Image.fromarray(pattern), tuple(start.tolist()))
    for _ in range(random.integers(3)):
        lines = ("".join(random.choice(_LETTERS, size // 6)) for _ in range(random.integers(1, 6)))
        corner = tuple(random.integers(-size // 4, size, 2).tolist())
        with _fonts:
            font = ImageFont.load_default(int(random.integers(10, 28)))
            ImageDraw.Draw(image).text(corner, "\n".join(lines), colour(), font)
    return np.asarray(image)
