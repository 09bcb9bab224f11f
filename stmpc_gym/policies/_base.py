"""The base classes of all policies."""

import copy
import math
from dataclasses import replace
from functools import cached_property
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from stmpc_gym._support.errors import InputError, one_of
from stmpc_gym._support.types import BoolArray, FloatArray, IntArray, Observation
from stmpc_gym.design import SHARED, ControlLaw
from stmpc_gym.policies._gains import control_of
from stmpc_gym.policies._stamp import stamped
from stmpc_gym.scenario import Scenario, ScenarioLike, misfit
from stmpc_gym.simulation import ObservationLayout, PollingMode, Rule, SampleLayout, features_for

OBSERVATIONS = ("raw", "samples", "features")
ControlLike: TypeAlias = "str | ControlLaw | Policy"


class BasePolicy:
    """What a policy that books and one that polls have in common."""

    description = ""
    shield = False
    thread_safe = False
    layout: Any
    _polling: PollingMode | None = None  # None for a policy that books slots
    _rule: Rule | None = None  # by which the kernel can run a built-in policy that polls
    _action_shape: tuple[int, ...] = ()  # of one row's action
    _solver_failures = 0  # decisions in which its solver gave up

    def __init__(self, scenario: Scenario, control: ControlLaw) -> None:
        self.scenario = scenario
        # A policy believes its own scenario, whoever's gains it takes.
        self.control = replace(control, believed=None) if control.believed else control

    def choose(self, observations: Observation, masks: BoolArray) -> IntArray:
        """Decide for a batch of episodes.

        Args:
            observations: (batch, size), as the environment gives them.
            masks: (batch, actions), true where an action is feasible.

        Returns:
            An action for each row. Where slots are booked, it is an index into `scenario.waits`.
        """
        raise InputError(f"{type(self).__name__} must define choose(self, observations, masks).")

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = False,
        action_masks: ArrayLike | None = None,
    ) -> tuple[IntArray, Any]:
        """Decide, as a model of Stable-Baselines3 does.

        Args:
            observation: (size,), or (batch, size).
            state: What the last call returned, for a policy with a memory. None at the start.
            episode_start: (batch,), true where an episode begins. For a policy with a memory.
            deterministic: For that library's sake. No built-in policy depends on it.
            action_masks: (waits,) or (batch, waits). It narrows the mask that the observation holds.

        Returns:
            The action, or one per row, and the next `state`. The action remembers the policy's gains, so that
            an environment with other gains can refuse it.
        """
        batch, masks = self._read(observation, action_masks)
        actions = np.asarray(self.choose(batch, masks))
        if actions.size != len(batch) * math.prod(self._action_shape):
            raise InputError(
                f"choose returned shape {actions.shape}, but must give {(len(batch), *self._action_shape)}: "
                "one action per row."
            )
        return stamped(actions.reshape(np.shape(observation)[:-1] + self._action_shape), self._law), None

    def for_scenario(self, scenario: Scenario) -> Self:
        """Get ready to run on a scenario. It raises `InputError` if the loops' sizes or the waits differ.

        Args:
            scenario: Its own, or a variant of it. The policy goes on believing its own.

        Returns:
            This policy, or a copy that is adapted to the scenario.
        """
        if difference := self._difference(scenario):
            raise InputError(
                f'it was made for the scenario "{self.scenario.name}" and does not fit this '
                f'"{scenario.name}": {difference}. Build or train one for this scenario.'
            )
        return self

    def for_episodes(self, first_seed: int) -> Self:
        """Get ready for one batch of a benchmark. Override it if the policy draws random numbers.

        Args:
            first_seed: The seed of the batch's first episode.

        Returns:
            This policy, or a copy that is seeded for this batch.
        """
        return self

    def _read(self, observation: Any, action_masks: ArrayLike | None) -> tuple[Observation, BoolArray]:
        """Turn the arguments of `predict` into those of `choose`."""
        raise NotImplementedError

    def _decide(self, observations: Observation) -> Any:
        """Give a built-in policy's actions. One that finds the inputs on the way returns (waits, inputs)."""
        return self.choose(*self._read(observations, None))

    @property
    def _law(self) -> ControlLaw:
        """What turns its actions into inputs."""
        return (
            self.control if isinstance(self.control, ControlLaw) else control_of(self.scenario, self.control)
        )

    def _difference(self, scenario: Scenario) -> str | None:
        """Say why it cannot run on this scenario, or return None if it can."""
        return misfit(self.scenario, scenario)


