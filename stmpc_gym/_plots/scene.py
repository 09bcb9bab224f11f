"""Pendulums and carts above the calendar.

Pillow draws these, since matplotlib manages a few frames a second.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from stmpc_gym._plots.picture import spells

_BLUE, _RED, _GREY, _PALE, _ROUGH = "#0072B2", "#D55E00", "#7F7F7F", "#D8D8D8", "#FBE9C8"
_FINE = 2  # drawn at this many times the size, for smooth edges
_WIDTH, _COLUMNS, _ROW, _LINE, _MARGIN, _TITLE = 800, 4, 140, 14, 100, 28


class Rig(NamedTuple):
    name: str
    has_cart: bool  # its states are position, speed, angle, rate; otherwise angle, rate
    length: float  # of the rod
    limits: Sequence[float]  # at which each state trips


class Scene:
    def __init__(self, rigs: Sequence[Rig], past: int, ahead: int) -> None:
        self._rigs, self._past, self._step = rigs, past, (_WIDTH - _MARGIN - 20) / (past + ahead)
        self._top, self._font = _TITLE + _ROW * -(-len(rigs) // _COLUMNS) + 16, ImageFont.load_default(12)
        height = -(-(self._top + _LINE * len(rigs) + 24) // 16) * 16  # video codecs like multiples of 16
        self._labels = Image.new("RGBA", (_WIDTH, height))
        pen = ImageDraw.Draw(self._labels)
        for index, rig in enumerate(rigs):
            left, top, _, _ = self._cell(index)
            pen.text((left + 6, top + 4), rig.name[:28], "black", self._font)
            pen.text((_MARGIN - 12, self._top + _LINE * index), rig.name[:14], "black", self._font, "rm")
        legend = (
            "dot: sample     ring: booked slot     cross: lost sample     shaded: rough spell     red: trip"
        )
        pen.text((_WIDTH / 2, height - 14), legend, _GREY, self._font, "mm")

    def frame(
        self,
        title: str,
        states: Sequence[np.ndarray],
        now: int,
        decisions: Sequence[Any],
        rough: np.ndarray,
        tripped: np.ndarray,
    ) -> np.ndarray:
        """`rough` and `tripped` are (loops, slots), up to the slot before `now`."""
        image = Image.new("RGB", (_FINE * _WIDTH, _FINE * self._labels.height), "white")
        pen = _Pen(image)
        for index, (rig, state) in enumerate(zip(self._rigs, states, strict=True)):
            pen.box(self._cell(index), _ROUGH if rough[index, -1:].any() else "white", outline=_PALE)
            self._draw_rig(pen, index, rig, state, _RED if tripped[index, -12:].any() else _BLUE)
            y, first = self._top + _LINE * index, now - rough.shape[1]
            for start, stop in spells(rough[index]):
                pen.box((self._x(first + start - now), y - 6, self._x(first + stop - now), y + 6), _ROUGH)
            pen.line((_MARGIN, y, _WIDTH - 20, y), _PALE, 0.5)
            for slot in np.flatnonzero(tripped[index]):
                pen.line((x := self._x(first + slot + 1 - now), y - 6, x, y + 6), _RED, 3)
        pen.line((x := self._x(0), self._top - 8, x, self._top + _LINE * len(self._rigs) - 6), "black")
        for decision in decisions:
            x, y = self._x(decision.slot - now), self._top + _LINE * decision.loop
            if decision.received:
                pen.dot(x, y, 3.5, fill=_BLUE)
            else:
                pen.line((x - 3, y - 3, x + 3, y + 3, x, y, x - 3, y + 3, x + 3, y - 3), _RED)
            if decision.slot + decision.wait >= now:
                pen.dot(
                    self._x(decision.slot + decision.wait - now),
                    y,
                    3.5,
                    outline=_BLUE,
                    fill="white",
                    width=_FINE,
                )
        image = image.reduce(_FINE)
        image.paste(self._labels, mask=self._labels)
        ImageDraw.Draw(image).text((_WIDTH / 2, _TITLE / 2), title[:100], "black", self._font, "mm")
        return np.array(image)

    def _draw_rig(self, pen: "_Pen", index: int, rig: Rig, state: np.ndarray, colour: str) -> None:
        left, _, right, bottom = self._cell(index)
        x, y, reach = (left + right) / 2, bottom - 24, (right - left) / 2 - 22
        longest = max(other.length for other in self._rigs if other.has_cart == rig.has_cart)
        length = (_ROW - 52) * rig.length / longest
        angle, limit = state[2 * rig.has_cart], rig.limits[2 * rig.has_cart]
        if rig.has_cart:
            pen.line((x - reach - 16, y + 12, x + reach + 16, y + 12), _GREY)
            x += reach * min(max(state[0] / min(rig.limits[0], 2.4), -1), 1)
            pen.box((x - 16, y - 2, x + 16, y + 11), _GREY)
        for side in (-limit, limit) if limit < math.pi else ():
            pen.line((x, y, x + length * math.sin(side), y - length * math.cos(side)), _PALE)
        pen.line((x, y, x + length * math.sin(angle), y - length * math.cos(angle)), colour, 5)
        pen.dot(x, y, 4, fill="black")

    def _cell(self, index: int) -> tuple[float, float, float, float]:
        (row, column), width = divmod(index, _COLUMNS), (_WIDTH - 8) / min(_COLUMNS, len(self._rigs))
        return 8 + column * width, _TITLE + row * _ROW, (column + 1) * width, _TITLE + (row + 1) * _ROW - 8

    def _x(self, slots_ahead: float) -> float:
        return _MARGIN + (self._past + slots_ahead) * self._step


class _Pen:
    """Draws in the frame's pixels on the finer image."""

    def __init__(self, image: Image.Image) -> None:
        self._pen = ImageDraw.Draw(image)

    def draw(self, shape: str, coordinates: Sequence[float], **style: Any) -> None:
        getattr(self._pen, shape)([_FINE * float(value) for value in coordinates], **style)

    def line(self, coordinates: Sequence[float], colour: str, width: float = 1) -> None:
        self.draw("line", coordinates, fill=colour, width=round(width * _FINE))

    def box(self, coordinates: Sequence[float], colour: str, outline: str | None = None) -> None:
        self.draw("rectangle", coordinates, fill=colour, outline=outline)

    def dot(self, x: float, y: float, radius: float, **style: Any) -> None:
        self.draw("ellipse", (x - radius, y - radius, x + radius, y + radius), **style)
