"""What the tuned policies share: episodes that no report uses, a race on them, and the results that ship."""

import math
from collections.abc import Callable, Iterable
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Generic, TypeVar

import msgspec
import numpy as np

from stmpc_gym._catalog.seeds import TUNING
from stmpc_gym._support.errors import one_of
from stmpc_gym._support.threads import thread_map
from stmpc_gym._support.types import FloatArray
from stmpc_gym.design import designers
from stmpc_gym.policies._base import Policy
from stmpc_gym.policies._designed import Choice
from stmpc_gym.policies._runner import Runner
from stmpc_gym.policies._running.evaluator import SMALLEST_BATCH
from stmpc_gym.scenario import Scenario, built_in_name, remembered

K = TypeVar("K")
SHIPPED = Path(__file__).with_name("tuned.json")  # baselines/tune.py writes it
_LONGEST = 20_000  # slots; by then the transient no longer matters
_FEW_KINDS = 4
_STAGES = (1 / 16, 1 / 4, 1 / 2, 3 / 4, 1)  # the shares of the episodes after which a candidate may drop out
_WORK = 4e7  # per candidate of a descent
_CANDIDATES = 300
_MARGIN = 0.001  # the share of the cost that a step of a quick descent must save


def tuning_sample(scenario: Scenario, work: float) -> tuple[Scenario, range]:
    """Choose the scenario and seeds that one candidate is tried on, at about `work` multiplications.

    The budget is counted in work, never in time, so that the result is the same on a slow machine.
    """
    per_slot = scenario.slot_work
    affordable = max(200, 4 * scenario.waits[-1], int(work / per_slot))
    horizon = min(scenario.horizon, _LONGEST, affordable)
    episodes = min(max(1, round(work / (per_slot * horizon))), 2000)
    return scenario.override(horizon=horizon), range(TUNING, TUNING + episodes)


def tuning_cost(policy: Policy) -> float:
    """Score a policy on episodes that no report uses, so that you can tune it fairly.

    They are the same in every call: as many as suit the scenario's size, of at most 20,000 slots.

    Args:
        policy: It runs on its own scenario.

    Returns:
        Its mean cost per slot.
    """
    scenario, seeds = tuning_sample(policy.scenario, 1e7)
    return float(Runner(policy, scenario).costs(seeds).mean())


def tuned(name: str, scenario: Scenario, effort: str | None, search: Callable[[bool], Choice]) -> Choice:
    """Get the choice that ships for this scenario. If none does, or `effort` is given, run `search(quick)`.

    The last steps of a thorough search gain about as much as it can err by, so a quick one is the default.
    Few kinds of loop give few candidates, and there it would save little.
    """
    if effort is None:
        key = f"{built_in_name(scenario, exactly=True)} {scenario.horizon} {name}"
        if key in _shipped():
            return _shipped()[key]
        effort = "quick" if len(set(scenario.kinds)) > _FEW_KINDS else "thorough"
    quick = one_of("effort", effort, ("quick", "thorough")) == "quick"
    return remembered(f"{name} {effort}", scenario, Choice, lambda: search(quick))


@cache
def _shipped() -> dict[str, Choice]:
    """Read the choices that ship, by scenario, horizon and policy."""
    return msgspec.convert(msgspec.json.decode(SHIPPED.read_bytes())["choices"], dict[str, Choice])


class Race(Generic[K]):
    """Finds the cheapest of some candidates, which all meet the same episodes.

    A `quick` race has half of the episodes, and gives up sooner on a candidate that lies behind.
    """

    def __init__(self, scenario: Scenario, work: float, quick: bool = False) -> None:
        self.work = work / 2 if quick else work
        self.scenario, self.seeds = tuning_sample(scenario, self.work)
        self.tried: set[K] = set()
        self.best: K
        self._best_costs: FloatArray | None = None
        self._deviations = 1.5 if quick else 4  # by which a candidate must lie behind to be dropped

    def consider(self, keys: Iterable[K], build: Callable[[Scenario, K], Policy], margin: float = 0) -> None:
        """Try the policies that `build` makes, side by side.

        In their order, each becomes the best if it costs less than the best so far by the share `margin`.
        """
        new = [key for key in dict.fromkeys(keys) if key not in self.tried]
        self.tried.update(new)

        def run(key: K) -> FloatArray | None:
            return self._costs(build(self.scenario, key), margin)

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

    def _costs(self, policy: Policy, margin: float) -> FloatArray | None:
        """Run a candidate's episodes. Returns None once it lies behind by more than the rest can make up."""
        runner = Runner(policy, self.scenario)
        if self._best_costs is None:
            return runner.costs(self.seeds)
        episodes = len(self.seeds)
        ends = sorted({min(max(int(episodes * share), 12), episodes) for share in _STAGES})
        costs = np.empty(0)
        for end in ends:
            costs = np.append(costs, runner.costs(self.seeds[len(costs) : end]))
            if end < episodes:
                behind = costs - (1 - margin) * self._best_costs[:end]
                standard_error = behind.std(ddof=1) * math.sqrt(1 / end - 1 / episodes)
                if behind.mean() > self._deviations * standard_error:
                    return None
        return costs


class Descent(Race[Choice]):
    """A race of terminal periods, which stops taking candidates once they have had their share of work."""

    def __init__(self, scenario: Scenario, build: Callable[[Scenario, Choice], Policy], quick: bool) -> None:
        super().__init__(scenario, _WORK, quick)
        work = scenario.slot_work * self.scenario.horizon * len(self.seeds)
        packing = 3e4 * len(scenario.loops) + 5e5 * len(set(scenario.kinds))  # of the tables, as work
        self._allowed = math.ceil(max(8, _CANDIDATES * self.work / max(self.work, work, packing)))
        self._build = build
        self._margin = _MARGIN if quick else 0.0

    def attempt(self, choices: Iterable[Choice]) -> None:
        new = (choice for choice in dict.fromkeys(choices) if choice not in self.tried)
        self.consider(islice(new, self._allowed - len(self.tried)), self._build, self._margin)

    def vary_each_period(self, near: bool = False) -> None:
        """Try other periods for one kind of loop after another. With `near`, only the two next ones."""
        for kind in dict.fromkeys(self.scenario.kinds):
            rivals = _rivals(list(designers(self.scenario)[kind].rates), self.best.periods[kind], near)
            self.attempt([self._with_period(kind, rival) for rival in rivals])

    def _with_period(self, kind: int, period: int) -> Choice:
        pairs = zip(self.scenario.kinds, self.best.periods, strict=True)
        return self.best._replace(periods=tuple(period if each == kind else old for each, old in pairs))


def _rivals(periods: list[int], current: int, near: bool) -> list[int]:
    """List the periods that are worth trying instead of the current one."""
    place = periods.index(current)
    places = {place - 1, place + 1}
    if not near:
        places |= {place - 2, place + 2, place // 2, 2 * place + 1, 0}
    return [periods[other] for other in sorted(places) if 0 <= other < len(periods)]
