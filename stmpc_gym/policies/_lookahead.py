"""The baselines that plan: the costs that they decide by, and the lookahead.

How a plan is costed, by `design.Advantage` and the beam search in the kernel:

- Each decision obeys the reservation rule, and costs its expected advantage. A loop's next decision is scored
  from its prediction and the noise by then. Its later ones are scored from the second moment that the
  plan's waits lead to, or for a plant of over 8 states, from a typical state.
- Under independent or bursty loss, each wait is charged for the chance that its sample is lost, times what
  the older prediction and the retries then cost. That cost comes from each loop alone, over three retries
  that must take a free slot. A loop that decides later in the plan may have lost its sample too, and then
  takes its best free wait. So a plan gains by leaving early slots open. The price of a slot counts retries.
- A plan pays the price for each slot that it leaves idle. On several channels it spans only a few slots.
  There a slot costs a little more the fuller it is than usual, which stands in for later conflicts.
- Where the loss depends on the slot, each slot of the cycle has its own price, which keeps the good slots for
  the loops that need them. The prices come from a linear programme in which every loop may mix its waits.
- Plans that lie far behind the best are dropped.
"""

from collections.abc import Sequence

from stmpc_gym._support.errors import counted, listed
from stmpc_gym._support.types import BoolArray, FloatArray, IntArray, Observation
from stmpc_gym._support.values import integer
from stmpc_gym.design import SHARED, Advantage, control_law, shared_gains, suitable_periods
from stmpc_gym.policies._base import AnyHorizon, ControlLike, Policy
from stmpc_gym.policies._gains import control_of
from stmpc_gym.scenario import Scenario, ScenarioLike
from stmpc_gym.simulation import Forecast


class WaitCosts(Forecast):
    """The costs that the strong baselines decide by. Call it with observations, or `plan` with it.

    It gives each wait's expected cost to the deciding loop, above that loop's usual cost.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        control: The gains, as in `Policy`.
        periods: A loop's usual cost is that of sampling at its period, in slots. By default they suit the
            network.
        price: What each sample is charged for its slot. By default it suits the network.
    """

    def __init__(
        self,
        scenario: ScenarioLike,
        control: ControlLike = SHARED,
        periods: int | Sequence[int] | None = None,
        price: float | None = None,
    ) -> None:
        scenario = Scenario.load(scenario)
        super().__init__(scenario, control_of(scenario, control), periods, price)  # type: ignore[arg-type]


class Lookahead(AnyHorizon, Policy):
    """Plans the next decisions of all loops by a beam search, and takes the first.

    A plan costs the sum of its decisions' expected advantages, so it sees what taking a slot costs the loops
    that decide next. It counts the chance that a sample is lost, and the slot that the retry will need.

    It follows each loop's uncertainty, so it suits plants whose modes oscillate or change sign. A plan covers
    only the loops that are due first, so its work does not grow with their number. It rests on its own
    network's calendar, so other channels or reservation periods are refused.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        depth: The decisions in a plan. By default up to 12.
        width: The plans that are kept after each decision. By default up to 48.
        periods: Terminal periods of its own, in slots, for its gains and for the time beyond the plan. By
            default it has the scenario's gains, and plans with the periods that suit the network.
    """

    _NOISE = "the mean noise"  # that it plans for

    def __init__(
        self,
        scenario: ScenarioLike,
        *,
        depth: int | None = None,
        width: int | None = None,
        periods: int | Sequence[int] | None = None,
    ) -> None:
        scenario = Scenario.load(scenario)
        super().__init__(
            scenario, shared_gains(scenario) if periods is None else control_law(scenario, periods)
        )
        self.depth = self._usual_depth() if depth is None else integer("depth", depth, 1, 1000)
        self.width = self._usual_width() if width is None else integer("width", width, 1, 1000)
        share = self._share_of_price()
        periods = suitable_periods(scenario, share) if periods is None else periods
        self.costs = WaitCosts(scenario, self.control, periods, share * Advantage.usual_price(scenario))
        self.description = (
            f"plans {counted(self.depth, 'decision')} ahead for {self._NOISE}, beam width {self.width}, "
            f"terminal periods {listed(self.control.periods)}"
        )

    def choose(self, observations: Observation, masks: BoolArray) -> IntArray:
        return self.costs.plan(observations, masks, self.depth, self.width, self._levels(observations))

    def _usual_depth(self) -> int:
        must_compete = len(self.scenario.loops) > self.scenario.channels
        return min(3 * loops_in_plan(self.scenario), 12) if must_compete else 1

    def _usual_width(self) -> int:
        covered = loops_in_plan(self.scenario)
        return 4 * covered if covered <= 4 else 6 * covered

    def _share_of_price(self) -> float:
        """Give the share of the usual price that it charges for a slot."""
        return 1.0

    def _refresh(self) -> None:
        self.costs = WaitCosts(self.scenario, self.control, self.costs.periods, self.costs.price)

    def _difference(self, scenario: Scenario) -> str | None:
        """Its plans obey its own network's calendar, and its periods suit that network."""
        if difference := super()._difference(scenario):
            return difference
        if (scenario.channels, scenario.periods) != (self.scenario.channels, self.scenario.periods):
            return "the channels or the periods differ"
        return None

    def _levels(self, observations: Observation) -> FloatArray | None:
        """Give the noise to plan for, as a multiple of each loop's mean. None trusts the design model."""
        return None


def loops_in_plan(scenario: Scenario) -> int:
    """Choose how many loops a plan covers. On several channels, more than 4 gains nothing."""
    return min(len(scenario.loops), 8 if scenario.channels == 1 else 4)
