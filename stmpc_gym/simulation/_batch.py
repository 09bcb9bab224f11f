"""A batch of episodes that move on in one call: what booking and polling share."""

import copy
import secrets
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from gymnasium.error import ResetNeeded

from stmpc_gym._kernel.batch import NO_STARTS, Episodes
from stmpc_gym._kernel.episode import KEEP, RESET
from stmpc_gym._kernel.outputs import Outcome, Recording, Totals
from stmpc_gym._support.errors import InputError
from stmpc_gym._support.types import BoolArray, FloatArray, IntArray
from stmpc_gym._support.values import integer
from stmpc_gym._support.watch import watcher
from stmpc_gym.scenario import Scenario, derived, tracking_of
from stmpc_gym.simulation._actions import checked_starts
from stmpc_gym.simulation._layout import ObservationLayout
from stmpc_gym.simulation._trace import Decision, Trace


class Scores(NamedTuple):
    """What the last seeded episode in each row of a batch came to."""

    seeds: IntArray  # -1 where there was none, or it did not run from that seed's start to its end
    totals: Totals
    trace: Trace | None  # of the first row, if it was asked for


class Batch(ABC):
    """Episodes that move on in one call. A simulator's `start` makes these.

    Bad input changes nothing, and any copy continues identically.
    """

    def __init__(self, scenario: Scenario, episodes: Episodes, recorded: int) -> None:
        """The last `recorded` slots are kept for `trace`."""
        self.size = episodes.size
        self._is_scored = False  # whether its episodes score a policy
        self._scenario = scenario
        self._episodes = episodes
        self._recorded = recorded
        self._started = False
        self._is_watched = watcher() is not None
        self._keeper: _ScoreKeeper | None = None
        episodes.seed(slice(None), np.arange(self.size) + secrets.randbits(62))  # type: ignore[arg-type]

    def reset(
        self,
        seeds: Sequence[int | None] | None = None,
        which: BoolArray | None = None,
        initial_states: Any = None,
    ) -> Outcome:
        """Start the episodes `which`, by default all. Without a seed, the last seed's next episode starts."""
        starts = NO_STARTS if initial_states is None else checked_starts(self._scenario, initial_states)
        if which is None:
            which = np.ones(self.size, dtype=bool)
        elif not isinstance(which, np.ndarray) or which.dtype != bool or which.shape != (self.size,):
            raise InputError(f"reset_mask must be a boolean array of shape ({self.size},).")
        elif not which.all():
            self._require_reset("a reset with reset_mask")
        self._episodes.require_unchanged()
        given = {} if seeds is None else self._checked_seeds(seeds, which)
        if self._keeper:
            self._keeper.close(self, which)
            self._keeper.open(given if initial_states is None else {})
        if given:
            self._episodes.seed(list(given), list(given.values()))
        self._started = True
        return self._episodes.step(np.where(which, RESET, KEEP), starts=starts)

    @abstractmethod
    def step(self, actions: Any, restart: BoolArray | None = None) -> Outcome:
        """Act in each episode, or start the next where `restart` is true. One that has ended stays so."""

    @abstractmethod
    def step_first(self, action: Any) -> Outcome:
        """Do `step` for a batch of one, in less time. The next such call overwrites the outcome."""

    @abstractmethod
    def masks(self) -> BoolArray:
        """(episodes, actions): the feasible ones."""

    def scenario_of(self, episode: int) -> Scenario:
        return self._scenario

    def reseed(self, seed: int) -> None:
        """Give the episodes other noise from now on."""
        self._require_reset("fork")
        if watching := watcher():
            watching.revealed()
        self._episodes.reseed(integer("seed", seed, 0, 2**128))

    def true_states(self, episode: int = 0) -> list[FloatArray]:
        """Look at each loop's plant, as no policy can."""
        self._require_reset("true_states")
        if watching := watcher():
            watching.revealed()
        flat = self._episodes.states(episode)
        return [flat[part] for part in _plants_of(self.scenario_of(episode))]

    def totals(self, rows: Any = slice(None)) -> Totals:
        """What each episode has come to so far."""
        return self._episodes.totals(rows)

    def deciding(self) -> IntArray:
        """(episodes,): the loop whose turn it is in each."""
        return self._episodes.deciding().copy()

    def ended(self) -> BoolArray:
        return self._episodes.ended()

    def loop_costs(self) -> FloatArray:
        """(episodes, loops): what each loop has cost so far."""
        return self._episodes.loop_costs()

    def trace(self) -> Trace:
        """The slots of the first episode that were recorded."""
        self._require_reset("render")
        if not self._recorded:
            raise InputError("this batch keeps no trace. Start it with the number of slots to record.")
        scenario = self.scenario_of(0)
        plants = _plants_of(scenario)
        slots, rows = self._episodes.recorded(0)
        events: tuple[str, ...] = ("rough", "tripped") if scenario.needs_true_plants else ()
        if scenario.uses("command_loss"):
            events = "rough", "tripped", "command_lost"
        optional: dict[str, Any] = {name: tuple(rows.events[name].T) for name in events}
        if scenario.uses("setpoint"):
            counts = [len(own.C) if (own := tracking_of(loop)) else 0 for loop in scenario.loops]
            pairs = zip(plants, counts, strict=True)
            optional["setpoints"] = tuple(rows.setpoints[:, part][:, :count] for part, count in pairs)
        if scenario.wake:
            optional["woken"] = tuple(rows.events["woken"].T)
        return Trace(
            scenario,
            slots,
            tuple(rows.x[:, part] for part in plants),
            tuple(rows.u[:, part] for part in ObservationLayout(scenario).inputs_of),
            self._decisions_in(slots, rows),
            bool(self.totals([0]).diverged[0]),
            **optional,
        )

    def score(self) -> None:
        """From now on its episodes score a policy, so that `totals` has the states' peaks and squares too."""
        self._is_scored = True
        self._episodes.measure()

    def keep_scores(self, traced: bool) -> None:
        """From now on, keep what a seeded episode came to when the next one starts, for `scores`."""
        self.score()
        self._keeper = _ScoreKeeper(self.totals(), traced)

    def scores(self) -> Scores:
        assert self._keeper is not None
        self._keeper.close(self, np.ones(self.size, dtype=bool))
        return Scores(self._keeper.seeds.copy(), copy.deepcopy(self._keeper.totals), self._keeper.trace)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        other = copy.copy(self)
        other._episodes = copy.deepcopy(self._episodes)  # noqa: SLF001
        return other

    @abstractmethod
    def _decisions_in(self, slots: range, rows: Recording) -> tuple[Decision, ...]:
        """List the first episode's decisions in the recorded slots."""

    def _checked_seeds(self, seeds: Sequence[int | None], which: BoolArray) -> dict[int, int]:
        if len(seeds) != self.size:
            raise InputError(f"there are {len(seeds)} seeds for {self.size} environments.")
        chosen = ((row, seed) for row, seed in enumerate(seeds) if seed is not None and which[row])
        return {row: integer("seed", seed, 0, 2**128) % 2**64 for row, seed in chosen}

    def _restarting(self, actions: IntArray, restart: BoolArray | None) -> IntArray:
        if restart is not None:
            actions[restart] = RESET
            if self._keeper:
                self._keeper.close(self, restart)
        return actions

    def _counted(self, out: Outcome) -> Outcome:
        if watching := watcher():
            watching.stepped(int(np.count_nonzero(out.wait)), self._is_scored)
        return out

    def _require_reset(self, what: str) -> None:
        if not self._started:
            raise ResetNeeded(f"{what} came before reset. Call reset first.")


