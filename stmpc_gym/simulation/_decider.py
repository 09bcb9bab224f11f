"""The controller alone, on samples from outside."""

from collections.abc import Callable, Mapping

import numpy as np

from stmpc_gym._kernel.alone import ControllerAlone
from stmpc_gym._support.errors import InputError
from stmpc_gym._support.types import FloatArray
from stmpc_gym.simulation._actions import (
    checked_actions,
    checked_numbers,
    most_inputs,
    nearest_feasible,
)
from stmpc_gym.simulation._booking import BookingSimulator
from stmpc_gym.simulation._layout import ObservationLayout
from stmpc_gym.simulation._simulator import Predict, Simulator

_BELOW_ONE = np.nextafter(np.float32(1), np.float32(0))


class Decider:
    """Loops' indices and samples are trusted; the policy's answers are not."""

    def __init__(self, simulator: Simulator, predict: Predict) -> None:
        if not isinstance(simulator, BookingSimulator):
            raise InputError(
                "the runtime books slots on one network, so it cannot run a policy for polling, "
                "nor one that needs AnyNetwork-v1."
            )
        self._scenario = simulator.scenario
        self._layout = simulator.layout
        self._inputs_of = ObservationLayout(simulator.scenario).inputs_of
        self._law = simulator.control.inputs
        self._controller = ControllerAlone(simulator.model, simulator.plants)
        self._predict = predict
        self._shield = simulator.shield
        self._decode = simulator.decode
        # For the loops of the last step: all inputs before it, and all predictions at its decisions.
        self._revocable: dict[int, tuple[FloatArray, FloatArray]] = {}
        self._setpoints: dict[int, FloatArray] = {}  # that the next step takes

    @property
    def slot(self) -> int:
        return self._controller.slot

    def due(self) -> list[int]:
        return self._controller.due()

    def bookings(self) -> list[int]:
        return self._controller.bookings()

    def set_setpoint(self, loop: int, setpoint: FloatArray) -> None:
        self._setpoints[loop] = setpoint

    def restart(self, loop: int) -> None:
        self._controller.restart(loop)
        self._revocable.pop(loop, None)  # whichever input it held, it holds none now

    def unacknowledged(self, loop: int) -> None:
        if loop in self._revocable:
            self._controller.keep(loop, *self._revocable.pop(loop))

    def step(
        self, samples: Mapping[int, FloatArray], time: Callable[[int], int]
    ) -> dict[int, tuple[FloatArray, int]]:
        """Each due loop's input and wait. The policy is shown `time(loop)` as the slot."""
        controller, saved = self._controller, self._controller.saved()
        try:
            for loop in sorted(self._setpoints):
                controller.take_setpoint(loop, self._setpoints[loop])
            for loop, sample in samples.items():
                controller.receive(loop, sample)
            waits = {loop: self._decide(loop, time(loop)) for loop in controller.due()}
        except BaseException:
            controller.restore(saved)
            raise
        self._setpoints = {}
        held = controller.held()
        self._revocable = dict.fromkeys(waits, (saved.u[0], controller.predicted())) if waits else {}
        controller.tick()
        return {loop: (held[self._inputs_of[loop]], wait) for loop, wait in waits.items()}

    def _decide(self, loop: int, time: int) -> int:
        scenario, observation = self._scenario, self._controller.offer(loop)
        if time != self.slot:
            observation[0, self._layout.remaining] = min(1 - time / scenario.horizon, _BELOW_ONE)
        answer = self._predict(observation.copy(), np.ones(1, dtype=bool))
        chosen, inputs = self._decode(answer, np.array([loop]))
        action = nearest_feasible(
            scenario, checked_actions(chosen, (1,), len(scenario.waits)), self._layout.masks(observation)
        )
        if inputs is None and self._law:
            inputs = self._law(observation, action)
        if inputs is not None:
            if self._shield:
                raise InputError("the shield holds only for inputs u = -L x, so no input can be given.")
            inputs = checked_numbers("input", inputs, 1, most_inputs(scenario))[0]
        self._controller.decide(loop, int(action[0]), inputs)
        return scenario.waits[action[0]]
