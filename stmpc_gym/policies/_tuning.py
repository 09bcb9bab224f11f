"""What the tuned policies share: episodes that no report uses, and a race on them."""

import math
from collections.abc import Callable, Iterable
from typing import Generic, TypeVar

import numpy as np

from stmpc_gym._catalog.seeds import TUNING
from stmpc_gym._support.threads import thread_map
from stmpc_gym._support.types import FloatArray
from stmpc_gym.policies._base import BasePolicy
from stmpc_gym.policies._running.entrance import evaluator_for
from stmpc_gym.policies._running.evaluator import SMALLEST_BATCH
from stmpc_gym.scenario import Scenario

K = TypeVar("K")
_LONGEST = 20_000  # slots; by then the transient no longer matters
_STAGES = (1 / 16, 1 / 4, 1 / 2, 3 / 4, 1)  # the shares of the episodes after which a candidate may drop out


def tuning_sample(scenario: Scenario, work: float) -> tuple[Scenario, range]:
    """Choose the scenario and seeds that one candidate is tried on, at about `work` multiplications.

    The budget is counted in work, never in time, so that the result is the same on a slow machine.
    """
    per_slot = scenario.slot_work
    affordable = max(200, 4 * scenario.waits[-1], int(work / per_slot))
    horizon = min(scenario.horizon, _LONGEST, affordable)
    episodes = min(max(1, round(work / (per_slot * horizon))), 2000)
    return scenario.override(horizon=horizon), range(TUNING, TUNING + episodes)


def tuning_cost(policy: BasePolicy) -> float:
    """Score a policy on episodes that no report uses, so that you can tune it fairly.

    They are the same in every call: as many as suit the scenario's size, of at most 20,000 slots.

    Args:
        policy: It runs on its own scenario.

    Returns:
        Its mean cost per slot.
    """
    scenario, seeds = tuning_sample(policy.scenario, 1e7)
    return float(evaluator_for(policy, scenario).costs(seeds).mean())


class Race(Generic[K]):
    """Finds the cheapest of some candidates, which all meet the same episodes.

    `build` makes a candidate's policy for a scenario. A `quick` race has half of the episodes, and gives up
    sooner on a candidate that lies behind.
    """

    def __init__(
        self, scenario: Scenario, work: float, build: Callable[[Scenario, K], BasePolicy], quick: bool = False
    ) -> None:
        self._build = build
        self.work = work / 2 if quick else work
        self.scenario, self.seeds = tuning_sample(scenario, self.work)
        self.tried: set[K] = set()
        self.best: K
        self._best_costs: FloatArray | None = None
        self._deviations = 1.5 if quick else 4  # by which a candidate must lie behind to be dropped

    def consider(self, keys: Iterable[K], margin: float = 0) -> None:
        """Try candidates side by side.

        In their order, each becomes the best if it costs less than the best so far by the share `margin`.
        """
        new = [key for key in dict.fromkeys(keys) if key not in self.tried]
        self.tried.update(new)

        def run(key: K) -> FloatArray | None:
            return self._costs(self._build(self.scenario, key), margin)

        if self._best_costs is None and new:  # the others need one to race against
            self.best = new.pop(0)
            self._best_costs = run(self.best)
        in_threads = len(self.seeds) >= SMALLEST_BATCH
        results = list(thread_map(run, new) if in_threads else map(run, new))
        for key, costs in zip(new, results, strict=True):
            assert self._best_costs is not None
            if costs is not None and costs.mean() < (1 - margin) * self._best_costs.mean():
                self.best = key
                self._best_costs = costs

    def _costs(self, policy: BasePolicy, margin: float) -> FloatArray | None:
        """Run a candidate's episodes. Returns None once it lies behind by more than the rest can make up."""
        evaluator = evaluator_for(policy, self.scenario)
        if self._best_costs is None:
            return evaluator.costs(self.seeds)
        episodes = len(self.seeds)
        ends = sorted({min(max(int(episodes * share), 12), episodes) for share in _STAGES})
        costs = np.empty(0)
        for end in ends:
            costs = np.append(costs, evaluator.costs(self.seeds[len(costs) : end]))
            if end < episodes:
                behind = costs - (1 - margin) * self._best_costs[:end]
                standard_error = behind.std(ddof=1) * math.sqrt(1 / end - 1 / episodes)
                if behind.mean() > self._deviations * standard_error:
                    return None
        return costs
