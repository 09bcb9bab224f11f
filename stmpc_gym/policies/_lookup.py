"""Schedulers that are a lookup table, the paper's MPC first."""

from collections.abc import Sequence

import numpy as np

from stmpc_gym._types import BoolArray, IntArray, Observation
from stmpc_gym.design import ControlLaw, control_law
from stmpc_gym.design._scores import ScoreTable, mpc_scores
from stmpc_gym.policies._base import Policy
from stmpc_gym.scenario import Scenario
from stmpc_gym.scenario._scenario import ScenarioLike
from stmpc_gym.simulation._entries import choose
from stmpc_gym.simulation._model import build_model
from stmpc_gym.simulation._scoring import pack_scores


class LookupPolicy(Policy):
    """Picks the feasible wait of least score, so whole episodes can run inside the kernel."""

    def __init__(self, scenario: Scenario, control: ControlLaw, scores: Sequence[ScoreTable]) -> None:
        super().__init__(scenario, control)
        self._model = build_model(scenario, control)
        self._table = pack_scores(scenario, scores)

    def _choose(self, observations: Observation, masks: BoolArray) -> IntArray:
        actions = np.empty(len(observations), dtype=np.int64)
        sample = np.empty(self._layout.sample.stop - self._layout.sample.start)
        choose(self._model[:], self._table, observations, masks.view(np.int8), sample, actions)
        return actions


class SelfTriggeredMPC(LookupPolicy):
    """The MPC of Henriksson et al.: the feasible wait i that minimises alpha / i + x' P_i x."""

    def __init__(self, scenario: ScenarioLike) -> None:
        scenario = Scenario.load(scenario)
        super().__init__(scenario, control_law(scenario), mpc_scores(scenario))
