"""Lyapunov self-triggering. It uses public names alone: copy it to start your own."""

import numpy as np
from numpy.typing import NDArray

from stmpc_gym.design import control_law, designers, slot_price
from stmpc_gym.policies import Policy, tuning_cost
from stmpc_gym.scenario import Scenario, ScenarioLike


class Lyapunov(Policy):
    """The longest feasible wait over which the predicted x'Px keeps falling, else the shortest.

    Gains and P are those for each loop's best period at `price` per sample. Loops differ in speed, so each
    must fall at `rate` times the rate of its slowest mode under that period.
    """

    def __init__(self, scenario: ScenarioLike, price: float, rate: float) -> None:
        loops = designers(scenario)
        super().__init__(scenario, control_law(scenario, [loop.best_period(price) for loop in loops]))
        self.description = f"rate {rate:g}; gains for a slot price of {price:.3g}"
        self.kinds = np.array(self.scenario.kinds)
        self.tables = {}
        for kind in set(self.scenario.kinds):
            lifted = loops[kind].lifted
            gains = self.control.tables[kind]
            L, P = gains.at(gains.period)
            radius = np.abs(np.linalg.eigvals(lifted.closed_loop(gains.period, L))).max()
            ceilings = max(radius, 0.1) ** (2 * rate * np.arange(len(lifted.A)) / gains.period)  # by slot
            self.tables[kind] = lifted, gains, P, ceilings

    def choose(self, observations: NDArray[np.float32], masks: NDArray[np.bool_]) -> NDArray[np.int64]:
        seen = self.layout.decode(observations)
        safe = np.zeros(masks.shape, dtype=bool)
        for kind in np.unique(self.kinds[seen.loop]):
            lifted, gains, P, ceilings = self.tables[kind]
            rows = np.flatnonzero(self.kinds[seen.loop] == kind)
            x = seen.sample[rows, : len(P)].T
            path = lifted.A @ x - lifted.B @ (gains.L @ x)[:, None]  # (waits, slots, states, rows)
            values = (P @ path * path).sum(axis=2)
            # At the rate 1, a scalar loop meets its ceiling exactly. The margin keeps rounding out of that.
            allowed = (1 + 1e-9) * ceilings[:, None] * values[:, :1]
            falls = np.logical_and.accumulate(values <= allowed, axis=1)
            actions = np.searchsorted(self.scenario.waits, gains.waits)
            safe[np.ix_(rows, actions)] = falls[np.arange(len(actions)), gains.waits].T
        safe &= masks
        longest = masks.shape[1] - 1 - safe[:, ::-1].argmax(axis=1)
        return np.where(safe.any(axis=1), longest, masks.argmax(axis=1))


def tuned(scenario: Scenario) -> Lyapunov:
    rates = 0, 0.3, 0.6, 1, 1.5, 2.5, 4, 8
    price = slot_price(scenario)
    prices = sorted({0, price / 3, price, 3 * price})
    rate = min(rates, key=lambda rate: tuning_cost(Lyapunov(scenario, price, rate)))
    return min((Lyapunov(scenario, price, rate) for price in prices), key=tuning_cost)
