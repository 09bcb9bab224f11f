"""The baseline that chooses inputs too: each loop is solved alone, on a grid."""

from functools import partial

import numpy as np

from stmpc_gym._support.errors import InputError, counted
from stmpc_gym._support.progress import track
from stmpc_gym._support.types import BoolArray, FloatArray, IntArray, Observation
from stmpc_gym._support.values import number
from stmpc_gym.design import Advantage, control_law
from stmpc_gym.policies._base import Policy
from stmpc_gym.policies._value_grid import GridSolution
from stmpc_gym.scenario import Scenario, ScenarioLike, derived
from stmpc_gym.simulation import BookingSimulator

_MOST_WAITS = 32


class ValueIteration(Policy):
    """Takes the feasible wait and the input of least expected cost, by each loop's own value function.

    It is for loops of one or two states and one input, linear or not. It counts noise, input limits, trips
    and angles, but not packet loss or gusts.

    Each loop is solved alone, on a grid of 61 x 61 states and 25 inputs, with sigma points for the noise.
    Short waits are seldom free on a full network, so it plans only with those of at least half the loops per
    channel. Where loops start at angles of over a radian, the standard table has it in place of the linear
    planners. On linear loops, `Lookahead` is faster and at least as good.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        price: What each sample is charged for its slot. By default it suits the network.
    """

    def __init__(self, scenario: ScenarioLike, price: float | None = None) -> None:
        super().__init__(scenario, "mpc")
        for loop, waits in zip(self.scenario.loops, self.scenario.wait_sets, strict=True):
            if loop.model.states > 2 or loop.inputs > 1 or len(waits) > _MOST_WAITS:
                raise InputError(
                    f"value-iteration takes loops of one or two states, one input and up to {_MOST_WAITS} "
                    f'waits. Loop "{loop.name}" has {loop.model.states} (with its delay), {loop.inputs} and '
                    f"{len(waits)}."
                )
            if loop.setpoint:
                raise InputError(
                    f'value-iteration solves for one equilibrium, but loop "{loop.name}" has a setpoint.'
                )
            if loop.K is not None:
                raise InputError(
                    f'value-iteration chooses its own inputs, but loop "{loop.name}" has its gain K.'
                )
        self.price = Advantage.usual_price(self.scenario) if price is None else number("price", price)
        self._kinds = np.array(self.scenario.kinds)
        self._solutions = _solve(self.scenario, self.price)
        self.description = f"{counted(len(self._solutions), 'value function')}; slot price {self.price:.3g}"

    def choose(self, observations: Observation, masks: BoolArray) -> IntArray:
        costs, _ = self._best(observations)
        return np.where(masks, costs, np.inf).argmin(axis=1)

    def inputs(self, observations: Observation, actions: IntArray) -> FloatArray:
        _, inputs = self._best(observations)
        return np.take_along_axis(inputs, actions[:, None], axis=1)

    def _decide(self, observations: Observation) -> tuple[IntArray, FloatArray]:
        costs, inputs = self._best(observations)
        actions = np.where(self.layout.masks(observations), costs, np.inf).argmin(axis=1)
        return actions, np.take_along_axis(inputs, actions[:, None], axis=1)

    def _best(self, observations: Observation) -> FloatArray:
        """Look up (2, batch, actions): each wait's least cost, and the input that has it."""
        kinds = self._kinds[observations[:, self.layout.loop].argmax(axis=1)]
        samples = self.layout.unsquash(observations[:, self.layout.sample])
        result = np.zeros((2, len(kinds), len(self.scenario.waits)))
        for kind in np.unique(kinds).tolist():
            rows = np.flatnonzero(kinds == kind)
            actions = np.searchsorted(self.scenario.waits, self.scenario.wait_sets[kind])
            result[:, rows[:, None], actions] = self._solutions[kind].best(samples[rows])
        return result


@derived(by_horizon=False)
def _solve(scenario: Scenario, price: float) -> dict[int, GridSolution]:
    simulator = BookingSimulator(scenario, control_law(scenario))
    kinds = dict.fromkeys(scenario.kinds)
    return {
        kind: GridSolution(scenario, kind, partial(simulator.predict, kind), price)
        for kind in track(kinds, "iterating the values")
    }
