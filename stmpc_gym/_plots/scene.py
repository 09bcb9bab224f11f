"""A video's frame: some loops in cells, as rigs or charts, above the calendar of all.

Pillow draws it, since matplotlib manages only a few frames a second.
"""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image, ImageDraw, ImageFont

from stmpc_gym._plots.picture import BLACK, BLUE, COLOURS, GREY, PALE, RED, ROUGH, spells
from stmpc_gym._support.types import BoolArray, FloatArray

_FINE = 2  # shapes are drawn at this many times the size, for smooth edges
_FONT = ImageFont.load_default(12)
Box = tuple[float, float, float, float]  # left, top, right, bottom
_STATE_COLOURS, _INPUT_COLOURS = COLOURS[:4], (BLACK, GREY)
_WIDTH, _ROW, _MARGIN, _TITLE = 800, 140, 120, 28
_LINE, _CALENDAR = 14, 448  # the height of a loop's line in the calendar, and the most for all lines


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


class Rig(NamedTuple):
    """A pendulum or a cart-pole."""

    has_cart: bool  # its states are position, speed, angle, rate; otherwise angle, rate
    length: float  # of the rod, over the longest of its kind
    limits: Sequence[float]  # at which each state trips

    def draw(self, pen: Pen, box: Box, state: FloatArray, colour: str) -> None:
        left, top, right, bottom = box
        x, y, reach = (left + right) / 2, bottom - 24, (right - left) / 2 - 22
        length = (bottom - top - 44) * self.length
        angle, limit = state[2 * self.has_cart], self.limits[2 * self.has_cart]
        if limit > math.pi / 2:  # it may hang down
            y, length = (top + bottom) / 2 + 6, (bottom - top - 24) / 2 * self.length
        if self.has_cart:
            pen.line((x - reach - 16, y + 12, x + reach + 16, y + 12), GREY)
            x += reach * min(max(state[0] / min(self.limits[0], 2.4), -1), 1)
            pen.box((x - 16, y - 2, x + 16, y + 11), GREY)
        for side in (-limit, limit) if limit < math.pi else ():
            pen.line((x, y, x + length * math.sin(side), y - length * math.cos(side)), PALE)
        pen.line((x, y, x + length * math.sin(angle), y - length * math.cos(angle)), colour, 5)
        pen.dot(x, y, 4, "black")


class Chart(NamedTuple):
    """Any plant. It shows the first four states or outputs, and below them the first two inputs."""

    state_names: Sequence[str]
    input_names: Sequence[str]
    past: int  # the slots that fill its width

    def draw(
        self,
        pen: Pen,
        box: Box,
        states: FloatArray,
        inputs: FloatArray,
        setpoints: FloatArray,
        sampled: list[int],
    ) -> None:
        """`states` ends in the present one, a slot after the other two. `sampled` indexes it."""
        left, top, right, bottom = box
        middle = top + 0.68 * (bottom - top)
        x = right - 8 + (right - left - 64) / self.past * np.arange(1 - len(states), 1)
        both = np.vstack([states, setpoints]) if setpoints.size else states
        for heights, colour in _scaled(pen, (left, top + 22, right, middle - 3), both, _STATE_COLOURS):
            y, wanted = np.split(heights, [len(states)])
            for start, stop, level in zip(
                x[:-1:2], x[1::2], wanted[::2], strict=False
            ):  # a dash every other slot
                pen.line((start, level, stop, level), colour)
            pen.line(np.c_[x, y], colour, 1.5)
            for slot in sampled:
                pen.dot(x[slot], y[slot], 2.5, colour)
        for y, colour in _scaled(pen, (left, middle + 3, right, bottom - 4), inputs, _INPUT_COLOURS):
            pen.line(np.c_[x[:-1], y, x[1:], y], colour, 1.5)

    def write_legend(self, pen: Pen, box: Box) -> float:
        """At the top right. Returns its width."""
        keys = [
            *zip(self.state_names, _STATE_COLOURS, strict=False),
            *zip(self.input_names, _INPUT_COLOURS, strict=False),
        ]
        width = 8.0
        for name, colour in reversed(keys):
            width += pen.text(box[2] - width, box[1] + 12, name, colour, align=1, room=270 / len(keys)) + 8
        return width


def _scaled(pen: Pen, box: Box, values: FloatArray, colours: Sequence[str]) -> list[tuple[FloatArray, str]]:
    """Draw an axis for the columns that have a colour, and return their heights."""
    left, top, right, bottom = box
    values, zero = np.clip(np.nan_to_num(values[:, : len(colours)]), -1e300, 1e300), (top + bottom) / 2
    largest = max(np.abs(values).max(initial=0), 1e-300) if values.any() else 1.0
    decade = 10.0 ** math.floor(math.log10(largest))
    scale = next(step * decade for step in (1, 2, 5, 10, 20) if step * decade >= largest)  # it seldom changes
    pen.line((left + 56, top, left + 56, bottom, left + 56, zero, right - 8, zero), PALE)
    pen.text(left + 52, zero, f"\N{PLUS-MINUS SIGN}{scale:g}", GREY, align=1)
    return list(zip(zero - (zero - top) * values.T / scale, colours, strict=False))


