"""Multi-step planning across loops."""

import numpy as np

from stmpc_gym._types import BoolArray, IntArray, Observation
from stmpc_gym.design import control_law
from stmpc_gym.design._advantage import advantage
from stmpc_gym.design._bound import slot_price
from stmpc_gym.design._designer import designers, per_kind
from stmpc_gym.policies._base import Policy
from stmpc_gym.policies._beam import PLAN, Known, Workspace, search
from stmpc_gym.policies._noise_aware import tune
from stmpc_gym.scenario import Scenario
from stmpc_gym.scenario._scenario import ScenarioLike
from stmpc_gym.scenario._values import whole
from stmpc_gym.simulation._model import build_model


class Lookahead(Policy):
    def __init__(self, scenario: ScenarioLike, depth: int = 16, width: int = 16, factor=1.0, na=0) -> None:
        scenario = Scenario.load(scenario)
        self.depth, self.width = whole("depth", depth, 1, 1000), whole("width", width, 1, 1000)
        price = slot_price(scenario) * factor
        super().__init__(scenario, control_law(scenario, tune(scenario)[0] if na else per_kind(scenario, lambda _, d: d.best_period(price))))
        self._model = build_model(scenario, self.control, advantage=advantage(scenario, self.control, price))
        noise = {kind: designers(scenario)[kind].lifted.W.ravel() for kind in dict.fromkeys(scenario._kinds)}
        starts = dict(zip(noise, np.cumsum([0, *map(len, noise.values())]), strict=False))
        self._noise = np.concatenate(list(noise.values())), np.array([starts[kind] for kind in scenario._kinds])

    def _choose(self, observations: Observation, masks: BoolArray) -> IntArray:
        seen, loops = self._layout.decode(observations), len(self.scenario.loops)
        left = np.rint(seen.remaining * self.scenario.horizon).astype(np.int64)
        countdowns = np.maximum(seen.countdowns, 0)
        known = Known(seen.loop, seen.predictions, seen.inputs, seen.ages, countdowns, masks, left, *self._noise)
        work = Workspace(
            slots=np.empty((2, self.width, loops), np.int64),
            plans=np.empty((2, self.width), PLAN),
            expected=np.empty((loops, masks.shape[1])),
            ready=np.empty(loops, np.bool_),
            load=np.empty(self.scenario.waits[-1] + 1, np.int64),
            vectors=np.empty((3, seen.sample.shape[1])),
        )
        actions = masks.argmax(axis=1)
        search(self._model[:], known[:], work[:], self.depth, actions)
        return actions