@derived(by_horizon=False)
def _plants_of(scenario: Scenario) -> list[slice]:
    """Each loop's own states, without the inputs on their way."""
    parts = zip(ObservationLayout(scenario).states_of, scenario.loops, strict=True)
    return [slice(part.start, part.start + loop.states) for part, loop in parts]


class _ScoreKeeper:
    """Holds the fields of `Scores`, while wrappers start further episodes by themselves."""

    def __init__(self, totals: Totals, traced: bool) -> None:
        self.seeds = np.full(len(totals.diverged), -1)
        self.totals = totals
        self.trace: Trace | None = None
        self._traced = traced
        self._running = self.seeds.copy()  # the seeds of the episodes that are not yet kept

    def open(self, seeds: dict[int, int]) -> None:
        """Note the seeds, by row, of episodes that start."""
        for row, seed in seeds.items():
            self._running[row] = seed if seed < 2**63 else -1

    def close(self, batch: Batch, rows: BoolArray) -> None:
        """Keep the seeded episodes that have ended among these rows, which are about to be left."""
        ended = np.flatnonzero(rows & (self._running >= 0) & batch.ended())
        if len(ended):
            self.seeds[ended] = self._running[ended]
            for name, values in vars(batch.totals(ended)).items():
                getattr(self.totals, name)[ended] = values
            if self._traced and ended[0] == 0:
                self.trace = batch.trace()
        self._running[rows] = -1
