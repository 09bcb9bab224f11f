"""Tuning the periods of held gains, which do not know for how long they will be held."""

import math
from collections.abc import Callable, Iterable
from functools import cache
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np

from stmpc_gym._support.errors import one_of
from stmpc_gym.design import Designer, clearing_price, designers, slot_price
from stmpc_gym.policies import BasePolicy, Race
from stmpc_gym.scenario import Scenario, built_in_name, remembered

SHIPPED = Path(__file__).with_name("tuned.json")  # baselines/tune.py writes it
_FEW_KINDS = 4
_WORK = 4e7  # per candidate
_CANDIDATES = 300
_MARGIN = 0.001  # the share of the cost that a step of a quick descent must save
_FACTORS = (1, 0.7, 0.5, 0.85, 1.2)  # on the loops' usual periods, with which the descent begins


class Tuning(NamedTuple):
    """The arguments of a rule whose actuators hold."""

    periods: tuple[int, ...]
    fairness: float | None = None


class Tunable(NamedTuple):
    """What tuning needs to know of a rule."""

    name: str
    build: Callable[[Scenario, Tuning], BasePolicy]
    # The fairnesses that are tried, in units of the price of a slot times the slots of a round.
    fairness_factors: tuple[float, ...]


def tuned(rule: Tunable, scenario: Scenario, effort: str | None) -> Tuning:
    """Get the tuning that ships for this scenario. If none does, or `effort` is given, search for one.

    The last steps of a thorough search gain about as much as it can err by, so a quick one is the default.
    Few kinds of loop give few candidates, and there it would save little.
    """
    if effort is None:
        key = f"{built_in_name(scenario, exactly=True)} {scenario.horizon} {rule.name}"
        if key in _shipped():
            return _shipped()[key]
        effort = "quick" if len(set(scenario.kinds)) > _FEW_KINDS else "thorough"
    quick = one_of("effort", effort, ("quick", "thorough")) == "quick"
    return remembered(f"{rule.name} {effort}", scenario, Tuning, lambda: _descend(rule, scenario, quick))


@cache
def _shipped() -> dict[str, Tuning]:
    """Read the tunings that ship, by scenario, horizon and policy."""
    return msgspec.convert(msgspec.json.decode(SHIPPED.read_bytes())["tunings"], dict[str, Tuning])


def _descend(rule: Tunable, scenario: Scenario, quick: bool) -> Tuning:
    """Find the periods and the fairness by coordinate descent on simulated cost."""
    search = _Descent(scenario, rule.build, quick)
    loops = designers(scenario)
    turn = len(loops) / scenario.channels
    in_turn = tuple(nearest_period(designer, turn) for designer in loops)
    scale = _price(scenario) * turn
    fairnesses = [factor * scale or None for factor in rule.fairness_factors]
    nearly_round_robin = Tuning(in_turn, fairnesses[-1])
    search.attempt([Tuning(in_turn), nearly_round_robin])
    usual = usual_periods(scenario)
    for factor in _FACTORS:
        search.attempt(
            Tuning(tuple(map(period_for, loops, np.multiply(waits, factor))))
            for waits in (usual, in_turn)
            for period_for in (nearest_period, _robust_period)
        )
    before = None
    while before != search.best:
        before = search.best
        search.attempt([Tuning(before.periods, fairness) for fairness in fairnesses])
        search.vary_each_period(near=quick)
    return search.best


class _Descent(Race[Tuning]):
    """A race of terminal periods, which stops taking candidates once they have had their share of work."""

    def __init__(
        self, scenario: Scenario, build: Callable[[Scenario, Tuning], BasePolicy], quick: bool
    ) -> None:
        super().__init__(scenario, _WORK, build, quick)
        work = scenario.slot_work * self.scenario.horizon * len(self.seeds)
        packing = 3e4 * len(scenario.loops) + 5e5 * len(set(scenario.kinds))  # of the tables, as work
        self._allowed = math.ceil(max(8, _CANDIDATES * self.work / max(self.work, work, packing)))
        self._margin = _MARGIN if quick else 0.0

    def attempt(self, tunings: Iterable[Tuning]) -> None:
        new = (tuning for tuning in dict.fromkeys(tunings) if tuning not in self.tried)
        self.consider(islice(new, self._allowed - len(self.tried)), self._margin)

    def vary_each_period(self, near: bool) -> None:
        """Try other periods for one kind of loop after another. With `near`, only the two next ones."""
        for kind in dict.fromkeys(self.scenario.kinds):
            rivals = _rivals(list(designers(self.scenario)[kind].rates), self.best.periods[kind], near)
            self.attempt([self._with_period(kind, rival) for rival in rivals])

    def _with_period(self, kind: int, period: int) -> Tuning:
        pairs = zip(self.scenario.kinds, self.best.periods, strict=True)
        return self.best._replace(periods=tuple(period if each == kind else old for each, old in pairs))


def _rivals(periods: list[int], current: int, near: bool) -> list[int]:
    """List the periods that are worth trying instead of the current one."""
    place = periods.index(current)
    places = {place - 1, place + 1}
    if not near:
        places |= {place - 2, place + 2, place // 2, 2 * place + 1, 0}
    return [periods[other] for other in sorted(places) if 0 <= other < len(periods)]


def usual_periods(scenario: Scenario) -> list[int]:
    """What each loop would choose at the price that clears the network."""
    price = _price(scenario)
    return [designer.best_period(price) for designer in designers(scenario)]


def _price(scenario: Scenario) -> float:
    """Find what a slot is worth. Where the longest waits do not fit, a loop may be polled less often."""
    if scenario.can_book:
        return slot_price(scenario)
    seldom = scenario.channels / (2 * len(scenario.loops))
    options = []
    for designer in designers(scenario):
        rates = designer.rates
        costs = [*rates.values(), rates[max(rates)]]
        options.append(np.array([costs, [*(1 / period for period in rates), seldom]]))
    return clearing_price(options, scenario.channels)


def _nearest_first(designer: Designer, wait: float) -> list[int]:
    """The loop's periods by their distance from this wait, the longer of equals first."""
    return sorted(designer.rates, key=lambda period: (abs(period - wait), -period))


def nearest_period(designer: Designer, wait: float) -> int:
    return _nearest_first(designer, wait)[0]


def _robust_period(designer: Designer, wait: float) -> int:
    """The nearest period whose gain is also stable if it is held for one slot more or less."""

    def is_fragile(period: int) -> bool:
        L, _ = designer.table(period).at(period)
        shorter, usual = designer.lifted.closed_loop(np.array([max(period - 1, 1), period]), L)
        longer = designer.model.A @ usual - designer.model.B @ L
        return bool(np.abs(np.linalg.eigvals([shorter, longer])).max() >= 1)

    periods = _nearest_first(designer, wait)
    return next((period for period in periods if not is_fragile(period)), periods[0])
