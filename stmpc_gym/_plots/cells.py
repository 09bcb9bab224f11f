"""One loop in a video's frame: as a rig, or as a chart of its recent states and inputs."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stmpc_gym._plots.pen import Box, Pen
from stmpc_gym._plots.picture import BLACK, COLOURS, GREY, PALE
from stmpc_gym._support.types import FloatArray

_STATE_COLOURS, _INPUT_COLOURS = COLOURS[:4], (BLACK, GREY)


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
    """Any plant. It shows the first four states, and below them the first two inputs."""

    state_names: Sequence[str]
    input_names: Sequence[str]
    past: int  # the slots that fill its width

    def draw(self, pen: Pen, box: Box, states: FloatArray, inputs: FloatArray, sampled: list[int]) -> None:
        """`states` ends in the present one, a slot after the last input. `sampled` indexes it."""
        left, top, right, bottom = box
        middle = top + 0.68 * (bottom - top)
        x = right - 8 + (right - left - 64) / self.past * np.arange(1 - len(states), 1)
        for y, colour in _scaled(pen, (left, top + 22, right, middle - 3), states, _STATE_COLOURS):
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
