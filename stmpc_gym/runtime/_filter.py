"""The Kalman filter that runs in a sensor."""

import numpy as np
from numpy.typing import ArrayLike

from stmpc_gym._formats.matrices import state_vector
from stmpc_gym._support.errors import InputError, within
from stmpc_gym._support.types import FloatArray
from stmpc_gym._support.units import wrapped
from stmpc_gym._support.values import integer
from stmpc_gym.scenario import Scenario, ScenarioLike


class SensorFilter:
    """A loop's steady-state Kalman filter. Update it in every slot, and send its `estimate` as the sample.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        loop: The index of a loop that has a `measurement_variance`.
        state: The plant's state in slot 0, in absolute units; by default its equilibrium. After a trip, make
            a new filter.
    """

    def __init__(self, scenario: ScenarioLike, loop: int, state: ArrayLike | None = None) -> None:
        loops = Scenario.load(scenario).loops
        self._loop = own = loops[integer("loop", loop, 0, len(loops) - 1)]
        self._x = np.zeros(own.model.states)  # from the equilibrium, and then the inputs on their way
        with within(f'loop "{own.name}"'):
            if own.C is None:
                raise InputError("it has no filter. Give it a measurement_variance.")
            if state is not None:
                self._x[: own.states] = state_vector("state", state, own.states) - own.operating_point[0]

    @property
    def estimate(self) -> FloatArray:
        """(states,): of the plant's state, in absolute units."""
        return self._x[: self._loop.states] + self._loop.operating_point[0]

    def update(self, reading: ArrayLike | None, held: ArrayLike) -> FloatArray:
        """Move on one slot.

        Args:
            reading: (outputs,), C x in the new slot, with x in absolute units. None if there is none.
            held: (inputs,), the input that was commanded for the slot that has passed, in absolute units.

        Returns:
            (states,), the new estimate.
        """
        loop, model, (rest, steady) = self._loop, self._loop.model, self._loop.operating_point
        C, n = np.asarray(loop.C), loop.states
        with within(f'loop "{loop.name}"'):
            x = model.A @ self._x + model.B @ (state_vector("held", held, loop.inputs, "input") - steady)
            if reading is not None:
                innovation = state_vector("reading", reading, len(C), "output") - C @ (x[:n] + rest)
                # Where an output is an angle itself, it may be off by whole turns.
                angles = np.eye(n)[list(loop.angles or ())]
                direct = np.flatnonzero((C[:, None] == angles).all(axis=2).any(axis=1)).tolist()
                x[:n] += np.asarray(model.J) @ wrapped(innovation, direct)
        self._x = wrapped(x, loop.angles)
        return self.estimate
