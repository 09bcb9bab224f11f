"""The baselines that plan: the costs that they decide by, and the lookahead.

How a plan is costed, by `design.Advantage` and the beam search in the kernel:

- Each decision obeys the reservation rule, and costs its expected advantage. A loop's next decision is scored
  from its prediction and the noise by then. Its later ones are scored from a typical state.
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

from collections.abc import Callable, Sequence
from functools import partial

from stmpc_gym._support.errors import counted, listed, warn
from stmpc_gym._support.threads import in_background
from stmpc_gym._support.types import BoolArray, FloatArray, IntArray, Observation
from stmpc_gym._support.values import integer
from stmpc_gym.design import Advantage, best_schedule, control_law
from stmpc_gym.policies._base import ControlLike, Policy
from stmpc_gym.policies._designed import Choice, Designed
from stmpc_gym.policies._gains import control_of
from stmpc_gym.policies._noise_aware import NoiseAware
from stmpc_gym.policies._tuning import Race, tuned
from stmpc_gym.scenario import Scenario, ScenarioLike
from stmpc_gym.simulation import Forecast

_WORK = 6e6  # per candidate
LARGEST_TUNED = 100  # loops. Tuning takes both simpler baselines, which are slow to build on more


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
        control: ControlLike = "mpc",
        periods: int | Sequence[int] | None = None,
        price: float | None = None,
    ) -> None:
        scenario = Scenario.load(scenario)
        super().__init__(scenario, control_of(scenario, control), periods, price)  # type: ignore[arg-type]


class Lookahead(Designed):
    """Plans the next decisions of all loops by a beam search, and takes the first.

    A plan costs the sum of its decisions' expected advantages, so it sees what taking a slot costs the loops
    that decide next. It counts the chance that a sample is lost, and the slot that the retry will need.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        depth: The decisions in a plan. By default up to 12.
        width: The plans that are kept after each decision. By default up to 48.
        periods: Beyond the plan, each loop is taken to be sampled at its period, in slots. They are tuned if
            only the scenario is given.
        effort: Of that tuning, as in `NoiseAware`.
    """

    thread_safe = True

    def __init__(
        self,
        scenario: ScenarioLike,
        depth: int | None = None,
        width: int | None = None,
        periods: int | Sequence[int] | None = None,
        *,
        effort: str | None = None,
    ) -> None:
        scenario = Scenario.load(scenario)
        loops = len(scenario.loops)
        is_tuned = depth is None and width is None and periods is None and loops <= LARGEST_TUNED
        if is_tuned:
            choice = tuned("lookahead", scenario, effort, partial(_search, scenario))
        else:
            if effort is not None:
                warn(
                    f"effort has no effect: tuning needs the scenario alone, of up to {LARGEST_TUNED} loops."
                )
            periods = usual_periods(scenario) if periods is None else periods
            choice = Choice(control_law(scenario, periods).periods)

        covered = loops_in_plan(scenario)
        if depth is None:
            depth = min(3 * covered, 12) if loops > scenario.channels else 1
        if width is None:
            width = 4 * covered if covered <= 4 else 6 * covered
        self.depth = integer("depth", depth, 1, 1000)
        self.width = integer("width", width, 1, 1000)
        super().__init__(scenario, control_law(scenario, choice.periods, name="lookahead"))
        self._store_choice(choice)
        self.costs = WaitCosts(scenario, self.control, self.control.periods)
        self.description = (
            f"plans {counted(self.depth, 'decision')} ahead, beam width {self.width}, "
            f"terminal periods {listed(self.control.periods)}"
        )
        if self.follows:
            self.description = f"follows the table of {self.follows}, which no plan improves on here"

    def choose(self, observations: Observation, masks: BoolArray) -> IntArray:
        if self._leader:
            return self._leader.choose(observations, masks)
        return self.costs.plan(observations, masks, self.depth, self.width, self._levels(observations))

    @staticmethod
    def _from_choice(scenario: Scenario, choice: Choice) -> "Lookahead":
        return Lookahead(scenario, periods=choice.periods)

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


def usual_periods(scenario: Scenario) -> tuple[int, ...]:
    return tuple(Advantage.usual_periods(scenario, Advantage.usual_price(scenario)))


def race_periods(
    scenario: Scenario,
    planner: Callable[[Scenario, Choice], Policy],
    preferred: Sequence[int],
    margin: float,
    quick: bool,
) -> Choice:
    """Choose a planner's terminal periods, since a plan is only as good as what it assumes beyond its end.

    The `preferred` periods may not fit together, so those that the simpler baselines are known to live with
    are tried too. Where the best schedule is a long fixed pattern, no short plan finds it. So a simpler
    baseline that beats every plan is followed instead. Each must save the share `margin` to be taken.
    """
    # A large network gets only a few episodes as it is, and stepping fewer would be no faster.
    race: Race[Choice] = Race(scenario, _WORK, quick and len(scenario.loops) <= 16)
    wait_for_schedule = in_background(partial(best_schedule, scenario))  # its solver uses one core
    aware = NoiseAware(scenario, effort="quick" if quick else "thorough")
    best = wait_for_schedule()
    planned = [Choice(tuple(periods)) for periods in (preferred, best.periods, aware.periods)]
    followed = [
        Choice(best.periods, offsets=best.offsets, follows="best-periodic"),
        Choice(aware.periods, aware.price, follows="noise-aware"),
    ]

    def build(sample: Scenario, choice: Choice) -> Policy:
        return choice.leader(sample) if choice.follows else planner(sample, choice)

    race.consider([*planned, *followed], build, margin)
    return race.best


def _search(scenario: Scenario, quick: bool) -> Choice:
    return race_periods(scenario, Lookahead._from_choice, usual_periods(scenario), 0.005, quick)
