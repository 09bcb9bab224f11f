"""What all policies share."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stmpc_gym._errors import InputError
from stmpc_gym._types import BoolArray, IntArray, Observation
from stmpc_gym.design import ControlLaw
from stmpc_gym.scenario import Scenario
from stmpc_gym.simulation import ObservationLayout


class Policy(ABC):
    """A scheduler that sees the observation and nothing else.

    Run it with `gym.make(..., control=policy.control)`. The benchmark does so by itself.
    """

    shield = False  # whether it is meant for an environment with shield=True
    description = ""  # what was tuned or found, for reports

    def __init__(self, scenario: Scenario, control: ControlLaw) -> None:
        self.scenario = scenario
        self.control = control
        self._layout = ObservationLayout(scenario)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = False,
        action_masks: ArrayLike | None = None,
    ) -> tuple[IntArray, None]:
        """The action for one observation, or one for each of a batch, as in Stable-Baselines3.

        The mask is read from the observation. `action_masks` can narrow it further.
        """
        flat = self._layout._checked(observation)
        batch = np.require(flat.reshape(-1, self._layout.size), requirements=["C", "W"])
        masks = batch[:, self._layout.mask] > 0.5
        if action_masks is not None:
            if np.size(action_masks) != masks.size:
                raise InputError(f"action_masks has shape {np.shape(action_masks)}, but needs {masks.shape}.")
            masks &= np.asarray(action_masks, dtype=bool).reshape(masks.shape)
            if not masks.any(axis=1).all():
                raise InputError("action_masks allows none of the actions that the observation allows.")
        return self._choose(batch, masks).reshape(flat.shape[:-1]), None

    @abstractmethod
    def _choose(self, observations: Observation, masks: BoolArray) -> IntArray:
        """An action for each row."""

    def _check_fit(self, scenario: Scenario) -> None:
        """Refuse a scenario whose observations or actions mean something else."""
        own, other = ([(loop.states, loop.inputs) for loop in s.loops] for s in (self.scenario, scenario))
        if own != other:
            difference = "the number or the sizes of the loops differ"
        elif self.scenario.wait_sets != scenario.wait_sets:
            difference = "the waits differ"
        else:
            return
        raise self._misfit(scenario, difference)

    def _misfit(self, scenario: Scenario, difference: str) -> InputError:
        return InputError(
            f'it was made for the scenario "{self.scenario.name}" and does not fit this "{scenario.name}": '
            f"{difference}. Build or train one for this scenario."
        )
