"""What a trained agent's network sees: the observation, worked into a few numbers per wait."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stmpc_gym._kernel.features import OVERALL, PER_WAIT, Habits, features
from stmpc_gym._kernel.model import build_model
from stmpc_gym._kernel.owner import Owner
from stmpc_gym._kernel.tables import by_action
from stmpc_gym._support.types import FloatArray, IntArray, Observation
from stmpc_gym.design import Advantage, ControlLaw, designers
from stmpc_gym.scenario import Scenario
from stmpc_gym.simulation._layout import ObservationLayout


class Features(Owner):
    """Maps a batch of observations to `size` features each; docs/training.md lists them.

    Their number does not grow with the copies of a loop.
    """

    def __init__(self, scenario: Scenario, control: ControlLaw, periods: Sequence[int] | None = None) -> None:
        costs, leaders = Advantage(scenario, control, periods), list(dict.fromkeys(scenario.kinds))
        self._layout, self._model = (
            ObservationLayout(scenario),
            build_model(scenario, control, advantage=costs),
        )
        self.size = PER_WAIT * len(scenario.waits) + len(leaders) + OVERALL
        self.scale = _stake(scenario, costs.price)
        stage = min(costs.last_stage, max(1, scenario.horizon // 2))
        usual = [
            by_action(scenario, scenario.wait_sets[k], costs.tables[k].usual[stage], np.inf) for k in leaders
        ]
        liking, visits = _habits(np.array(usual) / (self.scale / 4), np.array(scenario.waits))
        self._habits = Habits(liking, np.ascontiguousarray(visits), self.scale)

    def __call__(self, observations: ArrayLike) -> Observation:
        return features(self._model, self._habits, self._layout.as_batch(observations))


def _stake(scenario: Scenario, price: float) -> float:
    """What a typical choice has at stake, in units of cost."""
    rates = [min(designer.rates.values()) for designer in designers(scenario)]
    transient = sum(float(np.trace(loop.Q @ loop.initial_moment)) for loop in scenario.loops)
    return max(price, sum(rates) / len(rates)) / 4 or transient / scenario.horizon or 1.0


def _habits(usual: FloatArray, waits: IntArray) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """For each kind of loop and each countdown, by slots from now: which it likes, and which it comes to.

    A loop is taken to choose among its waits by a softmax of their usual advantages.
    """
    longest = int(waits[-1])
    choice = np.zeros((len(usual), longest + 1))
    choice[:, waits] = np.exp(-np.minimum(usual - usual.min(axis=1, keepdims=True), 20)) * np.isfinite(usual)
    choice /= choice.sum(axis=1, keepdims=True)
    renewal = np.zeros_like(choice)  # the chance of a transmission w slots after one
    renewal[:, 0] = 1
    for slot in range(1, longest + 1):
        renewal[:, slot] = (choice[:, 1 : slot + 1] * renewal[:, slot - 1 :: -1]).sum(axis=1)
    liking = np.zeros((len(usual), longest + 1, 2 * longest), dtype=np.float32)
    visits = np.zeros_like(liking)
    for countdown in range(longest):
        liking[:, countdown, countdown : countdown + longest] = choice[:, 1:]
        visits[:, countdown, countdown : countdown + longest] = renewal[:, 1:] - choice[:, 1:]
    return liking, visits[:, :, waits - 1]