class Policy(BasePolicy):
    """The base class of a scheduler, which sees the observation and nothing else.

    Override `choose`, or `predict` to keep a memory. Override `inputs` to choose the inputs as well.

    A subclass of a built-in policy runs on one thread, unless it sets `thread_safe`. To draw random numbers
    repeatably, override `for_episodes`.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        control: The gains that it runs under: a name from a report, another policy or a `ControlLaw`. By
            default the scenario's. To step a policy with other gains, use `gym.make(..., control=policy)`.

    Attributes:
        layout: It decodes observations.
        shield: Whether it is meant for an environment with `shield=True`.
        description: What was tuned or found, for reports.
        observation: "raw", or else "samples" or "features" to be given those in `choose` and `predict`.
        thread_safe: Set it if several batches may run at once, in threads.

    Example:
        >>> from stmpc_gym.benchmark import simulate
        >>> from stmpc_gym.policies import Policy
        >>> class Eager(Policy):
        ...     def choose(self, observations, masks):
        ...         return masks.argmax(axis=1)  # the shortest feasible wait
        >>> [decision.wait for decision in simulate("two-loop", Eager).decisions[:4]]
        [1, 2, 2, 2]
    """

    observation: Any = "raw"
    layout: Any

    def __init__(self, scenario: ScenarioLike, control: "ControlLike | None" = None) -> None:
        scenario = Scenario.load(scenario)
        scenario.require_booking()
        super().__init__(scenario, control_of(scenario, SHARED if control is None else control))
        self.layout = (SampleLayout if observation_of(self) == "samples" else ObservationLayout)(scenario)

    def inputs(self, observations: Observation, actions: IntArray) -> FloatArray:
        """Give the input to hold. Unless it is overridden, that is the input of `control`.

        Args:
            observations: (batch, size), as the environment gives them.
            actions: (batch,), the indices of the waits that are applied, after any repair.

        Returns:
            (batch, most inputs of any loop), counted from the equilibrium's, or from a setpoint's steady
            input. They are clipped to their limits afterwards.
        """
        if self.control.inputs:
            return np.asarray(self.control.inputs(observations, actions))
        seen = self.layout.decode(observations)
        result = np.zeros((len(actions), max(loop.inputs for loop in self.scenario.loops)))
        waits = np.take(self.scenario.waits, actions)
        for loop in np.unique(seen.loop).tolist():
            rows = np.flatnonzero(seen.loop == loop)
            table = self.control.tables[loop]
            L = table.L[np.searchsorted(table.waits, waits[rows])]
            result[rows, : L.shape[1]] = -np.einsum("bij,bj->bi", L, seen.sample[rows, : L.shape[2]])
        return result

    def _read(self, observation: Any, action_masks: ArrayLike | None) -> tuple[Observation, BoolArray]:
        if not wants_features(self):
            batch = self.layout.as_batch(observation)
            return batch, self.layout.masks(batch, action_masks)
        batch = np.atleast_2d(observation)
        masks = batch[:, self._feature_map.mask] > 0.5
        if action_masks is not None:
            masks &= np.asarray(action_masks, dtype=bool).reshape(masks.shape)
        return batch, masks

    @property
    def _law(self) -> ControlLaw:
        """Its gains, or its own `inputs`."""
        gains = super()._law
        has_own_inputs = callable(self.inputs) and getattr(self.inputs, "__func__", None) is not Policy.inputs
        if has_own_inputs:
            return ControlLaw(f"inputs of {type(self).__name__}", gains.tables, self.inputs)
        return gains

    @cached_property
    def _feature_map(self) -> Any:
        return features_for(self.scenario, self._law, "wait")


class AnyHorizon(BasePolicy):
    """For a policy that reads the slot off the time that is left, and so must adopt the world's horizon.

    It keeps the plants that it was designed for, and all that was tuned.
    """

    def for_scenario(self, scenario: Scenario) -> Self:
        super().for_scenario(scenario)
        if scenario.horizon == self.scenario.horizon:
            return self
        other = copy.copy(self)
        other.scenario = self.scenario.override(horizon=scenario.horizon)
        other._refresh()  # noqa: SLF001
        return other

    def _refresh(self) -> None:
        """Make anew whatever depends on the scenario's horizon."""


def observation_of(policy: Any) -> str | None:
    """Say which observation a policy or a model asks for. An `observation` that is no text means nothing."""
    named = getattr(policy, "observation", None)
    return one_of("observation", named, OBSERVATIONS) if isinstance(named, str) else None


def wants_features(policy: Any) -> bool:
    return observation_of(policy) == "features"
