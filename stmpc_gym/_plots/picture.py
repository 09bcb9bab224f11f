"""What the figures are drawn from, and in which colours. It does not import matplotlib."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from stmpc_gym._support.types import BoolArray, FloatArray, IntArray

BLUE, ORANGE, GREEN, RED, GREY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#7F7F7F"
BLACK, PALE, ROUGH = "#000000", "#D8D8D8", "#FBE9C8"
COLOURS = (BLUE, ORANGE, GREEN, "#CC79A7", "#56B4E9", RED, BLACK, GREY)
Interval = tuple[float | None, float | None]


class Panel(NamedTuple):
    """One loop over an episode."""

    loop: int
    states: FloatArray  # (slots, states)
    inputs: FloatArray  # (slots, inputs)
    state_names: Sequence[str]
    input_names: Sequence[str]
    state_limits: Sequence[Sequence[float]]  # per state, the lower and the upper
    input_limits: Sequence[Sequence[float]]
    rough: BoolArray  # (slots,)
    tripped: BoolArray
    command_lost: BoolArray
    setpoints: FloatArray  # (slots, outputs). If it has any, `states` holds those outputs


class Picture(NamedTuple):
    """An episode."""

    title: str
    names: Sequence[str]  # of all loops
    slots: range
    slot_seconds: float | None
    longest_wait: int
    lossy: bool
    decisions: Sequence[Any]  # each with slot, loop, wait, feasible and received
    panels: Sequence[Panel]
    losses: Sequence[FloatArray | None]  # per loop, the chance of a loss in each slot of its cycle
    lost_commands: Sequence[tuple[int, int]]  # each one's slot and loop
    books: bool  # or else a decision's wait is the one that has just ended
    wakings: Sequence[tuple[int, int]]  # each one's slot and loop


class Bar(NamedTuple):
    """One policy in a benchmark."""

    name: str
    control: float
    cost: float
    interval: Interval
    above_best: float
    above_best_interval: Interval
    diverged: float
    remark: str


class Dot(NamedTuple):
    """One point of a sweep."""

    alpha: float | None
    wait: float
    cost: float
    interval: Interval
    is_periodic: bool = False


class Mark(NamedTuple):
    """In one panel, a policy's cost over the periodic schedule's at one budget."""

    ratio: float
    interval: Interval
    parts: Sequence[float]  # the same for each network


class Standing(NamedTuple):
    """One policy in the challenge. It has a panel for each budget."""

    name: str
    track: str
    panels: Sequence[Mark | None]


def spells(flags: BoolArray) -> IntArray:
    """(runs, 2): where each run of True starts and stops."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
