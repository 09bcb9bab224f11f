"""The random policy."""

import copy
from typing import Self

import numpy as np

from stmpc_gym._types import BoolArray, IntArray, Observation
from stmpc_gym.design import control_law
from stmpc_gym.policies._base import Policy
from stmpc_gym.scenario import Scenario
from stmpc_gym.scenario._scenario import ScenarioLike
from stmpc_gym.scenario._values import whole


class Random(Policy):
    """A feasible wait, uniformly at random, under the paper's gains."""

    def __init__(self, scenario: ScenarioLike, seed: int = 0) -> None:
        scenario = Scenario.load(scenario)
        super().__init__(scenario, control_law(scenario))
        self._seed = whole("seed", seed, 0, 2**64)
        self._generator = np.random.default_rng(self._seed)

    def _choose(self, observations: Observation, masks: BoolArray) -> IntArray:
        return (masks + self._generator.random(masks.shape)).argmax(axis=1)

    def _for_episodes(self, first_seed: int) -> Self:
        """A copy with a stream of its own, so that a job's result does not depend on other jobs."""
        other = copy.copy(self)
        other._generator = np.random.default_rng([self._seed, first_seed])
        return other
