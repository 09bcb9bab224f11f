"""A batch of episodes that move on in one call."""

import copy
import secrets
from collections import deque
from collections.abc import Sequence
from functools import cached_property
from operator import index
from typing import Any, NamedTuple, Self

import numpy as np
from gymnasium.error import ResetNeeded

from stmpc_gym._kernel.batch import NO_INPUTS, NO_STARTS, Episodes
from stmpc_gym._kernel.episode import KEEP, RESET
from stmpc_gym._kernel.outputs import Outcome, Totals
from stmpc_gym._support.errors import InputError
from stmpc_gym._support.types import BoolArray, FloatArray, IntArray
from stmpc_gym._support.values import integer
from stmpc_gym._support.watch import watcher
from stmpc_gym.scenario import Scenario
from stmpc_gym.simulation._actions import (
    checked_actions,
    checked_numbers,
    checked_starts,
    masked,
    most_inputs,
    nearest_feasible,
    outside_space,
)
from stmpc_gym.simulation._layout import ObservationLayout
from stmpc_gym.simulation._trace import Decision, Trace


class Batch:
    """Episodes that move on in one call. `Simulator.start` makes these.

    Bad input changes nothing, and any copy continues identically.

    Args:
        scenario: The network.
        episodes: Their state in the kernel.
        repairs: Whether a masked action is moved, or raises `InputError`.
        recorded: How many of the last slots are kept for `trace`.
        law: `ControlLaw.inputs`, if that supplies the inputs.
    """

    _is_watched = False
    _for_scoring = False  # whether its episodes score a policy

    def __init__(
        self, scenario: Scenario, episodes: Episodes, repairs: bool, recorded: int, law: Any = None
    ) -> None:
        self._law, self._most_inputs = law, most_inputs(scenario)  # the law is ControlLaw.inputs
        self.size, self._scenario, self._episodes = episodes.size, scenario, episodes
        self._choices, self._repairs, self._started = len(scenario.waits), repairs, False
        self._decisions: deque[Decision] | None = None
        self._is_watched = watcher() is not None
        if recorded:
            self._decisions = deque(maxlen=recorded * scenario.channels + len(scenario.loops))
        episodes.seed(slice(None), np.arange(self.size) + secrets.randbits(62))  # type: ignore[arg-type]

    def reset(
        self,
        seeds: Sequence[int | None] | None = None,
        which: BoolArray | None = None,
        initial_states: Any = None,
    ) -> Outcome:
        """Start episodes.

        Args:
            seeds: One per episode. Where there is none, the last seed's next episode starts.
            which: (episodes,), true where one is to start. By default everywhere.
            initial_states: One state per loop, for all episodes that start.

        Returns:
            Each episode's observation and mask.
        """
        starts = NO_STARTS if initial_states is None else checked_starts(self._scenario, initial_states)
        if which is None:
            which = np.ones(self.size, dtype=bool)
        elif not isinstance(which, np.ndarray) or which.dtype != bool or which.shape != (self.size,):
            raise InputError(f"reset_mask must be a boolean array of shape ({self.size},).")
        elif not which.all():
            self._require_reset("a reset with reset_mask")
        self._episodes.require_unchanged()
        if seeds is not None:
            if len(seeds) != self.size:
                raise InputError(f"there are {len(seeds)} seeds for {self.size} environments.")
            chosen = ((i, seed) for i, seed in enumerate(seeds) if seed is not None and which[i])
            given = {i: integer("seed", seed, 0, 2**128) % 2**64 for i, seed in chosen}
            self._episodes.seed(list(given), list(given.values()))
        if self._decisions is not None and which[0]:
            self._decisions.clear()
        self._started = True
        return self._episodes.step(np.where(which, RESET, KEEP), starts=starts)

    def step(self, actions: Any, restart: BoolArray | None = None, inputs: Any = None) -> Outcome:
        """Take a decision in each episode. One that has ended stays as it is.

        Args:
            actions: (episodes,), indices into `scenario.waits`.
            restart: (episodes,), true where the next episode is to start instead.
            inputs: (episodes, most inputs of any loop), to hold in place of the control law's.

        Returns:
            Each episode's observation, mask and reward.
        """
        self._require_reset("step")
        chosen = self._restarting(checked_actions(actions, (self.size,), self._choices), restart)
        if not self._repairs:
            for row in np.flatnonzero((chosen >= 0) & ~self.masks()[np.arange(self.size), chosen]):
                raise InputError(f"environment {row}: {self._masked(int(row), chosen[row])}")
        before = self._awaited() if self._decisions is not None else None
        return self._noted(before, self._episodes.step(chosen, self._inputs(chosen, inputs)))

    def step_first(self, action: Any) -> Outcome:
        """Do `step` for a batch of one, in less time.

        Args:
            action: An index into `scenario.waits`.

        Returns:
            The outcome. The next such call overwrites it.
        """
        try:
            chosen = index(action)
        except TypeError:
            raise outside_space(action, self._choices) from None
        if not 0 <= chosen < self._choices:
            raise outside_space(chosen, self._choices)
        if self._law:
            return self.step([chosen])
        if self._started and self._repairs and self._decisions is None and not self._is_watched:
            return self._episodes.step_first(chosen)
        if not self.masks()[0, chosen] and not self._repairs:
            raise self._masked(0, chosen)
        return self._noted(self._awaited(), self._episodes.step_first(chosen))

    def masks(self) -> BoolArray:
        """(episodes, waits): the feasible actions."""
        self._require_reset("action_masks")
        return self._episodes.masks()

    def true_states(self, episode: int = 0) -> list[FloatArray]:
        """Look at the plants, as no policy can.

        Args:
            episode: Its index in the batch.

        Returns:
            Each loop's true state.
        """
        self._require_reset("true_states")
        if watching := watcher():
            watching.revealed()
        flat = self._episodes.states(episode)
        return [flat[part] for part in self._plants]

    def deciding(self, episode: int = 0) -> int:
        """Ask whose turn it is.

        Args:
            episode: Its index in the batch.

        Returns:
            The index of the loop that decides.
        """
        return self._episodes.clock(episode)[1]

    def deciding_loops(self) -> IntArray:
        """(episodes,): the loop that decides in each."""
        return self._episodes.deciding().copy()

    def totals(self) -> Totals:
        """What each episode has come to so far."""
        return self._episodes.totals()

    def loop_costs(self) -> FloatArray:
        """(episodes, loops): what each loop has cost so far."""
        return self._episodes.loop_costs()

    def trace(self) -> Trace:
        """The slots of the first episode that were recorded."""
        self._require_reset("render")
        if self._decisions is None:
            raise InputError("this batch keeps no trace. Start it with the number of slots to record.")
        layout, (slots, rows) = ObservationLayout(self._scenario), self._episodes.recorded(0)
        events: tuple[str, ...] = ("rough", "tripped") if self._scenario.needs_true_plants else ()
        if self._scenario.uses("command_loss"):
            events = "rough", "tripped", "command_lost"
        traced_events: list[Any] = [tuple(rows.events[name].T) for name in events]
        return Trace(
            self._scenario,
            slots,
            tuple(rows.x[:, part] for part in self._plants),
            tuple(rows.u[:, part] for part in layout.inputs_of),
            tuple(decision for decision in self._decisions if decision.slot >= slots.start),
            bool(self.totals().diverged[0]),
            *traced_events,
        )

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        other = copy.copy(self)
        vars(other).update(_episodes=copy.deepcopy(self._episodes), _decisions=copy.copy(self._decisions))
        return other

    @cached_property
    def _plants(self) -> list[slice]:
        """Each loop's own states, without the inputs on their way."""
        parts = zip(ObservationLayout(self._scenario).states_of, self._scenario.loops, strict=True)
        return [slice(part.start, part.start + loop.states) for part, loop in parts]

    def _scored(self, traced: bool, always_repairs: bool) -> "ScoredBatch":
        return ScoredBatch(self, traced, always_repairs)

    def _restarting(self, actions: IntArray, restart: BoolArray | None) -> IntArray:
        if restart is not None:
            if (restart := np.asarray(restart)).shape != (self.size,) or restart.dtype != bool:
                raise InputError(f"restart must be a boolean array of shape ({self.size},).")
            actions[restart] = RESET
        return actions

    def _inputs(self, actions: IntArray, given: Any) -> FloatArray:
        if given is None and self._law:
            now = self._episodes.step(np.full(self.size, KEEP))
            applied = nearest_feasible(self._scenario, np.maximum(actions, 0), now.masks.astype(bool))
            given = self._law(now.observations, applied)
        elif given is None:
            return NO_INPUTS
        elif what := self._episodes.needs_gains():
            raise InputError(f"{what} holds only for inputs u = -L x, so no input can be given.")
        return checked_numbers("input", given, self.size, self._most_inputs)

    def _awaited(self) -> Decision:
        slot, loop = self._episodes.clock(0)
        feasible = tuple(np.compress(self._episodes.masks()[0], self._scenario.waits).tolist())
        return Decision(slot, loop, 0, feasible, self._episodes.last_heard(0, loop) == slot, False)

    def _noted(self, decision: Decision | None, out: Outcome) -> Outcome:
        if watching := watcher():
            watching.stepped(int(np.count_nonzero(out.wait)), self._for_scoring)
        if decision and self._decisions is not None and (wait := out.wait.item(0)):
            self._decisions.append(decision._replace(wait=wait, repaired=out.repaired.item(0)))
        return out

    def _masked(self, episode: int, action: int) -> InputError:
        slot, loop = self._episodes.clock(episode)
        return masked(self._scenario, loop, slot, action, self._episodes.masks()[episode])

    def _require_reset(self, what: str) -> None:
        if not self._started:
            raise ResetNeeded(f"{what} came before reset. Call reset first.")


