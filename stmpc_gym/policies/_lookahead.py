"""Multi-step planning across loops."""

import copy
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Self

from stmpc_gym._support.errors import counted, listed
from stmpc_gym._support.memo import remembered
from stmpc_gym._support.policy_names import builder
from stmpc_gym._support.threads import in_background
from stmpc_gym._support.types import BoolArray, FloatArray, IntArray, Observation
from stmpc_gym._support.values import integer
from stmpc_gym.design import Advantage, control_law
from stmpc_gym.policies._base import Policy
from stmpc_gym.policies._costs import WaitCosts
from stmpc_gym.policies._noise_aware import NoiseAware
from stmpc_gym.policies._periodic import BestPeriodic
from stmpc_gym.policies._tuning import Race, is_tuned_quickly
from stmpc_gym.scenario import Scenario, ScenarioLike

_WORK = 6e6  # per candidate
LARGEST_TUNED = 100  # loops. Tuning takes both simpler baselines, which are slow to build on more
_Choice = tuple[tuple[int, ...], str]  # the terminal periods, and the name of a fallback to follow, if any


class Lookahead(Policy):
    """Plans the next decisions of all loops by a beam search, and takes the first.

    A plan costs the sum of its decisions' expected advantages, so it sees what taking a slot costs the loops
    that decide next. It plans up to the horizon of the scenario that it was built for.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        depth: The decisions in a plan. By default up to 12.
        width: The plans that are kept after each decision. By default up to 48.
        periods: Beyond the plan, each loop is taken to be sampled at its period, in slots. They are tuned if
            only the scenario is given.
    """

    thread_safe = True

    def __init__(
        self,
        scenario: ScenarioLike,
        depth: int | None = None,
        width: int | None = None,
        periods: int | Sequence[int] | None = None,
    ) -> None:
        scenario = Scenario.load(scenario)
        loops = len(scenario.loops)
        fallback = ""
        if depth is None and width is None and periods is None and loops <= LARGEST_TUNED:
            periods, fallback = _tuned(scenario)
        covered = reach(scenario)
        if depth is None:
            depth = min(3 * covered, 12) if loops > scenario.channels else 1
        self.depth = integer("depth", depth, 1, 1000)
        self.width = integer(
            "width", (4 if covered <= 4 else 6) * covered if width is None else width, 1, 1000
        )
        super().__init__(
            scenario,
            control_law(scenario, usual_periods(scenario) if periods is None else periods, name="lookahead"),
        )
        self.costs = WaitCosts(scenario, self.control, self.control.periods)
        self.description = (
            f"plans {counted(self.depth, 'decision')} ahead, beam width {self.width}, "
            f"terminal periods {listed(self.control.periods)}"
        )
        self._fallback = builder(fallback)(scenario) if fallback else None
        if fallback:
            self.description = f"follows the table of {fallback}, which no plan improves on here"

    def choose(self, observations: Observation, masks: BoolArray) -> IntArray:
        if self._fallback:
            return self._fallback.choose(observations, masks)  # type: ignore[no-any-return]
        return self.costs.plan(observations, masks, self.depth, self.width, self._levels(observations))

    def for_scenario(self, scenario: Scenario) -> Self:
        # Where slots differ, plans need the slot, which they read off the time left.
        super().for_scenario(scenario)
        if scenario.horizon == self.scenario.horizon or not (
            scenario.loss_depends_on_slot or any(scenario.first_slots)
        ):
            return self
        other, own = copy.copy(self), self.scenario.override(horizon=scenario.horizon)
        costs = WaitCosts(own, self.control, self.costs.periods, self.costs.price)
        vars(other).update(
            scenario=own, costs=costs, _fallback=self._fallback and self._fallback.for_scenario(own)
        )
        return other

    def _levels(self, observations: Observation) -> FloatArray | None:
        """The noise to plan for, as a multiple of each loop's mean. None trusts the design model."""
        return None


def reach(scenario: Scenario) -> int:
    """How many loops a plan should cover. On several channels, more than 4 gains nothing."""
    return min(len(scenario.loops), 8 if scenario.channels == 1 else 4)


def usual_periods(scenario: Scenario) -> tuple[int, ...]:
    return tuple(Advantage.usual_periods(scenario, Advantage.usual_price(scenario)))


@lru_cache(maxsize=16)
def _tuned(scenario: Scenario) -> _Choice:
    return remembered("lookahead", scenario, _Choice, partial(_race, scenario))


def _race(scenario: Scenario, fallback: bool = True) -> _Choice:
    """A plan is only as good as what it assumes beyond its end.

    The periods that each loop chooses for itself may not fit together, so those that the simpler baselines
    are known to live with are tried too. Where the best schedule is a long fixed pattern, no short plan finds
    it. The `fallback` is for those networks: a simpler baseline that beats every plan is followed instead.
    """
    # A large network gets only a few episodes as it is, and stepping fewer would be no faster.
    race: Race[_Choice] = Race(scenario, _WORK, is_tuned_quickly(scenario) and len(scenario.loops) <= 16)
    usual = usual_periods(scenario)  # first, as it designs the gains that both threads need
    periodic = in_background(partial(BestPeriodic, scenario))  # its solver uses one core
    aware = NoiseAware(scenario)
    tables = {"best-periodic": periodic(), "noise-aware": aware}
    followed = [(table.control.periods, name) for name, table in tables.items()]
    plans = [(periods, "") for periods in (usual, *(periods for periods, _ in followed))]
    race.consider(
        plans + followed if fallback else plans,
        lambda own, choice: tables[choice[1]] if choice[1] else Lookahead(own, periods=choice[0]),
        margin=0.005,
    )
    return race.best
