"""The expected cost of each wait, and the best plan of waits, from observations."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from stmpc_gym._kernel.controller.packing import pack_model
from stmpc_gym._kernel.memory import Owner
from stmpc_gym._kernel.schedulers import beam
from stmpc_gym._kernel.schedulers.forecast import wait_costs
from stmpc_gym._kernel.schedulers.offers import Terms
from stmpc_gym._support.types import FloatArray, IntArray
from stmpc_gym._support.values import integer
from stmpc_gym.design import Advantage, ControlLaw, RetryCosts, designers, slot_price, with_retries
from stmpc_gym.scenario import Scenario
from stmpc_gym.simulation._actions import checked_levels
from stmpc_gym.simulation._layout import ObservationLayout

_MARGIN = 1.25  # by which a plan may lie behind the best, in units of the cost scale


class Forecast(Owner):
    """The base class of `policies.WaitCosts`: `design.Advantage`, applied to observations.

    Args:
        scenario: The network.
        control: The gains.
        periods: As in `design.Advantage`.
        price: As in `design.Advantage`.
        long_run: As in `design.Advantage`.
    """

    def __init__(
        self,
        scenario: Scenario,
        control: ControlLaw,
        periods: Sequence[int] | None = None,
        price: float | None = None,
        long_run: bool = False,
    ) -> None:
        costs = Advantage(scenario, control, periods, price, long_run)
        self.periods, self.price = costs.periods, costs.price
        self._layout = ObservationLayout(scenario)
        self._model = pack_model(scenario, control, advantage=costs)
        self._loops = len(scenario.loops)
        cells = 0 if set(scenario.periods) == {scenario.waits[-1]} else int(self._model.network["cells"])
        price, retries = with_retries(scenario, costs)
        # On several channels a plan covers few slots. A charge for full ones stands in for later conflicts.
        charge = price / scenario.channels if scenario.channels > 1 else 0.0
        premiums = scenario.channels * np.cumsum(costs.premiums)
        margin = _MARGIN * max(costs.scale, price / 4)
        self._terms = Terms(
            float(price),
            float(charge),
            _usual_load(scenario),
            margin,
            cells,
            premiums - premiums.min(),
            len(premiums),
            *_packed(scenario, retries),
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


def _packed(scenario: Scenario, retries: list[RetryCosts]) -> tuple[int, FloatArray, FloatArray]:
    """The last three of `Terms`."""
    ages = min(max((len(each.lost) for each in retries), default=0), 6 * scenario.waits[-1])
    by_action, by_age = np.zeros((len(retries), 3, len(scenario.waits))), np.zeros((len(retries), 2, ages))
    for index, (own, waits) in enumerate(zip(retries, scenario.wait_sets, strict=False)):
        by_action[index][:, np.searchsorted(scenario.waits, waits)] = *own.chances, own.shift
        by_age[index] = np.array([own.lost, own.stale])[:, np.arange(ages).clip(max=len(own.lost) - 1)]
    return ages, by_action, by_age
