"""The base class of the policies that name each slot's senders."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stmpc_gym._support.errors import one_of
from stmpc_gym._support.types import BoolArray, IntArray, Observation
from stmpc_gym.policies import AnyHorizon, BasePolicy
from stmpc_gym.polling._gains import gains_for
from stmpc_gym.scenario import Scenario, ScenarioLike, load_task
from stmpc_gym.simulation import PollingLayout, PollingMode, PollingSimulator, Rule


class PollingPolicy(BasePolicy):
    """The base class of a scheduler for `Polling-v2`. Override `choose`, or `predict` to keep a memory.

    To step one yourself, pass its `env_arguments` to `gym.make`. The benchmark does that by itself.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        actuator: "hold" or "predict".
        observation: "raw", or "errors" for an event trigger.
        control: The gains of actuators that hold, as in `Policy`. By default those of "polled".

    Attributes:
        layout: A `PollingLayout`, which decodes observations.

    Example:
        >>> from stmpc_gym.benchmark import simulate
        >>> from stmpc_gym.polling import PollingPolicy
        >>> class Oldest(PollingPolicy):
        ...     def choose(self, observations, masks):
        ...         return self.layout.decode(observations)["ages"].argmax(axis=1)
        >>> [decision.loop for decision in simulate("two-loop", Oldest).decisions[:4]]
        [0, 1, 0, 1]
    """

    layout: PollingLayout
    _polling: PollingMode

    def __init__(
        self, scenario: ScenarioLike, actuator: str = "hold", observation: str = "raw", control: Any = None
    ) -> None:
        task = load_task(scenario)
        if control is None and actuator == "hold":
            control = task.control
        super().__init__(task.scenario, gains_for(task.scenario, actuator, control))
        self.actuator = actuator
        self.observation = one_of("observation", observation, ("raw", "errors"))
        self.layout = PollingLayout(self.scenario, errors=observation == "errors")
        self._polling = PollingMode(actuator, observation)
        self._action_shape = () if self.scenario.channels == 1 else (self.scenario.channels,)

    @property
    def env_arguments(self) -> dict[str, Any]:
        """The arguments of `Polling-v2` that it is meant for: scenario, actuator, observation and control."""
        return {"scenario": self.scenario, **self._polling._asdict(), "control": self.control}

    def choose(self, observations: Observation, masks: BoolArray) -> IntArray:
        """Name the senders for a batch of episodes.

        Args:
            observations: (batch, size), as the environment gives them.
            masks: (batch, channels * (loops + 1)). All is true, unless the caller has ruled senders out.

        Returns:
            (batch,), or (batch, channels) on several channels: a loop's index, or `len(loops)` for nobody.
        """
        return super().choose(observations, masks)

    def _read(self, observation: Any, action_masks: ArrayLike | None) -> tuple[Observation, BoolArray]:
        batch = self.layout.as_batch(observation)
        masks = self.layout.masks(batch)
        if action_masks is not None:
            masks &= np.asarray(action_masks, dtype=bool).reshape(masks.shape)
        return batch, masks

    def _difference(self, scenario: Scenario) -> str | None:
        if scenario.channels != self.scenario.channels:
            return "the number of channels differs"
        return super()._difference(scenario)


class RulePolicy(AnyHorizon, PollingPolicy):
    """The base class of the built-in ones, which the kernel runs by their `_rule`."""

    _rule: Rule

    def choose(self, observations: Observation, masks: BoolArray) -> IntArray:
        return self._simulator.choose(observations, masks)

    def _decide(self, observations: Observation) -> IntArray:
        return self._simulator.choose(observations).reshape(len(observations), *self._action_shape)

    def _refresh(self) -> None:
        vars(self).pop("_simulator", None)

    @cached_property
    def _simulator(self) -> PollingSimulator:
        return PollingSimulator(self.scenario, self.control, self._polling, self._rule)
