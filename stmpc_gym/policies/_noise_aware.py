"""The MPC with noise in its cost: one step of policy improvement on periodic sampling."""

from collections.abc import Sequence
from functools import lru_cache

from stmpc_gym.design import ControlLaw, control_law
from stmpc_gym.design._bound import slot_price
from stmpc_gym.design._designer import checked_periods, designers, per_kind
from stmpc_gym.design._scores import ScoreTable, noise_aware_scores
from stmpc_gym.policies._lookup import LookupPolicy
from stmpc_gym.policies._periodic import listed
from stmpc_gym.policies._tuning import slot_work, tuning_sample
from stmpc_gym.scenario import Scenario
from stmpc_gym.scenario._scenario import ScenarioLike
from stmpc_gym.scenario._values import number
from stmpc_gym.simulation._model import build_model
from stmpc_gym.simulation._rollout import roll_out
from stmpc_gym.simulation._scoring import pack_scores

_WORK = 4e7  # per candidate
_CANDIDATES = 300


class NoiseAware(LookupPolicy):
    """Scores each wait by its expected cost, noise included, against sampling every `periods[l]` slots.

    A transmission is charged `price`. What is not given is tuned, deterministically.
    """

    def __init__(
        self, scenario: ScenarioLike, periods: int | Sequence[int] | None = None, price: float | None = None
    ) -> None:
        scenario = Scenario.load(scenario)
        self.periods, self.price = tune(
            scenario,
            None if periods is None else checked_periods(scenario, periods),
            None if price is None else number("price", price, high=1e150),
        )
        super().__init__(scenario, *tables(scenario, self.periods, self.price))
        self.description = f"terminal periods {listed(self.periods)}; slot price {self.price:.3g}"


def tables(scenario: Scenario, periods: Sequence[int], price: float) -> tuple[ControlLaw, list[ScoreTable]]:
    control = control_law(scenario, periods, name="noise-aware")
    pairs = list(zip(designers(scenario), periods, strict=True))
    scores = {pair: noise_aware_scores(*pair, price) for pair in set(pairs)}
    return control, [scores[pair] for pair in pairs]


@lru_cache(maxsize=16)
def tune(
    scenario: Scenario, given_periods: tuple[int, ...] | None = None, given_price: float | None = None
) -> tuple[tuple[int, ...], float]:
    """Coordinate descent on simulated cost, with the same episodes for every candidate."""
    if given_periods is not None and given_price is not None:
        return given_periods, given_price
    search = _Search(scenario)
    clearing, natural = slot_price(scenario), _natural_price(scenario)
    prices = [0.0] + [natural * factor for factor in (0.125, 0.25, 0.5, 0.75, 1, 1.5, 2)]
    if given_price is not None or len(scenario.loops) <= scenario.channels:
        prices = [given_price or 0.0]
    for price in sorted(prices, key=lambda price: abs(price - clearing)):
        search.consider(given_periods or tuple(per_kind(scenario, lambda _, d: d.best_period(price))), price)  # noqa: B023
    before = None
    while before != search.best:
        before = search.best
        if given_periods is None:
            for kind in dict.fromkeys(scenario._kinds):
                for period in _rivals(list(designers(scenario)[kind].rates), search.best[0][kind]):
                    periods, price = search.best
                    changed = (
                        period if k == kind else own for k, own in zip(scenario._kinds, periods, strict=True)
                    )
                    search.consider(tuple(changed), price)
        if len(prices) > 1:
            periods, centre = search.best
            for factor in (0.7, 0.85, 1.2, 1.4):
                search.consider(periods, (centre or prices[1] / 2) * factor)
    return search.best


class _Search:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._seeds = tuning_sample(scenario, _WORK)
        work = slot_work(scenario) * self._scenario.horizon * len(self._seeds)
        packing = 3e4 * len(scenario.loops) + 5e5 * len(set(scenario._kinds))  # of the tables, as work
        self._allowed = max(8, _CANDIDATES * _WORK / max(_WORK, work, packing))
        self._costs: dict[tuple[tuple[int, ...], float], float] = {}

    @property
    def best(self) -> tuple[tuple[int, ...], float]:
        return min(self._costs, key=self._costs.__getitem__)

    def consider(self, periods: tuple[int, ...], price: float) -> None:
        if (periods, price) not in self._costs and len(self._costs) < self._allowed:
            control, scores = tables(self._scenario, periods, price)
            model, table = build_model(self._scenario, control), pack_scores(self._scenario, scores)
            self._costs[periods, price] = float(roll_out(model, table, self._seeds).cost.mean())


def _natural_price(scenario: Scenario) -> float:
    """The scale of the price. Loops get in each other's way before the channels are full on average."""
    rates = per_kind(scenario, lambda _, designer: min(designer.rates.values()))
    return max(slot_price(scenario), 0.25 * sum(rates) / len(rates))


def _rivals(periods: list[int], current: int) -> list[int]:
    """The periods worth trying instead of the current one."""
    place = periods.index(current)
    places = {place - 1, place + 1, place - 2, place + 2, place // 2, 2 * place + 1, 0}
    return [periods[other] for other in sorted(places) if 0 <= other < len(periods)]
