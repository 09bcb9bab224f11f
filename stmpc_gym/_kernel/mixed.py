"""A batch whose episodes each run on a network of their own. Arguments are trusted."""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from stmpc_gym._kernel import outputs
from stmpc_gym._kernel.batch import NO_INPUTS, NO_STARTS, BookedEpisodes
from stmpc_gym._kernel.controller.samples import Sizes
from stmpc_gym._kernel.controller.structures import Model
from stmpc_gym._kernel.episode import RESET
from stmpc_gym._kernel.memory import Owner
from stmpc_gym._kernel.outputs import Outcome, Recording, Totals
from stmpc_gym._kernel.rows import RowCalls, features, steps
from stmpc_gym._kernel.schedulers.features import Terms, bound_features
from stmpc_gym._kernel.world.packing import PackedPlants
from stmpc_gym._kernel.world.structures import CONDITION
from stmpc_gym._support.threads import spread
from stmpc_gym._support.types import BoolArray, FloatArray, IntArray, Observation

_LEAST_ROWS = 32  # for a thread


class Packed(NamedTuple):
    """One network."""

    model: Model
    plants: PackedPlants
    features: tuple[Model, Terms] | None  # if those are observed


class MixedEpisodes(Owner):
    """It has the methods of `BookedEpisodes`, and action a is the wait a + 1.

    Each row is a batch of one, whose kernel writes straight into its part of the shared arrays. An episode
    with the key k runs on `load(k % count)`.
    """

    def __init__(
        self,
        load: Callable[[int], Packed],
        count: int,
        sizes: Sizes,
        *,
        size: int,
        observation_size: int,
        recorded: int,
        takes_inputs: bool,
    ) -> None:
        self.size = size
        self.networks = np.zeros(size, np.int64)  # the index of each row's
        self.raw: dict[int, Observation] = {}  # by row, the observation from which its features are made
        self._load = load
        self._count = count
        self._sizes = sizes
        self._recorded = recorded
        self._measures = False
        self._can_fail = False  # whether any plant so far was a user's function
        first = load(0)
        self._rows = [BookedEpisodes(first.model, first.plants, 1, recorded) for _ in range(size)]
        self._actions = np.zeros((size, 1), np.int64)
        self._inputs = np.zeros((size, 1, sizes.inputs if takes_inputs else 0))
        self._own_actions = np.zeros((size, sizes.waits), np.int64)  # each wait's index in the row's network
        self._masks = np.zeros((size, sizes.waits), np.int8)
        self._out = Outcome(  # the first axis leads to a batch of one
            np.zeros((size, 1, observation_size), np.float32),
            np.zeros((size, 1, sizes.waits + 1), np.int8),  # the last stays 0, for the waits that it lacks
            np.zeros((size, len(outputs.COSTS), 1)),
            np.zeros((size, len(outputs.COUNTS), 1), np.int64),
            np.zeros((size, len(outputs.FLAGS), 1), np.bool_),
        )
        self._conditions = np.zeros((size, sizes.loops), CONDITION)  # the rows keep theirs here
        self._calls: list[RowCalls] = []  # the rows' steps and any features, bound to those arrays

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_calls": [], "raw": {}}

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        other = copy.copy(self)
        other._rows = copy.deepcopy(self._rows)  # noqa: SLF001
        return other

    def seed(self, which: Any, seeds: Sequence[int]) -> None:
        for row, seed in zip(np.arange(self.size)[which].tolist(), seeds, strict=True):
            self._rows[row].seed([0], [seed])

    def reseed(self, seed: int) -> None:
        for row, episodes in enumerate(self._rows):
            episodes.reseed([seed, row])

    def measure(self) -> None:
        self._measures = True
        for episodes in self._rows:
            episodes.measure()

    def step(self, actions: IntArray, inputs: FloatArray = NO_INPUTS, *, starts: Any = NO_STARTS) -> Outcome:
        if not self._calls:
            runs = [steps] if self._load(0).features is None else [steps, features]
            self._calls = [RowCalls(run, self.size) for run in runs]
            for row in range(self.size):
                self._bind(row)
        for row in np.flatnonzero(actions == RESET).tolist():
            self._move_on(row)
        rows, wanted = np.arange(self.size), np.maximum(actions, 0)
        applied = self._nearest_feasible(wanted)
        self._actions[:, 0] = np.where(actions < 0, actions, self._own_actions[rows, applied])
        if inputs.size:
            self._inputs[:, 0] = inputs

        spread(self._run, self.size, 1 if self._can_fail else self.size // _LEAST_ROWS)

        for episodes in self._rows if self._can_fail else ():
            episodes.report_failures()
        observations, masks, costs, counts, flags = self._out
        self._masks = np.take_along_axis(masks[:, 0], self._own_actions, axis=1)
        by_episode = (part[:, :, 0].T.copy() for part in (costs, counts, flags))
        out = Outcome(observations[:, 0].copy(), self._masks.copy(), *by_episode)
        out.repaired[:] = (applied != wanted) & (out.wait > 0)
        return out

    def step_first(self, action: int) -> Outcome:
        return self.step(np.array([action]))

    def masks(self) -> BoolArray:
        return self._masks.astype(bool)

    def totals(self, rows: Any = slice(None)) -> Totals:
        """Those rows must be on networks of one size."""
        return Totals.join([self._rows[row].totals() for row in np.arange(self.size)[rows]])

    def loop_costs(self) -> FloatArray:
        return self._conditions["control_cost"] + self._conditions["sampling_cost"]

    def ended(self) -> BoolArray:
        return self._out.flags[:, outputs.DIVERGED, 0] | self._out.flags[:, outputs.FINISHED, 0]

    def deciding(self) -> IntArray:
        return self._out.counts[:, outputs.LOOP, 0]

    def clock(self, index: int) -> tuple[int, int]:
        return self._rows[index].clock(0)

    def states(self, index: int) -> FloatArray:
        return self._rows[index].states(0)

    def recorded(self, index: int) -> tuple[range, Recording]:
        return self._rows[index].recorded(0)

    def last_heard(self, index: int, loop: int) -> int:
        return self._rows[index].last_heard(0, loop)

    def needs_gains(self) -> str:
        return self._rows[0].needs_gains()

    def require_unchanged(self) -> None:
        """A row checks its plants when its episode starts."""

    def _move_on(self, row: int) -> None:
        """Put a row on the network of its next episode."""
        key = self._rows[row].key(0)
        self.networks[row] = key % self._count
        packed = self._load(key % self._count)
        episodes = self._rows[row] = BookedEpisodes(packed.model, packed.plants, 1, self._recorded)
        episodes.seed([0], [key])
        self._can_fail |= packed.plants.can_fail
        if self._measures:
            episodes.measure()
        self._out.observations[row] = 0
        self._bind(row)

    def _run(self, first: int, last: int) -> None:
        for calls in self._calls:
            calls(first, last)

    def _bind(self, row: int) -> None:
        for calls, call in zip(self._calls, self._bound(row), strict=True):
            calls.put(row, call)

    def _bound(self, row: int) -> Sequence[partial]:
        model, _, terms = self._load(int(self.networks[row]))
        self._own_actions[row] = self._sizes.waits
        self._own_actions[row, model.waits - 1] = np.arange(len(model.waits))
        self._conditions[row] = 0
        self._rows[row].keep_conditions_in(self._conditions[row : row + 1, : model.network["loops"]])
        out = Outcome(*(part[row] for part in self._out))
        if terms is None:
            return (self._rows[row].bound_step(out, self._actions[row], self._inputs[row]),)
        raw = np.zeros((1, model.network["observation_size"]), np.float32)
        self.raw[row] = raw
        step = self._rows[row].bound_step(
            out._replace(observations=raw), self._actions[row], self._inputs[row]
        )
        return step, bound_features(*terms, raw, out.observations, self._sizes.waits)

    def _nearest_feasible(self, wanted: IntArray) -> IntArray:
        """Move each masked wait to the nearest feasible one, or the shorter of two."""
        applied = wanted.copy()
        rows = np.flatnonzero(self._masks[np.arange(self.size), wanted] == 0)
        gaps = np.abs(np.arange(self._sizes.waits) - wanted[rows, None])
        applied[rows] = np.where(self._masks[rows], gaps, self._sizes.waits).argmin(axis=1)
        return applied
