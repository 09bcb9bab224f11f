"""What the kernel hands out: each step's outcome, each episode's totals, and a record of the last slots."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple, Self

import numpy as np

from stmpc_gym._kernel.pointers import Array
from stmpc_gym._support.types import BoolArray, FloatArray, IntArray

REWARD, CONTROL_COST, SAMPLING_COST = COSTS = range(3)
LOOP, TIME, WAIT, ELAPSED = COUNTS = range(4)
DIVERGED, FINISHED, REPAIRED = FLAGS = range(3)


def _row(array: str, row: int) -> Any:
    return property(lambda outcome: getattr(outcome, array)[row], doc=f"(episodes,): a row of `{array}`.")


class _Arrays(NamedTuple):
    observations: Array  # (episodes, observation_size) float32
    masks: Array  # (episodes, actions) int8
    costs: Array  # (3, episodes) float64
    counts: Array  # (4, episodes) int64
    flags: Array  # (3, episodes) bool


class Outcome(_Arrays):
    """What a step of a `Batch` hands out. The rows of the last three arrays also have names of their own.

    Attributes:
        observations: (episodes, size), in float32.
        masks: (episodes, waits), 1 where a wait is feasible.
        costs: (3, episodes): `reward`, `control_cost` and `sampling_cost`.
        counts: (4, episodes): `loop`, `time`, `wait` and `elapsed`, as in the environment's info.
        flags: (3, episodes): `diverged`, `finished` and `repaired`.
    """

    __slots__ = ()

    reward = _row("costs", REWARD)
    control_cost = _row("costs", CONTROL_COST)
    sampling_cost = _row("costs", SAMPLING_COST)
    loop = _row("counts", LOOP)
    time = _row("counts", TIME)
    wait = _row("counts", WAIT)
    elapsed = _row("counts", ELAPSED)
    diverged = _row("flags", DIVERGED)
    finished = _row("flags", FINISHED)
    repaired = _row("flags", REPAIRED)


def new_outcome(size: int, observation_size: int, actions: int) -> Outcome:
    return Outcome(
        np.empty((size, observation_size), np.float32),
        np.empty((size, actions), np.int8),
        np.empty((len(COSTS), size)),
        np.empty((len(COUNTS), size), np.int64),
        np.empty((len(FLAGS), size), np.bool_),
    )


def single_reader(out: Outcome) -> Callable[[], tuple[float, bool, dict[str, Any]]]:
    """For a batch of one: a function that reads the reward, whether the episode has ended, and the info."""
    mask, costs, counts, flags = (array.ravel() for array in (out.masks, out.costs, out.counts, out.flags))

    def read() -> tuple[float, bool, dict[str, Any]]:
        cost, count, flag = costs.tolist(), counts.tolist(), flags.tolist()
        info = {
            "loop": count[LOOP],
            "time": count[TIME],
            "action_mask": mask.copy(),
            "wait": count[WAIT],
            "repaired": flag[REPAIRED],
            "elapsed": count[ELAPSED],
            "control_cost": cost[CONTROL_COST],
            "sampling_cost": cost[SAMPLING_COST],
            "diverged": flag[DIVERGED],
        }
        return cost[REWARD], flag[DIVERGED] or flag[FINISHED], info

    return read


def slot_reader(out: Outcome) -> Callable[[], tuple[float, bool, dict[str, Any]]]:
    """The same under polling."""
    costs, counts, flags = (array.ravel() for array in (out.costs, out.counts, out.flags))

    def read() -> tuple[float, bool, dict[str, Any]]:
        cost, flag = costs.tolist(), flags.tolist()
        info = {
            "time": counts.item(TIME),
            "control_cost": cost[CONTROL_COST],
            "sampling_cost": cost[SAMPLING_COST],
            "diverged": flag[DIVERGED],
        }
        return cost[REWARD], flag[DIVERGED] or flag[FINISHED], info

    return read


@dataclass(frozen=True)
class Totals:
    """What each episode came to.

    Attributes:
        control_cost: (episodes, loops), per slot of the horizon.
        sampling_cost: (episodes, loops), per slot of the horizon.
        decisions: (episodes, loops), their number.
        waited: (episodes, loops), the sum of the waits, in slots.
        repairs: (episodes,), the number of masked actions that were moved.
        diverged: (episodes,).
        trips: (episodes, loops), their number. Their cost is part of the control cost.
        peaks: (episodes, all loops' states), the largest size of each.
        squares: In the same form, the mean square of each per slot. A loop with a setpoint has those of its
            outputs' errors there, and then zeros.
        saturation: (episodes, loops), the share of slots with an input at its limit.
    """

    control_cost: FloatArray
    sampling_cost: FloatArray
    decisions: IntArray
    waited: IntArray
    repairs: IntArray
    diverged: BoolArray
    trips: IntArray
    peaks: FloatArray
    squares: FloatArray
    saturation: FloatArray

    @property
    def cost(self) -> FloatArray:
        """(episodes,): the whole cost per slot."""
        return (self.control_cost + self.sampling_cost).sum(axis=1)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Put batches together, in their order."""
        return cls(*(np.concatenate([getattr(part, each.name) for part in parts]) for each in fields(cls)))

    def first(self, episodes: int) -> Self:
        return type(self)(*(getattr(self, each.name)[:episodes] for each in fields(self)))


class Recording(NamedTuple):
    """An episode's last `rows` slots; slot k is in row k % rows. Python holds a batch of these."""

    x: Array  # (rows, states)
    u: Array  # (rows, inputs)
    setpoints: Array  # (rows, states) as in Targets, if the network `tracks`
    events: Array  # (rows, loops) EVENTS
    rows: int  # 0: nothing is recorded


# The last two are of polling: the slots since the loop's last sample, or 0 if it sends none, and its fate.
EVENTS = np.dtype(
    [
        *((name, "?") for name in ("rough", "tripped", "command_lost", "woken")),
        ("waited", "i4"),
        ("received", "?"),
    ],
    align=True,
)
