"""The controller's half of the simulator, with a policy, one slot at a time."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from stmpc_gym._kernel.alone import ControllerAlone
from stmpc_gym._support.errors import InputError
from stmpc_gym._support.types import BoolArray, FloatArray, Observation
from stmpc_gym.simulation._actions import Actions, checked_numbers, mode_of, most_inputs, nearest_feasible
from stmpc_gym.simulation._checks import checked_actions
from stmpc_gym.simulation._simulator import Simulator

_BELOW_ONE = np.nextafter(np.float32(1), np.float32(0))


class Decider:
    """Loops' indices and samples are trusted; the policy's answers are not.

    `predict` is as in `Simulator.play`.
    """

    def __init__(self, simulator: Simulator, predict: Callable[[Observation, BoolArray], Any]) -> None:
        self._scenario = simulator.scenario
        self._layout = simulator.layout
        self._law = simulator.control.inputs
        self._controller = ControllerAlone(simulator._model, simulator._plants)  # noqa: SLF001
        self._predict, self._shield, self._forms = predict, simulator.shield, dict[str, Actions]()

    @property
    def slot(self) -> int:
        return self._controller.slot

    def due(self) -> list[int]:
        return self._controller.due()

    def restart(self, loop: int) -> None:
        self._controller.restart(loop)

    def step(self, samples: Mapping[int, FloatArray], time: int) -> dict[int, tuple[FloatArray, int]]:
        """Each due loop's input and wait. The policy is shown `time` as the slot."""
        controller, saved = self._controller, self._controller.saved()
        try:
            for loop, sample in samples.items():
                controller.receive(loop, sample)
            waits = {loop: self._decide(loop, time) for loop in controller.due()}
        except BaseException:
            controller.restore(saved)
            raise
        held = controller.held()
        controller.tick()
        return {loop: (held[self._layout.inputs_of[loop]], wait) for loop, wait in waits.items()}

    def _decide(self, loop: int, time: int) -> int:
        scenario, observation = self._scenario, self._controller.offer(loop)
        if time != self.slot:
            observation[0, self._layout.remaining] = min(1 - time / scenario.horizon, _BELOW_ONE)
        answer = self._predict(observation.copy(), np.ones(1, dtype=bool))
        if (mode := mode_of(answer)) not in self._forms:
            self._forms[mode] = Actions(scenario, mode)
        chosen, inputs = self._forms[mode].decode(answer, np.array([loop]))
        action = nearest_feasible(
            scenario, checked_actions(chosen, 1, len(scenario.waits)), self._layout.masks(observation)
        )
        if inputs is None and self._law:
            inputs = self._law(observation, action)
        if inputs is not None:
            if self._shield:
                raise InputError("the shield holds only for inputs u = -L x, so no input can be given.")
            inputs = checked_numbers("input", inputs, 1, most_inputs(scenario))[0]
        self._controller.decide(loop, int(action[0]), inputs)
        return scenario.waits[action[0]]
