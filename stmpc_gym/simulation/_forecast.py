"""The expected cost of each wait, and the best plan of waits, from observations."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from stmpc_gym._kernel import beam
from stmpc_gym._kernel.advantage import wait_costs
from stmpc_gym._kernel.model import build_model
from stmpc_gym._kernel.owner import Owner
from stmpc_gym._support.types import FloatArray, IntArray
from stmpc_gym._support.values import whole
from stmpc_gym.design import Advantage, ControlLaw, designers, slot_price
from stmpc_gym.scenario import Scenario
from stmpc_gym.simulation._layout import ObservationLayout


class Forecast(Owner):
    """`design.Advantage`, applied to observations. `policies.WaitCosts` is this, with names for arguments."""

    def __init__(self, scenario: Scenario, control: ControlLaw, periods: Sequence[int] | None = None) -> None:
        costs = Advantage(scenario, control, periods)
        self.periods, self.price = costs.periods, costs.price
        self._layout, self._model = (
            ObservationLayout(scenario),
            build_model(scenario, control, advantage=costs),
        )
        self._actions, self._plain = len(scenario.waits), set(scenario.periods) == {scenario.waits[-1]}
        # On several channels a plan covers few slots, so a charge for full ones stands in for later
        # conflicts.
        charge = costs.price / scenario.channels if scenario.channels > 1 else 0.0
        self._crowding = np.array(np.broadcast_arrays(charge, _usual_load(scenario)))

    def __call__(self, observations: ArrayLike) -> FloatArray:
        """(batch, waits): each wait's expected cost to the deciding loop, relative to its usual cost.

        A wait that is not the loop's own costs infinity. One observation gives one row.
        """
        batch = self._layout.as_batch(observations)
        costs = np.empty((len(batch), self._actions))
        wait_costs(self._model[:], batch, np.empty(2 * self._layout.size), costs)
        return costs if np.ndim(observations) == 2 else costs[0]

    def plan(self, observations: ArrayLike, masks: ArrayLike, depth: int, width: int) -> IntArray:
        """(batch,): the first action of the cheapest plan for the next `depth` decisions of all loops.

        The search keeps the `width` cheapest plans after each decision.
        """
        batch = self._layout.as_batch(observations)
        depth, width = whole("depth", depth, 1, 1000), whole("width", width, 1, 1000)
        allowed = self._layout.masks(batch, masks)
        return beam.plan(self._model, batch, allowed, depth, width, self._crowding, self._plain)


def _usual_load(scenario: Scenario) -> FloatArray:
    """How many transmissions are booked w slots ahead, if each loop waits about its best period."""
    price = slot_price(scenario)
    periods = np.array([designer.best_period(price) for designer in designers(scenario)])
    ahead = np.arange(scenario.waits[-1] + 1)[:, None]
    return (np.clip((periods - ahead + 1) / 2, 0, 1) / periods).sum(axis=1)
