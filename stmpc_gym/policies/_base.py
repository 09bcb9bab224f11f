"""The base class of all policies."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from stmpc_gym._support.errors import InputError, one_of
from stmpc_gym._support.old_names import OldPolicyNames
from stmpc_gym._support.types import BoolArray, FloatArray, IntArray, Observation
from stmpc_gym.design import ControlLaw
from stmpc_gym.policies._gains import control_of
from stmpc_gym.scenario import Scenario, ScenarioLike, load_task, misfit
from stmpc_gym.simulation import ObservationLayout, PollingMode, features_for

ControlLike: TypeAlias = "str | ControlLaw | Policy"
_DECIDING_METHODS = ("predict", "choose", "inputs")


class Policy(OldPolicyNames):
    """The base class of a scheduler, which sees the observation and nothing else.

    Override `choose`, or `predict` to keep a memory. Override `inputs` to choose the inputs as well. To step
    a policy yourself, give the environment its gains with `gym.make(..., control=policy)`. The benchmark does
    that by itself.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        control: The gains that it runs under: a name from a report, another policy or a `ControlLaw`. By
            default those of the id, if `scenario` is one of the challenge, and otherwise "mpc".

    Attributes:
        layout: It decodes observations.
        shield: Whether it is meant for an environment with `shield=True`.
        description: What was tuned or found, for reports.
        observation: "raw", or "features" to be given those in `choose` and `predict`.
        follows: The name of the baseline that decides in its place, if one does.
        assumption: What had to be assumed about it, for reports.
        thread_safe: Whether several batches may run at once, in threads. A subclass that adds code must
            promise that anew.

    Example:
        >>> from stmpc_gym.benchmark import simulate
        >>> from stmpc_gym.policies import Policy
        >>> class Eager(Policy):
        ...     def choose(self, observations, masks):
        ...         return masks.argmax(axis=1)  # the shortest feasible wait
        >>> [decision.wait for decision in simulate("two-loop", Eager).decisions[:4]]
        [1, 2, 2, 2]
    """

    shield = False
    description = ""
    observation: Any = "raw"
    follows = ""
    assumption = ""
    thread_safe = False
    _default_control = "mpc"
    _polling: PollingMode | None = None  # None for a policy that books slots

    def __init__(self, scenario: ScenarioLike, control: "ControlLike | None" = None) -> None:
        task = load_task(scenario)
        if control is None:
            control = task.control or self._default_control
        self.scenario = task.scenario
        self.control = control_of(self.scenario, control)
        if self.control.believed:  # a policy believes its own scenario, whoever's gains it takes
            self.control = replace(self.control, believed=None)
        self.layout = ObservationLayout(self.scenario)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # A promise to be thread-safe covers the class that makes it, and no code that is added later.
        adds_code = False
        for parent in cls.__mro__:
            if "thread_safe" in vars(parent):
                break
            adds_code = adds_code or _has_code(vars(parent))
        if adds_code:
            cls.thread_safe = False

    def choose(self, observations: Observation, masks: BoolArray) -> IntArray:
        """Decide for a batch of episodes.

        Args:
            observations: (batch, size), as the environment gives them.
            masks: (batch, waits), true where a wait is feasible.

        Returns:
            (batch,), an index into `scenario.waits` for each row.
        """
        raise InputError(f"{type(self).__name__} must define choose(self, observations, masks).")

    def inputs(self, observations: Observation, actions: IntArray) -> FloatArray:
        """Give the input to hold. Unless it is overridden, that is the input of `control`.

        Args:
            observations: (batch, size), as the environment gives them.
            actions: (batch,), the indices of the waits that are applied, after any repair.

        Returns:
            (batch, most inputs of any loop), counted from the equilibrium's. They are clipped to their limits
            afterwards.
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
            The action, or one per row, and the next `state`.
        """
        if wants_features(self):
            batch = np.atleast_2d(observation)
            masks = batch[:, self._feature_map.mask] > 0.5
            if action_masks is not None:
                masks &= np.asarray(action_masks, dtype=bool).reshape(masks.shape)
        else:
            batch = self.layout.as_batch(observation)
            masks = self.layout.masks(batch, action_masks)
        actions = np.asarray(self.choose(batch, masks))
        if actions.size != len(batch):
            raise InputError(
                f"choose returned shape {actions.shape}, but must give ({len(batch)},): one action per row."
            )
        return actions.reshape(np.shape(observation)[:-1]), None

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

    def overrides(self, parent: type, *methods: str) -> bool:
        """Ask whether this policy has replaced methods of a parent class.

        Args:
            parent: That class.
            *methods: Their names. By default those that decide.

        Returns:
            Whether any of them is not the parent's.
        """
        for name in methods or _DECIDING_METHODS:
            function = getattr(getattr(self, name), "__func__", None)
            if function is not getattr(parent, name):
                return True
        return False

    def _decide(self, observations: Observation) -> tuple[IntArray, FloatArray | None]:
        """Choose each row's wait. A built-in policy that finds the input on the way returns that too."""
        return self.predict(observations)[0], None

    @property
    def _law(self) -> ControlLaw:
        """What turns its waits into inputs: its gains, or its own `inputs`."""
        if callable(self.inputs) and self.overrides(Policy, "inputs"):
            return ControlLaw(f"inputs of {type(self).__name__}", self.control.tables, self.inputs)
        return control_of(self.scenario, self.control)

    @cached_property
    def _feature_map(self) -> Any:
        return features_for(self.scenario, self._law, "wait")

    def _difference(self, scenario: Scenario) -> str | None:
        """Say why it cannot run on this scenario, or return None if it can."""
        return misfit(self.scenario, scenario)


def wants_features(policy: Any) -> bool:
    """Whether a policy or a model asks for the features. An `observation` that is no text means nothing."""
    named = None if getattr(policy, "_polling", None) else getattr(policy, "observation", None)
    return isinstance(named, str) and one_of("observation", named, ("raw", "features")) == "features"


def _has_code(attributes: Mapping[str, Any]) -> bool:
    """Whether a class defines a method, a property or anything else that can be called."""
    written = (value for name, value in attributes.items() if name not in ("__dict__", "__weakref__"))
    return any(callable(value) or hasattr(value, "__get__") for value in written)
