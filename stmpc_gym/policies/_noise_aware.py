"""The MPC with noise in its cost: one step of policy improvement on periodic sampling."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial

from stmpc_gym._support.errors import listed, warn
from stmpc_gym._support.values import number
from stmpc_gym.design import ControlLaw, Designer, ScoreTable, control_law, designers, slot_price
from stmpc_gym.policies._designed import Choice
from stmpc_gym.policies._lookup import Lookup
from stmpc_gym.policies._tuning import Descent, tuned
from stmpc_gym.scenario import Scenario, ScenarioLike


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
    # Most candidates differ from the best in one kind of loop, and share the other tables.
    score = lru_cache(2 * len(scenario.loops) + 16)(Designer.scores)

    def build(sample: Scenario, choice: Choice) -> Lookup:
        return Lookup(sample, *_tables(sample, choice.periods, choice.price or 0.0, score))

    search = Descent(scenario, build, quick)
    natural = _natural_price(scenario)
    prices = [0.0] + [natural * factor for factor in (0.125, 0.25, 0.5, 0.75, 1, 1.5, 2)]
    if given_price is not None or len(scenario.loops) <= scenario.channels:
        prices = [given_price or 0.0]

    def best_periods(price: float) -> tuple[int, ...]:
        return given_periods or tuple(designer.best_period(price) for designer in designers(scenario))

    clearing = slot_price(scenario)
    likeliest_first = sorted(prices, key=lambda price: abs(price - clearing))
    search.attempt(Choice(best_periods(price), price) for price in likeliest_first)

    before = None
    while before != search.best:
        before = search.best
        if not given_periods:
            search.vary_each_period()
        if len(prices) > 1:
            start = search.best.price or prices[1] / 2
            search.attempt(Choice(search.best.periods, start * factor) for factor in (0.7, 0.85, 1.2, 1.4))
    return search.best


def _natural_price(scenario: Scenario) -> float:
    """Estimate the scale of the price. Loops get in each other's way before the channels are full."""
    rates = [min(designer.rates.values()) for designer in designers(scenario)]
    return max(slot_price(scenario), 0.25 * sum(rates) / len(rates))
