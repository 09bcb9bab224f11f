"""The Whittle index scheduler. It uses public names alone: copy it to start your own."""

import numpy as np
from numpy.typing import NDArray

from stmpc_gym.design import Designer, designers
from stmpc_gym.policies import Policy, tuning_cost
from stmpc_gym.scenario import Scenario, ScenarioLike


class Whittle(Policy):
    """Each slot goes to the loops of largest index, if that is above 0.

    A loop's index at age i is i e(i + 1) - (i + 1) e(i), where e(i) is what a wait of i costs. It ignores the
    state, so the slots are played ahead until the deciding loop wins one. `held` counts the holding of inputs
    in e.

    By name, e(i) is the lower bound's e_i or the periodic i g(i), whichever does better.
    """

    def __init__(self, scenario: ScenarioLike, held: bool) -> None:
        loops = designers(scenario)
        super().__init__(scenario)
        self.description = f"index {'with' if held else 'without'} held inputs"
        indices = {loop: _indices(loop, self.scenario.waits[-1], held) for loop in set(loops)}
        self.indices = np.array([indices[loop] for loop in loops])  # (loops, ages)

    def choose(self, observations: NDArray[np.float32], masks: NDArray[np.bool_]) -> NDArray[np.int64]:
        seen = self.layout.decode(observations)
        waits = self.scenario.waits
        rows = np.arange(len(masks))
        loops = np.arange(len(self.indices))
        sampled = seen.countdowns.copy()  # (rows, loops): each loop's latest slot, counted from now
        wins = np.zeros(masks.shape, dtype=bool)
        for slot in range(1, waits[-1] + 1):
            index = self.indices[loops, np.maximum(slot - sampled, 0)]
            is_feasible = masks[:, waits.index(slot)] if slot in waits else False
            index[rows, seen.loop] *= is_feasible
            room = self.scenario.channels - (sampled == slot).sum(axis=1, keepdims=True)
            rank = (-index).argsort(axis=1, kind="stable").argsort(axis=1)
            won = (index > 0) & (rank < room)
            sampled[won] = slot
            if slot in waits:
                wins[:, waits.index(slot)] = won[rows, seen.loop]
        longest = masks.shape[1] - 1 - masks[:, ::-1].argmax(axis=1)
        return np.where(wins.any(axis=1), wins.argmax(axis=1), longest)


def tuned(scenario: Scenario) -> Whittle:
    return min((Whittle(scenario, held) for held in (True, False)), key=tuning_cost)


def _indices(loop: Designer, longest: int, held: bool) -> NDArray[np.float64]:
    """Work out the index by age. It is 0 where a longer wait is better at any price, and at age 0."""
    costs = {wait: wait * rate for wait, rate in loop.rates.items()}
    if not held:
        unseen = dict(zip(loop.waits.tolist(), loop.estimation_cost(), strict=True))
        costs = {wait: loop.loop.alpha / wait + unseen[wait] for wait in costs}
    indices = np.zeros(longest + 1)
    last = max(costs)
    for i in costs.keys() - {last}:
        break_even_prices = [(i * costs[j] - j * costs[i]) / (j - i) for j in costs if j > i]
        indices[i] = max(min(break_even_prices), 0)
    indices[last:] = 1e300  # it can wait no longer
    return indices
