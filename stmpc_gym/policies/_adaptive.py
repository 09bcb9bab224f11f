"""The planners for a world that differs from the model. They read each loop's noise off its surprises."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from stmpc_gym._catalog.policies import builder
from stmpc_gym._support.types import FloatArray, Observation
from stmpc_gym.design import Advantage, ControlLaw, designers
from stmpc_gym.policies._base import Policy
from stmpc_gym.policies._designed import Choice
from stmpc_gym.policies._lookahead import LARGEST_TUNED, Lookahead, WaitCosts, race_periods
from stmpc_gym.policies._tuning import Race, tuned
from stmpc_gym.scenario import Gusts, Scenario, ScenarioLike

_CALM = Gusts(to_rough=0, to_calm=1, ratio=1)
_FINAL_WORK = 2.4e7  # per candidate
_MARGIN = 0.03  # the share of the cost that other periods must save


class Reactive(Lookahead):
    """The lookahead, with each loop's noise scaled by its mean surprise. It is told nothing hidden.

    Where the world is the design model there are no surprises, and it is the lookahead.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        periods: The terminal periods, as in `Lookahead`. By default they are tuned.
        effort: Of that tuning, as in `NoiseAware`.
    """

    thread_safe = True
    _NAME = "reactive"
    _BELIEF = "the noise that each loop's mean surprise suggests"

    def __init__(
        self, scenario: ScenarioLike, periods: int | Sequence[int] | None = None, *, effort: str | None = None
    ) -> None:
        scenario = Scenario.load(scenario)
        if not scenario.uses("gusts"):
            super().__init__(scenario, periods=periods, effort=effort)
            return
        if periods is None and len(scenario.loops) <= LARGEST_TUNED:
            choice = tuned(self._NAME, scenario, effort, partial(_search, self._NAME, scenario))
            super().__init__(scenario, periods=choice.periods)
            self._store_choice(choice)
        else:
            super().__init__(
                scenario, periods=_calm_periods(scenario) if periods is None else periods, effort=effort
            )
        self.width = min(self.width, 16)
        self.control = ControlLaw(self._NAME, self.control.tables)
        self.costs = WaitCosts(scenario, self.control, self.control.periods, _calm_price(scenario))
        self.description = f"plans {self.depth} decisions ahead, with {self._BELIEF}"
        if self.follows:
            self.description = f"follows the table of {self.follows}, which no plan improves on here"

    def levels(self, observations: Observation) -> FloatArray:
        """Estimate each loop's noise from the fading mean of its surprises.

        Args:
            observations: (batch, size), as the environment gives them.

        Returns:
            (batch, loops), the noise variance to expect over each loop's next wait, as a multiple of its
            mean.
        """
        mean_surprises = observations[:, self.layout.surprises][:, 1::2]
        return self.layout.unsquash(mean_surprises).clip(1e-3, 1e3)

    def _levels(self, observations: Observation) -> FloatArray | None:
        return self.levels(observations) if self.scenario.is_mismatched else None


class Adaptive(Reactive):
    """The lookahead, told the gusts and the input limits. It infers each loop's regime from its surprises.

    Where the world is the design model, it is the lookahead.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        periods: The terminal periods, as in `Lookahead`. By default they are tuned.
        effort: Of that tuning, as in `NoiseAware`.
    """

    thread_safe = True
    _NAME = "adaptive"
    _BELIEF = "a belief about each loop's regime"

    def __init__(
        self, scenario: ScenarioLike, periods: int | Sequence[int] | None = None, *, effort: str | None = None
    ) -> None:
        scenario = Scenario.load(scenario)
        super().__init__(scenario, periods, effort=effort)
        gusts = [loop.gusts or _CALM for loop in scenario.loops]
        self._calm, self._rough = np.transpose([each.levels for each in gusts])
        self._share = np.array([each.rough_share for each in gusts])
        usual_wait = round(0.75 * scenario.waits[-1])
        self._memory = np.array([1 - each.to_rough - each.to_calm for each in gusts]) ** usual_wait
        pairs = zip(designers(scenario), self.control.periods, strict=True)
        self._ranks = np.array(
            [np.linalg.matrix_rank(designer.lifted.W[period]) for designer, period in pairs]
        )

    def levels(self, observations: Observation) -> FloatArray:
        """Estimate each loop's noise by a two-state filter, over its earlier surprises and then the last.

        Args:
            observations: (batch, size), as the environment gives them.

        Returns:
            (batch, loops), the noise variance to expect over each loop's next wait, as a multiple of its
            mean.
        """
        surprises = self.layout.unsquash(observations[:, self.layout.surprises])
        last = surprises[:, 0::2]
        mean = surprises[:, 1::2]
        earlier = np.maximum(2 * mean - last, 0)  # the fading mean before the last sample
        belief = self._share  # the chance of a rough spell
        for surprise in (earlier, last):
            # Rank times the surprise is the level times a chi-square of that rank.
            evidence = surprise * (1 / self._calm - 1 / self._rough) - np.log(self._rough / self._calm)
            rough = belief * np.exp(np.clip(self._ranks / 2 * evidence, -50, 50))
            posterior = rough / (rough + 1 - belief)
            belief = self._share + (posterior - self._share) * self._memory
        return self._calm + belief * (self._rough - self._calm)


def _calm_price(scenario: Scenario) -> float:
    """Most loops are calm most of the time, which makes a slot cheaper than the mean noise suggests."""
    return Advantage.usual_price(scenario) / 2


def _calm_periods(scenario: Scenario) -> list[int]:
    return Advantage.usual_periods(scenario, _calm_price(scenario))


def _search(name: str, scenario: Scenario, quick: bool) -> Choice:
    """Keep the periods for calm spells, unless others are clearly better."""
    planner: Any = builder(name)

    def build(sample: Scenario, choice: Choice) -> Policy:
        return choice.leader(sample) if choice.follows else planner(sample, choice.periods)

    calm = Choice(tuple(_calm_periods(scenario)))
    challenger = race_periods(scenario, build, calm.periods, _MARGIN, quick)
    if challenger == calm:
        return calm
    # Under gusts, a few episodes often mislead. So the two meet again on more.
    final: Race[Choice] = Race(scenario, _FINAL_WORK)
    final.consider([calm, challenger], build, _MARGIN)
    return final.best
