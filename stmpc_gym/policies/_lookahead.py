"""Multi-step planning across loops."""

from stmpc_gym._support.errors import counted
from stmpc_gym._support.types import BoolArray, IntArray, Observation
from stmpc_gym._support.values import whole
from stmpc_gym.design import control_law, designers, slot_price
from stmpc_gym.policies._base import Policy
from stmpc_gym.policies._costs import WaitCosts
from stmpc_gym.scenario import Scenario, ScenarioLike


class Lookahead(Policy):
    """Plans the next `depth` decisions of all loops by a beam search of `width`, and takes the first.

    A plan costs the sum of its decisions' expected advantages, so it sees what taking a slot costs the
    loops that decide next. It plans up to the horizon of the scenario that it was built for.
    """

    thread_safe = True

    def __init__(self, scenario: ScenarioLike, depth: int | None = None, width: int | None = None) -> None:
        scenario = Scenario.load(scenario)
        loops = len(scenario.loops)
        reach = min(loops, 8 if scenario.channels == 1 else 4)  # on several channels, more gains nothing
        if depth is None:
            depth = 3 * reach if loops > scenario.channels else 1
        self.depth = whole("depth", depth, 1, 1000)
        self.width = whole("width", 4 * reach if width is None else width, 1, 1000)
        price = 0.75 * slot_price(scenario)
        periods = [designer.best_period(price) for designer in designers(scenario)]
        super().__init__(scenario, control_law(scenario, periods, name="lookahead"))
        self.description = f"plans {counted(self.depth, 'decision')} ahead, beam width {self.width}"
        self.costs = WaitCosts(scenario, self.control)

    def choose(self, observations: Observation, masks: BoolArray) -> IntArray:
        return self.costs.plan(observations, masks, self.depth, self.width)
