"""What the tuned policies share: a sample of episodes that no report uses."""

import math
from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np

from stmpc_gym._support.seeds import TUNING
from stmpc_gym._support.types import FloatArray
from stmpc_gym.policies._base import Policy
from stmpc_gym.policies._runner import Runner
from stmpc_gym.scenario import Scenario

K = TypeVar("K")
_LONGEST = 20_000  # slots; by then the transient no longer matters


def tuning_sample(scenario: Scenario, work: float) -> tuple[Scenario, range]:
    """The scenario and seeds that one candidate is tried on, at about `work` multiplications.

    The budget is counted in work, never in time, so that the result is the same on a slow machine.
    """
    per_slot = scenario.slot_work
    horizon = min(scenario.horizon, _LONGEST, max(200, 4 * scenario.waits[-1], int(work / per_slot)))
    episodes = min(max(1, round(work / (per_slot * horizon))), 2000)
    return scenario.override(horizon=horizon), range(TUNING, TUNING + episodes)


def tuning_cost(policy: Policy) -> float:
    """The policy's mean cost per slot on episodes that no report uses, the same ones in every call.

    There are as many as suit the size of its scenario, over at most 20,000 slots.
    """
    scenario, seeds = tuning_sample(policy.scenario, 1e7)
    return float(Runner(policy, scenario).costs(seeds).mean())


class Race(Generic[K]):
    """Finds the cheapest of some candidates, which all meet the same episodes."""

    def __init__(self, scenario: Scenario, work: float) -> None:
        self.scenario, self.seeds = tuning_sample(scenario, work)
        self.tried: set[K] = set()
        self.best: K
        self._least: FloatArray | None = None

    def consider(self, key: K, build: Callable[[Scenario], Policy], margin: float = 0.0) -> None:
        """Try the policy that `build` makes. It must cost less than the best so far by the share `margin`."""
        if key in self.tried:
            return
        self.tried.add(key)
        runner, costs, count = Runner(build(self.scenario), self.scenario), np.empty(0), len(self.seeds)
        for end in sorted({min(max(count // share, 12), count) for share in (16, 4, 1)}):
            costs = np.append(costs, runner.costs(self.seeds[len(costs) : end]))
            if self._least is not None and _cannot_catch_up(costs - self._least[:end], count):
                return
        if self._least is None or costs.mean() < (1 - margin) * self._least.mean():
            self.best, self._least = key, costs


def _cannot_catch_up(differences: FloatArray, count: int) -> bool:
    """Whether the first episodes leave a candidate behind by more than the rest will plausibly make up."""
    if (done := len(differences)) == count:
        return False
    return bool(differences.mean() > 4 * differences.std(ddof=1) * math.sqrt(1 / done - 1 / count))
