"""The MPC with noise in its cost: one step of policy improvement on periodic sampling."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache, partial
from itertools import islice

from stmpc_gym._support.errors import listed, warn
from stmpc_gym._support.values import number
from stmpc_gym.design import ControlLaw, Designer, ScoreTable, control_law, designers, slot_price
from stmpc_gym.policies._designed import Choice
from stmpc_gym.policies._lookup import Lookup
from stmpc_gym.policies._tuning import Race, tuned
from stmpc_gym.scenario import Scenario, ScenarioLike

_WORK = 4e7  # per candidate
_CANDIDATES = 300
_MARGIN = 0.001  # the share of the cost that a step of a quick descent must save
_Candidate = tuple[tuple[int, ...], float]  # the periods and the price


class NoiseAware(Lookup):
    """The MPC with noise in its cost: it scores each wait by its expected cost above periodic sampling.

    What is not given is tuned on simulated episodes, deterministically.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        periods: The terminal period, in slots: one number, or one per loop.
        price: What each sample is charged for its slot.
        effort: Of the tuning: "quick" or "thorough". By default it is quick for more than four kinds of loop,
            and the built-in tasks need none, since their results ship.
    """

    thread_safe = True

    def __init__(
        self,
        scenario: ScenarioLike,
        periods: int | Sequence[int] | None = None,
        price: float | None = None,
        *,
        effort: str | None = None,
    ) -> None:
        scenario = Scenario.load(scenario)
        periods = None if periods is None else control_law(scenario, periods).periods
        price = None if price is None else number("price", price, high=1e150)
        if periods is None or price is None:
            name = "noise-aware" if (periods, price) == (None, None) else f"noise-aware {periods} {price}"
            choice = tuned(name, scenario, effort, partial(_descend, scenario, periods, price))
            periods, price = choice.periods, choice.price
        elif effort is not None:
            warn("effort has no effect, since both periods and price are given.")
        self.periods = periods
        self.price = price or 0.0
        super().__init__(scenario, *_tables(scenario, self.periods, self.price))
        self._store_choice(Choice(self.periods, self.price))
        self.description = f"terminal periods {listed(self.periods)}; slot price {self.price:.3g}"

    @staticmethod
    def _from_choice(scenario: Scenario, choice: Choice) -> "NoiseAware":
        return NoiseAware(scenario, choice.periods, choice.price)


def _tables(
    scenario: Scenario,
    periods: Sequence[int],
    price: float,
    score: Callable[[Designer, int, float], ScoreTable] = Designer.scores,
) -> tuple[ControlLaw, list[ScoreTable]]:
    """Design the gains and the scores. Loops that are alike share theirs."""
    control = control_law(scenario, periods, name="noise-aware")
    pairs = list(zip(designers(scenario), periods, strict=True))
    scores = {(designer, period): score(designer, period, price) for designer, period in set(pairs)}
    return control, [scores[pair] for pair in pairs]


def _descend(
    scenario: Scenario, given_periods: tuple[int, ...] | None, given_price: float | None, quick: bool
) -> Choice:
    """Tune what is not given, by coordinate descent on simulated cost."""
    search = _Search(scenario, quick)
    natural = _natural_price(scenario)
    prices = [0.0] + [natural * factor for factor in (0.125, 0.25, 0.5, 0.75, 1, 1.5, 2)]
    if given_price is not None or len(scenario.loops) <= scenario.channels:
        prices = [given_price or 0.0]

    def best_periods(price: float) -> tuple[int, ...]:
        return given_periods or tuple(designer.best_period(price) for designer in designers(scenario))

    clearing = slot_price(scenario)
    likeliest_first = sorted(prices, key=lambda price: abs(price - clearing))
    search.attempt((best_periods(price), price) for price in likeliest_first)

    kinds = [] if given_periods else list(dict.fromkeys(scenario.kinds))
    before = None
    while before != search.best:
        before = search.best
        for kind in kinds:
            periods, price = search.best
            rivals = _rivals(list(designers(scenario)[kind].rates), periods[kind])
            search.attempt((_with_period(scenario, periods, kind, rival), price) for rival in rivals)
        if len(prices) > 1:
            periods, price = search.best
            start = price or prices[1] / 2
            search.attempt((periods, start * factor) for factor in (0.7, 0.85, 1.2, 1.4))
    return Choice(*search.best)


def _with_period(scenario: Scenario, periods: Sequence[int], kind: int, period: int) -> tuple[int, ...]:
    """Give all loops of one kind another period."""
    return tuple(period if each == kind else old for each, old in zip(scenario.kinds, periods, strict=True))


class _Search(Race[_Candidate]):
    """A race that stops taking candidates once they have had their share of work."""

    def __init__(self, scenario: Scenario, quick: bool) -> None:
        super().__init__(scenario, _WORK, quick)
        work = scenario.slot_work * self.scenario.horizon * len(self.seeds)
        packing = 3e4 * len(scenario.loops) + 5e5 * len(set(scenario.kinds))  # of the tables, as work
        self._allowed = math.ceil(max(8, _CANDIDATES * self.work / max(self.work, work, packing)))
        # Most candidates differ from the best in one kind of loop, and share the other tables.
        self._score = lru_cache(2 * len(scenario.loops) + 16)(Designer.scores)
        self._margin = _MARGIN if quick else 0.0

    def attempt(self, choices: Iterable[_Candidate]) -> None:
        new = (choice for choice in dict.fromkeys(choices) if choice not in self.tried)
        self.consider(islice(new, self._allowed - len(self.tried)), self._build, self._margin)

    def _build(self, scenario: Scenario, candidate: _Candidate) -> Lookup:
        periods, price = candidate
        return Lookup(scenario, *_tables(scenario, periods, price, self._score))


def _natural_price(scenario: Scenario) -> float:
    """Estimate the scale of the price. Loops get in each other's way before the channels are full."""
    rates = [min(designer.rates.values()) for designer in designers(scenario)]
    return max(slot_price(scenario), 0.25 * sum(rates) / len(rates))


def _rivals(periods: list[int], current: int) -> list[int]:
    """List the periods that are worth trying instead of the current one."""
    place = periods.index(current)
    places = {place - 1, place + 1, place - 2, place + 2, place // 2, 2 * place + 1, 0}
    return [periods[other] for other in sorted(places) if 0 <= other < len(periods)]
