"""A video's frame: some loops in cells, above the calendar of all."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from stmpc_gym._plots.cells import Chart, Rig
from stmpc_gym._plots.pen import Box, Pen
from stmpc_gym._plots.picture import BLUE, GREY, PALE, RED, ROUGH, spells
from stmpc_gym._support.types import BoolArray, FloatArray

_WIDTH, _ROW, _MARGIN, _TITLE = 800, 140, 120, 28
_LINE, _CALENDAR = 14, 448  # the height of a loop's line in the calendar, and the most for all lines


class Moment(NamedTuple):
    """The present, and the slots before it."""

    title: str
    now: int
    present: Sequence[FloatArray]  # per loop: (states,)
    states: Sequence[FloatArray]  # per loop: (slots, states)
    inputs: Sequence[FloatArray]  # per loop: (slots, inputs)
    rough: BoolArray  # (loops, slots)
    tripped: BoolArray
    decisions: Sequence[Any]  # each with slot, loop, wait and received


class Scene:
    """`cells` and `losses` are by loop; a loss is its chance in each slot of a cycle."""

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
        self._columns = min(len(cells), 4 if isinstance(next(iter(cells.values())), Rig) else 2)
        self._top = _TITLE + _ROW * -(-len(cells) // self._columns) + 16
        self._line = min(_LINE, _CALENDAR / len(names))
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
        keys = ["dot: sample", "ring: booked slot", "cross: lost sample", "shaded: rough spell", "red: trip"]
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
            cell.draw(pen, box, states, moment.inputs[index], heard)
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
        x, y, size = self._x(decision.slot - now), self._y(decision.loop), np.clip(self._line / 3, 1, 3.5)
        if decision.received:
            pen.dot(x, y, size, BLUE)
        else:
            pen.line((x, y) + 0.85 * size * np.array([(-1, -1), (1, 1), (0, 0), (-1, 1), (1, -1)]), RED)
        if (ahead := decision.slot + decision.wait - now) >= 0:
            pen.dot(self._x(ahead), y, size, "white", ring=BLUE)

    def _box(self, place: int) -> Box:
        (row, column), width = divmod(place, self._columns), (_WIDTH - 8) / self._columns
        return 8 + column * width, _TITLE + row * _ROW, (column + 1) * width, _TITLE + (row + 1) * _ROW - 8

    def _x(self, slots_ahead: float) -> float:
        return float(
            _MARGIN + (slots_ahead - self._slots[0]) * (_WIDTH - _MARGIN - 20) / (len(self._slots) - 1)
        )

    def _y(self, loop: int) -> float:
        return self._top + self._line * loop
