"""A batch of episodes: the kernel's state, and the calls that move it on."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from stmpc_gym._types import BoolArray, FloatArray, IntArray
from stmpc_gym.simulation import _entries
from stmpc_gym.simulation._structures import (
    CLOCK,
    PROGRESS,
    STREAMS,
    TERMINATED,
    Model,
    Outcome,
    State,
)

NO_STARTS = np.empty(0)


@dataclass(frozen=True)
class Totals:
    """What each episode came to."""

    control_cost: FloatArray  # (episodes, loops) per slot of the horizon
    sampling_cost: FloatArray  # (episodes, loops) per slot of the horizon
    decisions: IntArray  # (episodes, loops)
    waited: IntArray  # (episodes, loops) the sum of the waits applied
    repairs: IntArray  # (episodes,)
    diverged: BoolArray  # (episodes,)

    @property
    def cost(self) -> FloatArray:
        return (self.control_cost + self.sampling_cost).sum(axis=1)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))


class Batch:
    """Episodes of one model. All state is in plain arrays, so a copy or a pickle continues identically."""

    def __init__(self, model: Model, size: int, trace_rows: int = 0) -> None:
        network = model.network[0]
        loops, states, inputs = int(network["loops"]), int(network["states"]), int(network["inputs"])
        self.size = size
        self._widths = int(network["observation_size"]), int(network["actions"])
        self.model = model
        self.state = State(
            clocks=np.zeros(size, CLOCK),
            progress=np.zeros((size, loops), PROGRESS),
            streams=np.zeros((size, 1 + STREAMS * loops), np.uint64),
            vectors=np.zeros((size, 3 * states + inputs + network["widest"])),
            calendars=np.zeros((size, network["cells"]), np.int64),
            masks=np.zeros((size, network["actions"]), np.int8),
            trace=np.zeros((size, trace_rows, states + inputs)),
        )
        # numba works out the type of a plain tuple in C, but that of a named one in Python.
        self._arguments = tuple(model), tuple(self.state)

    @classmethod
    def seeded(cls, model: Model, seeds: Sequence[int], trace_rows: int = 0) -> Self:
        batch = cls(model, len(seeds), trace_rows)
        batch.state.streams[:, 0] = seeds
        return batch

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Planners copy often, so copies share the model."""
        other = copy.copy(self)
        other.state = State(*(array.copy() for array in self.state))
        other._arguments = self._arguments[0], tuple(other.state)
        return other

    def seed(self, index: int, seed: int) -> None:
        """Make the next episodes at `index` those of this seed."""
        self.state.streams[index, 0] = seed % 2**64

    def new_outcome(self) -> Outcome:
        return Outcome(
            np.empty((self.size, self._widths[0]), np.float32),
            np.empty((self.size, self._widths[1]), np.int8),
            np.empty((3, self.size)),
            np.empty((4, self.size), np.int64),
            np.empty((3, self.size), np.bool_),
        )

    def step(self, actions: IntArray, starts: FloatArray = NO_STARTS, out: Outcome | None = None) -> Outcome:
        """Apply a checked action, RESET or KEEP to each episode. The outcome is fresh, or `out`."""
        out = out or self.new_outcome()
        _entries.step(*self._arguments, out[:], actions, starts)
        return out

    def roll_out(self, table: FloatArray) -> Totals:
        """Run whole episodes under a packed score table."""
        _entries.roll_out(*self._arguments, table)
        return self.totals()

    def totals(self) -> Totals:
        progress, horizon = self.state.progress, self.model.network["horizon"][0]
        return Totals(
            control_cost=progress["control_cost"] / horizon,
            sampling_cost=progress["sampling_cost"] / horizon,
            decisions=progress["decisions"].copy(),
            waited=progress["next"].copy(),
            repairs=progress["repairs"].sum(axis=1),
            diverged=self.state.clocks["status"] == TERMINATED,
        )

    def play(self, predict: Callable[[Outcome, BoolArray], IntArray]) -> Totals:
        """Run whole episodes step by step. `predict(outcome, running)` returns checked actions for all."""
        outcome = self.step(np.full(self.size, _entries.RESET))
        while (running := ~(outcome.flags[0] | outcome.flags[1])).any():
            outcome = self.step(np.where(running, predict(outcome, running), _entries.KEEP))
        return self.totals()
