"""The expected cost of each wait, and the best plan of waits, from observations."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from stmpc_gym._kernel.controller.packing import pack_model
from stmpc_gym._kernel.memory import Owner
from stmpc_gym._kernel.schedulers import beam
from stmpc_gym._kernel.schedulers.forecast import wait_costs
from stmpc_gym._support.types import FloatArray, IntArray
from stmpc_gym._support.values import integer
from stmpc_gym.design import Advantage, ControlLaw, designers, slot_price
from stmpc_gym.scenario import Scenario
from stmpc_gym.simulation._checks import checked_levels
from stmpc_gym.simulation._layout import ObservationLayout

_MARGIN = 1.25  # by which a plan may lie behind the best, in units of the cost scale


class Forecast(Owner):
    """The base class of `policies.WaitCosts`: `design.Advantage`, applied to observations.

    Args:
        scenario: The network.
        control: The gains.
        periods: As in `design.Advantage`.
        price: As in `design.Advantage`.
    """

    def __init__(
        self,
        scenario: Scenario,
        control: ControlLaw,
        periods: Sequence[int] | None = None,
        price: float | None = None,
    ) -> None:
        costs = Advantage(scenario, control, periods, price)
        self.periods, self.price = costs.periods, costs.price
        self._layout = ObservationLayout(scenario)
        self._model = pack_model(scenario, control, advantage=costs)
        self._loops = len(scenario.loops)
        cells = 0 if set(scenario.periods) == {scenario.waits[-1]} else int(self._model.network["cells"])
        # On several channels a plan covers few slots. A charge for full ones stands in for later conflicts.
        charge = costs.price / scenario.channels if scenario.channels > 1 else 0.0
        premiums = scenario.channels * np.cumsum(costs.premiums), len(costs.premiums)
        self._terms = beam.Terms(
            float(charge), _usual_load(scenario), _MARGIN * costs.stake, cells, *premiums
        )

    def __call__(self, observations: ArrayLike, levels: ArrayLike | None = None) -> FloatArray:
        """Work out each wait's expected cost to the deciding loop, above its usual cost.

        Args:
            observations: (size,), or (batch, size).
            levels: (batch, loops), each loop's noise variance as a multiple of its mean. If it is given, what
                clipping the input costs is counted too.

        Returns:
            (waits,), or (batch, waits). A wait that is not the loop's own costs infinity.
        """
        batch = self._layout.as_batch(observations)
        costs = wait_costs(self._model, batch, checked_levels(levels, len(batch), self._loops))
        return costs if np.ndim(observations) == 2 else costs[0]

    def plan(
        self,
        observations: ArrayLike,
        masks: ArrayLike,
        depth: int,
        width: int,
        levels: ArrayLike | None = None,
    ) -> IntArray:
        """Search for the cheapest plan for the next decisions of all loops.

        Args:
            observations: (batch, size), as the environment gives them.
            masks: (batch, waits), true where a wait is feasible.
            depth: The decisions in a plan.
            width: How many of the cheapest plans are kept after each decision.
            levels: As in a call.

        Returns:
            (batch,), the first action of the best plan.
        """
        batch = self._layout.as_batch(observations)
        depth, width = integer("depth", depth, 1, 1000), integer("width", width, 1, 1000)
        allowed, noise = self._layout.masks(batch, masks), checked_levels(levels, len(batch), self._loops)
        return beam.plan(self._model, self._terms, batch, noise, allowed, depth, width)


def _usual_load(scenario: Scenario) -> FloatArray:
    """How many transmissions are booked w slots ahead, if each loop waits about its best period."""
    price = slot_price(scenario)
    periods = np.array([designer.best_period(price) for designer in designers(scenario)])
    ahead = np.arange(scenario.waits[-1] + 1)[:, None]
    return (np.clip((periods - ahead + 1) / 2, 0, 1) / periods).sum(axis=1)
