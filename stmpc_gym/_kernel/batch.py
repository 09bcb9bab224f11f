"""The kernel's state for a batch of episodes, behind plain arrays. Arguments are trusted."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, Self

import numpy as np

from stmpc_gym._kernel import entries
from stmpc_gym._kernel.compiler import bind
from stmpc_gym._kernel.owner import Owner
from stmpc_gym._kernel.reality import Reality
from stmpc_gym._kernel.structures import CLOCK, DIVERGED, PROGRESS, STREAMS, Model, Outcome, State
from stmpc_gym._kernel.world import World
from stmpc_gym._support.threads import Sharer
from stmpc_gym._support.types import BoolArray, FloatArray, IntArray

NO_STARTS = np.empty(0)
_PER_THREAD = 16_000  # numbers; a thread takes about as long to wake as to write a fifth of these


@dataclass(frozen=True)
class Totals:
    """What each episode came to."""

    control_cost: FloatArray  # (episodes, loops) per slot of the horizon
    sampling_cost: FloatArray  # (episodes, loops) per slot of the horizon
    decisions: IntArray  # (episodes, loops)
    waited: IntArray  # (episodes, loops) the sum of the waits applied
    repairs: IntArray  # (episodes,)
    diverged: BoolArray  # (episodes,)
    trips: IntArray  # (episodes, loops); their cost is part of the control cost

    @property
    def cost(self) -> FloatArray:
        return (self.control_cost + self.sampling_cost).sum(axis=1)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))


class Episodes(Owner):
    _bound: Callable[[], None] | None = None  # the kernel, with `step_first`'s arguments

    def __init__(self, model: Model, reality: Reality | None, size: int, trace_rows: int = 0) -> None:
        network = model.network[0]
        loops, states, inputs = int(network["loops"]), int(network["states"]), int(network["inputs"])
        self.size, self._model, self._reality = size, model, reality
        self._world = reality and reality.new_world(size)
        self._widths = int(network["observation_size"]), int(network["actions"])
        self._state = State(
            clocks=np.zeros(size, CLOCK),
            progress=np.zeros((size, loops), PROGRESS),
            streams=np.zeros((size, 1 + STREAMS * loops), np.uint64),
            vectors=np.zeros((size, 3 * states + inputs + network["widest"])),
            calendars=np.zeros((size, network["cells"]), np.int64),
            masks=np.zeros((size, network["actions"]), np.int8),
            trace=np.zeros((size, trace_rows, states + inputs + (2 * loops if reality else 0))),
        )
        self._share = Sharer(size, size * (self._widths[0] + 20) // _PER_THREAD)
        self._action, self._outcome = np.zeros(1, np.int64), self._new_outcome(1)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Planners copy often, so copies share the model."""
        other = object.__new__(type(self))
        vars(other).update(
            vars(self), _bound=None, _action=self._action.copy(), _outcome=self._new_outcome(1)
        )
        vars(other)["_state"] = State(*map(copy.copy, self._state))
        vars(other)["_world"] = self._world and World(*self._world[:3], *map(copy.copy, self._world[3:]))
        return other

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_bound": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if self._reality and self._world:
            self._world = self._reality.in_this_process(self._world)

    def seed(self, which: Any, seeds: Sequence[int]) -> None:
        """Make the next episodes at the index `which` those of these seeds, each below 2 ** 64."""
        self._state.streams[which, 0] = np.asarray(seeds, dtype=np.uint64)

    def step(self, actions: IntArray, starts: FloatArray = NO_STARTS) -> Outcome:
        """Apply an action, RESET or KEEP to each episode."""
        out = self._new_outcome(self.size)
        # numba works out the type of a plain tuple in C, but that of a named one in Python.
        arguments = self._model[:], self._state[:], self._world and self._world[:], out[:], actions, starts
        self._share(partial(entries.step, *arguments))
        if self._reality:
            self._reality.report_failures()
        return out

    def step_first(self, action: int) -> Outcome:
        """Step the first episode alone. The next such call overwrites the outcome."""
        self._action[0] = action
        if self._bound is None:
            arguments = (
                self._model[:],
                self._state[:],
                self._world and self._world[:],
                self._outcome[:],
                self._action,
                NO_STARTS,
            )
            self._bound = bind(entries.step, *arguments, 0, 1)
        self._bound()
        if self._reality:
            self._reality.report_failures()
        return self._outcome

    def roll_out(self, fresh: bool, until: int) -> None:
        """Run the episodes under the model's scores up to the slot `until`; if `fresh`, the next ones."""
        entries.roll_out(self._model[:], self._state[:], self._world and self._world[:], fresh, until)
        if self._reality:
            self._reality.report_failures()

    def totals(self) -> Totals:
        progress, horizon = self._state.progress, self._model.network["horizon"][0]
        return Totals(
            control_cost=progress["control_cost"] / horizon,
            sampling_cost=progress["sampling_cost"] / horizon,
            decisions=progress["decisions"].copy(),
            waited=progress["next"].copy(),
            repairs=progress["repairs"].sum(axis=1),
            diverged=self._state.clocks["status"] == DIVERGED,
            trips=self._world.hidden["trips"].copy() if self._world else np.zeros(progress.shape, np.int64),
        )

    def masks(self) -> BoolArray:
        return self._state.masks.astype(bool)

    def clock(self, index: int) -> tuple[int, int]:
        """The slot, and the loop that decides."""
        return self._state.clocks["slot"].item(index), self._state.clocks["loop"].item(index)

    def last_heard(self, index: int, loop: int) -> int:
        return int(self._state.progress["heard"][index, loop])

    def states(self, index: int) -> FloatArray:
        """All loops' true states, end to end."""
        return self._state.vectors[index, : self._model.network["states"][0]].copy()

    def recorded(self, index: int) -> tuple[range, FloatArray]:
        """The slots that the trace still holds, and a row for each: see Episode.trace."""
        ring, now = self._state.trace[index], self.clock(index)[0]
        slots = range(max(0, now - len(ring)), now)
        return slots, ring[np.array(slots, dtype=int) % len(ring)]

    def _new_outcome(self, size: int) -> Outcome:
        return Outcome(
            np.empty((size, self._widths[0]), np.float32),
            np.empty((size, self._widths[1]), np.int8),
            np.empty((3, size)),
            np.empty((4, size), np.int64),
            np.empty((3, size), np.bool_),
        )


def choose(model: Model, observations: np.ndarray, masks: BoolArray) -> IntArray:
    """The actions that `roll_out` takes."""
    actions, sample = np.empty(len(observations), np.int64), np.empty(model.network["widest"][0])
    entries.choose(model[:], observations, masks.view(np.int8), sample, actions)
    return actions
