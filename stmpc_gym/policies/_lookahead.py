"""The baselines that plan: the costs that they decide by, the lookahead, and its kin for gusts and limits."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from stmpc_gym._support.errors import counted, listed, warn
from stmpc_gym._support.parallel import in_background
from stmpc_gym._support.types import BoolArray, FloatArray, IntArray, Observation
from stmpc_gym._support.values import integer
from stmpc_gym.design import Advantage, ControlLaw, best_schedule, control_law, designers
from stmpc_gym.policies._base import Choice, ControlLike, Designed, Traits, control_of
from stmpc_gym.policies._noise_aware import NoiseAware
from stmpc_gym.policies._tuning import Race, tuned
from stmpc_gym.scenario import Gusts, Scenario, ScenarioLike
from stmpc_gym.simulation import Forecast

_WORK = 6e6  # per candidate
LARGEST_TUNED = 100  # loops. Tuning takes both simpler baselines, which are slow to build on more
_CALM = Gusts(to_rough=0, to_calm=1, ratio=1)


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
    _traits = Traits(baseline=True, repeatable=True, decides_by="plan", designs="every period")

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
        if depth is None and width is None and periods is None and loops <= LARGEST_TUNED:
            choice = tuned("lookahead", scenario, effort, partial(_race, scenario))
        else:
            choice = Choice(
                control_law(scenario, usual_periods(scenario) if periods is None else periods).periods
            )
            if effort is not None:
                warn(
                    f"effort has no effect: tuning needs the scenario alone, of up to {LARGEST_TUNED} loops."
                )
        covered = reach(scenario)
        if depth is None:
            depth = min(3 * covered, 12) if loops > scenario.channels else 1
        self.depth = integer("depth", depth, 1, 1000)
        self.width = integer(
            "width", (4 if covered <= 4 else 6) * covered if width is None else width, 1, 1000
        )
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

    def _work_out(self) -> None:
        self.costs = WaitCosts(self.scenario, self.control, self.costs.periods, self.costs.price)

    def _difference(self, scenario: Scenario) -> str | None:
        """Its plans obey its own network's calendar, and its periods suit that network."""
        alike = (scenario.channels, scenario.periods) == (self.scenario.channels, self.scenario.periods)
        return super()._difference(scenario) or (None if alike else "the channels or the periods differ")

    def _levels(self, observations: Observation) -> FloatArray | None:
        """The noise to plan for, as a multiple of each loop's mean. None trusts the design model."""
        return None


def reach(scenario: Scenario) -> int:
    """How many loops a plan should cover. On several channels, more than 4 gains nothing."""
    return min(len(scenario.loops), 8 if scenario.channels == 1 else 4)


def usual_periods(scenario: Scenario) -> tuple[int, ...]:
    return tuple(Advantage.usual_periods(scenario, Advantage.usual_price(scenario)))


def _race(scenario: Scenario, quick: bool) -> Choice:
    """A plan is only as good as what it assumes beyond its end.

    The periods that each loop chooses for itself may not fit together, so those that the simpler baselines
    are known to live with are tried too. Where the best schedule is a long fixed pattern, no short plan finds
    it. So a simpler baseline that beats every plan is followed instead.
    """
    # A large network gets only a few episodes as it is, and stepping fewer would be no faster.
    race: Race[Choice] = Race(scenario, _WORK, quick and len(scenario.loops) <= 16)
    usual = usual_periods(scenario)  # first, as it designs the gains that both threads need
    solving = in_background(partial(best_schedule, scenario))  # its solver uses one core
    aware = NoiseAware(scenario, effort="quick" if quick else "thorough")
    best = solving()
    followed = [
        Choice(best.periods, offsets=best.offsets, follows="best-periodic"),
        Choice(aware.periods, aware.price, follows="noise-aware"),
    ]
    race.consider(
        [*map(Choice, (usual, best.periods, aware.periods)), *followed],
        lambda own, choice: choice.leader(own) if choice.follows else Lookahead._from_choice(own, choice),
        margin=0.005,
    )
    return race.best


class Reactive(Lookahead):
    """The lookahead, with each loop's noise scaled by its mean surprise. It is told nothing hidden.

    Where the world is the design model there are no surprises, and it is the lookahead.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
    """

    thread_safe = True
    _traits = Lookahead._traits
    _GAINS, _BELIEF = "reactive", "the noise that each loop's mean surprise suggests"

    def __init__(self, scenario: ScenarioLike) -> None:
        scenario = Scenario.load(scenario)
        if not scenario.uses("gusts"):
            super().__init__(scenario)
            return
        # Most loops are calm most of the time, which makes a slot cheaper than the mean noise suggests.
        price = Advantage.usual_price(scenario) / 2
        super().__init__(scenario, periods=Advantage.usual_periods(scenario, price))
        self.width = min(self.width, 16)
        self.control = ControlLaw(self._GAINS, self.control.tables)
        self.costs = WaitCosts(scenario, self.control, self.control.periods, price)
        self.description = f"plans {self.depth} decisions ahead, with {self._BELIEF}"

    def levels(self, observations: Observation) -> FloatArray:
        """Estimate each loop's noise from the fading mean of its surprises.

        Args:
            observations: (batch, size), as the environment gives them.

        Returns:
            (batch, loops), the noise variance to expect over each loop's next wait, as a multiple of its
            mean.
        """
        return self.layout.unsquash(observations[:, self.layout.surprises][:, 1::2]).clip(1e-3, 1e3)

    def _levels(self, observations: Observation) -> FloatArray | None:
        return self.levels(observations) if self.scenario.is_mismatched else None


class Adaptive(Reactive):
    """The lookahead, told the gusts and the input limits. It infers each loop's regime from its surprises.

    Where the world is the design model, it is the lookahead.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
    """

    thread_safe = True
    _traits = Lookahead._traits
    _GAINS, _BELIEF = "adaptive", "a belief about each loop's regime"

    def __init__(self, scenario: ScenarioLike) -> None:
        super().__init__(scenario := Scenario.load(scenario))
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
        last, mean = surprises[:, 0::2], surprises[:, 1::2]
        belief = self._share
        for surprise in (np.maximum(2 * mean - last, 0), last):
            # Rank times the surprise is the level times a chi-square of that rank.
            evidence = surprise * (1 / self._calm - 1 / self._rough) - np.log(self._rough / self._calm)
            rough = belief * np.exp(np.clip(self._ranks / 2 * evidence, -50, 50))
            belief = self._share + (rough / (rough + 1 - belief) - self._share) * self._memory
        return self._calm + belief * (self._rough - self._calm)