class Scores(NamedTuple):
    """What the last seeded episode in each row of a batch came to."""

    seeds: IntArray  # -1 where there was none, or it did not run from that seed's start to its end
    totals: Totals
    trace: Trace | None  # of the first row, if it was asked for


class ScoredBatch(Batch):
    """Stands in for an environment's batch. It keeps what a seeded episode came to when the next starts."""

    _for_scoring = True

    def __init__(self, usual: Batch, traced: bool, always_repairs: bool) -> None:
        scenario, episodes = usual._scenario, usual._episodes
        recorded = scenario.horizon if traced or usual._decisions is not None else 0
        repairs = always_repairs or usual._repairs
        super().__init__(scenario, episodes.afresh(recorded), repairs, recorded, usual._law)
        self._traced, self._kept = traced, Scores(np.full(self.size, -1), self.totals(), None)
        self._open = np.full(self.size, -1)  # the seeds of the episodes that are not yet kept

    def reset(
        self,
        seeds: Sequence[int | None] | None = None,
        which: BoolArray | None = None,
        initial_states: Any = None,
    ) -> Outcome:
        self._keep(rows := np.ones(self.size, dtype=bool) if which is None else which)
        out = super().reset(seeds, which, initial_states)
        if seeds is not None and initial_states is None:
            self._open[rows] = np.array([-1 if s is None or s >= 2**63 else s for s in seeds])[rows]
        return out

    def step(self, actions: Any, restart: BoolArray | None = None, inputs: Any = None) -> Outcome:
        if restart is not None and restart.any():
            self._keep(restart)
        return super().step(actions, restart, inputs)

    def scores(self) -> Scores:
        self._keep(np.ones(self.size, dtype=bool))
        return copy.deepcopy(self._kept._replace(trace=None))._replace(trace=self._kept.trace)

    def _keep(self, rows: BoolArray) -> None:
        """Of these rows, which are about to be left."""
        ended = np.flatnonzero(rows & (self._open >= 0) & self._episodes.ended())
        if len(ended):
            self._kept.seeds[ended] = self._open[ended]
            for name, values in vars(self._episodes.totals(ended)).items():
                if values.size:
                    getattr(self._kept.totals, name)[ended] = values
            if self._traced and ended[0] == 0:
                self._kept = self._kept._replace(trace=self.trace())
        self._open[rows] = -1
