"""Lyapunov self-triggering. It uses public names alone: copy it to start your own."""

import numpy as np
from numpy.typing import NDArray

from stmpc_gym.design import designers
from stmpc_gym.policies import Policy, tuning_cost
from stmpc_gym.scenario import Scenario, ScenarioLike


class Lyapunov(Policy):
    """The longest feasible wait over which the predicted x'Px keeps falling, else the shortest.

    P is that of the loop's terminal period. Loops differ in speed, so each must fall at `rate` times the rate
    of its slowest mode under that period.

    By name, the rate is tuned. It ignores noise and the other loops.
    """

    def __init__(self, scenario: ScenarioLike, rate: float) -> None:
        loops = designers(scenario)
        super().__init__(scenario)
        self.description = f"rate {rate:g}"
        # Loops of one kind and terminal period share the table of the first of them.
        keys = list(zip(self.scenario.kinds, self.control.periods, strict=True))
        self.kinds = np.array([keys.index(key) for key in keys])
        self.tables = {}
        for kind in set(self.kinds.tolist()):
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
    return min((Lyapunov(scenario, rate) for rate in rates), key=tuning_cost)
