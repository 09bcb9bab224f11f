"""Drawing a video's frames. Pillow does it, since matplotlib manages only a few frames a second."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image, ImageDraw, ImageFont

_FINE = 2  # shapes are drawn at this many times the size, for smooth edges
_FONT = ImageFont.load_default(12)
Box = tuple[float, float, float, float]  # left, top, right, bottom


class Pen:
    """One frame. Coordinates are its pixels, from the top left."""

    def __init__(self, width: int, height: int) -> None:
        self._image = Image.new("RGB", (_FINE * width, _FINE * height), "white")
        self._shapes = ImageDraw.Draw(self._image)
        self._texts: list[tuple[str, tuple[int, int], Image.Image]] = []

    def line(self, coordinates: ArrayLike, colour: str, width: float = 1) -> None:
        self._draw("line", coordinates, fill=colour, width=round(width * _FINE))

    def box(self, coordinates: Sequence[float], colour: str, outline: str | None = None) -> None:
        self._draw("rectangle", coordinates, fill=colour, outline=outline)

    def dot(self, x: float, y: float, radius: float, colour: str, ring: str | None = None) -> None:
        corners = x - radius, y - radius, x + radius, y + radius
        self._draw("ellipse", corners, fill=colour, outline=ring, width=_FINE)

    def text(
        self, x: float, y: float, text: str, colour: str = "black", align: float = 0, room: float = 780
    ) -> float:
        """Write a line centred on y, and return its width. `align` is 0 for left, and 1 for right."""
        mask = _written(text, int(room))
        self._texts.append((colour, (round(x - align * mask.width), round(y) - mask.height // 2), mask))
        return mask.width

    def pixels(self) -> np.ndarray:
        image = self._image.reduce(_FINE)
        for colour, corner, mask in self._texts:
            image.paste(colour, corner, mask)
        return np.array(image)

    def _draw(self, shape: str, coordinates: ArrayLike, **style: Any) -> None:
        getattr(self._shapes, shape)((_FINE * np.ravel(coordinates)).tolist(), **style)


@lru_cache(maxsize=512)
def _written(text: str, room: int) -> Image.Image:
    """A text that is too wide loses its middle, since names often differ only at their ends."""
    text = whole = " ".join(text.splitlines())
    keep = min(len(whole) // 2, room // 6)
    while keep and _FONT.getlength(text) > room:
        keep -= 1
        text = f"{whole[:keep]}..{whole[len(whole) - keep :]}"
    mask = Image.new("L", (int(_FONT.getlength(text)) + 1, 16))
    ImageDraw.Draw(mask).text((0, 8), text, 255, _FONT, "lm")
    return mask