class Moment(NamedTuple):
    """The present, and the slots before it."""

    title: str
    now: int
    present: Sequence[FloatArray]  # per loop: (states,), or its outputs if it has a setpoint
    states: Sequence[FloatArray]  # per loop: (slots, states)
    inputs: Sequence[FloatArray]  # per loop: (slots, inputs)
    setpoints: Sequence[FloatArray]  # per loop: (slots, outputs)
    rough: BoolArray  # (loops, slots)
    tripped: BoolArray
    decisions: Sequence[Any]  # each with slot, loop, wait and received
    bookings: Sequence[int]  # each loop's next slot, where slots are booked


class Scene:
    """`cells` and `losses` are by loop; a loss is its chance in each slot of a cycle.

    `ahead` is how far slots can be booked, or 0 where none are.
    """

    def __init__(
        self,
        names: Sequence[str],
        cells: Mapping[int, Rig | Chart],
        losses: Mapping[int, FloatArray],
        past: int,
        ahead: int,
    ) -> None:
        self._names, self._cells, self._losses, self._slots = (
            names,
            cells,
            losses,
            np.arange(-past, ahead + 1),
        )
        self._books = ahead > 0
        self._columns = min(len(cells), 4 if isinstance(next(iter(cells.values())), Rig) else 2)
        self._top = _TITLE + _ROW * -(-len(cells) // self._columns) + 16
        self._line = min(_LINE, _CALENDAR / len(names))
        self._dot = float(np.clip(self._line / 3, 1, 3.5))
        self._height = -(-int(self._top + self._line * len(names) + 24) // 16) * 16  # as video codecs like it

    def frame(self, moment: Moment) -> np.ndarray:
        pen = Pen(_WIDTH, self._height)
        pen.text(_WIDTH / 2, _TITLE / 2, moment.title, align=0.5)
        for place, index in enumerate(self._cells):
            self._draw_cell(pen, self._box(place), index, moment)
        for index in range(len(self._names)):
            self._draw_line(pen, index, moment)
        pen.line((self._x(0), self._top - 8, self._x(0), self._y(len(self._names) - 1) + 8), "black")
        for decision in moment.decisions:
            self._draw_decision(pen, decision, moment.now)
        for index, slot in enumerate(moment.bookings):
            pen.dot(self._x(slot - moment.now), self._y(index), self._dot, "white", ring=BLUE)
        keys = ["dot: sample", *["ring: booked slot"] * self._books]
        keys += ["cross: lost sample", "shaded: rough spell", "red: trip"]
        keys += ["dashes: setpoint"] * any(each.shape[1] for each in moment.setpoints)
        keys += ["grey: loses most samples"] * bool(self._losses)
        pen.text(_WIDTH / 2, self._height - 14, "     ".join(keys), GREY, align=0.5)
        return pen.pixels()

    def _draw_cell(self, pen: Pen, box: Box, index: int, moment: Moment) -> None:
        cell, colour = self._cells[index], RED if moment.tripped[index, -12:].any() else BLUE
        pen.box(box, ROUGH if moment.rough[index, -1:].any() else "white", outline=PALE)
        room = box[2] - box[0] - 12
        if isinstance(cell, Rig):
            cell.draw(pen, box, moment.present[index], colour)
        else:
            states = np.vstack([moment.states[index], moment.present[index]])
            first = moment.now + 1 - len(states)
            heard = [d.slot - first for d in moment.decisions if d.loop == index and d.received]
            cell.draw(pen, box, states, moment.inputs[index], moment.setpoints[index], heard)
            room -= cell.write_legend(pen, box)
        pen.text(box[0] + 6, box[1] + 12, self._names[index], room=room)

    def _draw_line(self, pen: Pen, index: int, moment: Moment) -> None:
        y, half, first = self._y(index), self._line * 3 / 7, -moment.rough.shape[1]
        if (loss := self._losses.get(index)) is not None:
            bad = loss[(moment.now + self._slots) % len(loss)] > 0.5
            for start, stop in spells(bad) + self._slots[0] - 0.5:
                pen.box((self._x(start), y - half, self._x(stop), y + half), "#E8E8E8")
        for start, stop in spells(moment.rough[index]) + first:
            pen.box((self._x(start), y - half, self._x(stop), y + half), ROUGH)
        if self._line == _LINE:
            pen.text(_MARGIN - 8, y, self._names[index], align=1, room=_MARGIN - 10)
            pen.line((_MARGIN, y, _WIDTH - 20, y), PALE, 0.5)
        for slot in np.flatnonzero(moment.tripped[index]) + first + 1:
            pen.line((self._x(slot), y - half, self._x(slot), y + half), RED, 3)

    def _draw_decision(self, pen: Pen, decision: Any, now: int) -> None:
        x, y, size = self._x(decision.slot - now), self._y(decision.loop), self._dot
        if decision.received:
            pen.dot(x, y, size, BLUE)
        else:
            pen.line((x, y) + 0.85 * size * np.array([(-1, -1), (1, 1), (0, 0), (-1, 1), (1, -1)]), RED)

    def _box(self, place: int) -> Box:
        (row, column), width = divmod(place, self._columns), (_WIDTH - 8) / self._columns
        return 8 + column * width, _TITLE + row * _ROW, (column + 1) * width, _TITLE + (row + 1) * _ROW - 8

    def _x(self, slots_ahead: float) -> float:
        return float(
            _MARGIN + (slots_ahead - self._slots[0]) * (_WIDTH - _MARGIN - 20) / (len(self._slots) - 1)
        )

    def _y(self, loop: int) -> float:
        return self._top + self._line * loop
