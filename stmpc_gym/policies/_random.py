"""The random policy."""

import copy
from typing import Self

import numpy as np

from stmpc_gym._support.types import BoolArray, IntArray, Observation
from stmpc_gym._support.values import integer
from stmpc_gym.policies._base import Policy
from stmpc_gym.scenario import ScenarioLike


class Random(Policy):
    """Picks a feasible wait uniformly at random, under the paper's gains.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        seed: Of its choices.
    """

    def __init__(self, scenario: ScenarioLike, seed: int = 0) -> None:
        super().__init__(scenario)
        self._seed = integer("seed", seed, 0, 2**64)
        self._generator = np.random.default_rng(self._seed)

    def choose(self, observations: Observation, masks: BoolArray) -> IntArray:
        return (masks + self._generator.random(masks.shape)).argmax(axis=1)

    def for_episodes(self, first_seed: int) -> Self:
        # With a stream of its own, a job's result does not depend on other jobs.
        other = copy.copy(self)
        vars(other).update(_generator=np.random.default_rng([self._seed, first_seed]))
        return other
