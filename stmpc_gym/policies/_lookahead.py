"""Multi-step planning across loops."""

import numpy as np

from stmpc_gym._types import BoolArray, FloatArray, IntArray, Observation
from stmpc_gym.design import control_law
from stmpc_gym.design._advantage import advantage, advantage_periods
from stmpc_gym.design._bound import slot_price
from stmpc_gym.design._designer import designers, per_kind
from stmpc_gym.design._schedule import rule_is_plain
from stmpc_gym.policies._base import Policy
from stmpc_gym.policies._beam import PLAN, Known, Workspace, search
from stmpc_gym.scenario import Scenario
from stmpc_gym.scenario._scenario import ScenarioLike
from stmpc_gym.scenario._values import whole
from stmpc_gym.simulation._model import build_model


class Lookahead(Policy):
    """Plans the next `depth` decisions of all loops by a beam search of `width`, and takes the first.

    A plan costs the sum of its decisions' expected advantages, so it sees what taking a slot costs the
    loops that decide next. It plans up to the horizon of the scenario that it was built for.
    """

    def __init__(self, scenario: ScenarioLike, depth: int | None = None, width: int | None = None) -> None:
        scenario = Scenario.load(scenario)
        loops = len(scenario.loops)
        reach = min(loops, 8 if scenario.channels == 1 else 4)  # on several channels, more gains nothing
        if depth is None:
            depth = 3 * reach if loops > scenario.channels else 1
        self.depth = whole("depth", depth, 1, 1000)
        self.width = whole("width", 4 * reach if width is None else width, 1, 1000)
        super().__init__(scenario, control_law(scenario, advantage_periods(scenario), name="lookahead"))
        self.description = (
            f"plans {self.depth} decision{'s' * (self.depth > 1)} ahead, beam width {self.width}"
        )

        costs = advantage(scenario, self.control)
        self._model = build_model(scenario, self.control, advantage=costs)
        self._cells = 0 if rule_is_plain(scenario) else self._model.network["cells"][0]
        noise = {kind: designers(scenario)[kind].lifted.W.ravel() for kind in dict.fromkeys(scenario._kinds)}
        starts = dict(zip(noise, np.cumsum([0, *map(len, noise.values())]), strict=False))
        self._expectations = (
            np.concatenate(list(noise.values())),
            np.array([starts[kind] for kind in scenario._kinds]),
            # On several channels a plan covers few slots, so a surcharge stands in for the later conflicts.
            costs.price / scenario.channels if scenario.channels > 1 else 0.0,
            _usual_load(scenario),
        )

    def _choose(self, observations: Observation, masks: BoolArray) -> IntArray:
        seen, loops = self._layout.decode(observations), len(self.scenario.loops)
        left = np.rint(seen.remaining * self.scenario.horizon).astype(np.int64)
        countdowns = np.maximum(seen.countdowns, 0)
        known = Known(
            seen.loop, seen.predictions, seen.inputs, seen.ages, countdowns, masks, left, *self._expectations
        )
        work = Workspace(
            slots=np.empty((2, self.width, loops), np.int64),
            plans=np.empty((2, self.width), PLAN),
            expected=np.empty((loops, masks.shape[1])),
            ready=np.empty(loops, np.bool_),
            load=np.empty(self.scenario.waits[-1] + 1, np.int64),
            calendar=np.empty(self._cells, np.int64),
            vectors=np.empty((3, seen.sample.shape[1])),
        )
        actions = masks.argmax(axis=1)
        search(self._model[:], known[:], work[:], self.depth, actions)
        return actions


def _usual_load(scenario: Scenario) -> FloatArray:
    """How many transmissions are booked w slots ahead, if each loop waits about its best period."""
    price = slot_price(scenario)
    periods = np.array(per_kind(scenario, lambda _, designer: designer.best_period(price)))
    ahead = np.arange(scenario.waits[-1] + 1)[:, None]
    return (np.clip((periods - ahead + 1) / 2, 0, 1) / periods).sum(axis=1)
