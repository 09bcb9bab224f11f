"""The MPC with noise in its cost: one step of policy improvement on periodic sampling."""

from collections.abc import Sequence
from functools import partial

from stmpc_gym._support.errors import listed
from stmpc_gym._support.values import number
from stmpc_gym.design import control_law, designers, shared_gains, slot_price
from stmpc_gym.policies._lookup import Lookup
from stmpc_gym.policies._tuning import Race
from stmpc_gym.scenario import Scenario, ScenarioLike, remembered

_WORK = 2e7  # per candidate
_FACTORS = (0.75, 1, 0.5, 1.5, 0.25, 2, 0.125, 0)  # on the scale of the price, the likeliest first


class NoiseAware(Lookup):
    """The MPC with noise in its cost: it scores each wait by its expected cost above periodic sampling.

    It looks at one loop at a time. With few waits and very unstable plants, it can leave a loop only waits
    that are too long, and diverge where `Lookahead` does not.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        periods: Terminal periods of its own, in slots: one number, or one per loop. By default it has the
            scenario's gains.
        price: What each sample is charged for its slot. By default it is tuned, deterministically.
    """

    def __init__(
        self, scenario: ScenarioLike, periods: int | Sequence[int] | None = None, price: float | None = None
    ) -> None:
        scenario = Scenario.load(scenario)
        control = shared_gains(scenario) if periods is None else control_law(scenario, periods)
        self.periods = control.periods
        self.price = (
            best_price(scenario, self.periods) if price is None else number("price", price, high=1e150)
        )
        pairs = list(zip(designers(scenario), self.periods, strict=True))
        scores = {(designer, period): designer.scores(period, self.price) for designer, period in set(pairs)}
        super().__init__(scenario, control, [scores[pair] for pair in pairs])
        self.description = f"terminal periods {listed(self.periods)}; slot price {self.price:.3g}"


def best_price(scenario: Scenario, periods: tuple[int, ...]) -> float:
    """Tune the price of a slot for these terminal periods."""
    if len(scenario.loops) <= scenario.channels:
        return 0.0
    return remembered(f"price for {periods}", scenario, float, partial(_race, scenario, periods))


def _race(scenario: Scenario, periods: tuple[int, ...]) -> float:
    # Loops get in each other's way before the channels are full, so the clearing price can be too low.
    rates = [min(designer.rates.values()) for designer in designers(scenario)]
    scale = max(slot_price(scenario), 0.25 * sum(rates) / len(rates))
    race: Race[float] = Race(scenario, _WORK, lambda sample, price: NoiseAware(sample, periods, price))
    race.consider(scale * factor for factor in _FACTORS)
    race.consider([race.best * factor for factor in (0.85, 1.2)])
    return race.best
