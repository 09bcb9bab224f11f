"""What all policies share."""

from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from stmpc_gym._support.errors import InputError, shown
from stmpc_gym._support.policy_names import builder
from stmpc_gym._support.types import BoolArray, FloatArray, IntArray, Observation
from stmpc_gym._support.values import integer
from stmpc_gym.design import ControlLaw, GainTable, control_law
from stmpc_gym.scenario import Scenario, ScenarioLike
from stmpc_gym.simulation import ObservationLayout

ControlLike: TypeAlias = "str | ControlLaw | Policy"
_HOOKS = ("predict", "choose", "_choose", "inputs")


class Policy:
    """The base class of a scheduler, which sees the observation and nothing else.

    Override `choose`, or `predict` to keep a memory. Override `inputs` to choose the inputs as well. To step
    a policy yourself, give the environment its gains with `gym.make(..., control=policy)`. The benchmark does
    that by itself.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        control: The gains that it runs under: a name from a report, another policy or a `ControlLaw`.

    Attributes:
        layout: It decodes observations.
        shield: Whether it is meant for an environment with `shield=True`.
        description: What was tuned or found, for reports.
        thread_safe: Whether several batches may run at once, in threads.

    Example:
        >>> from stmpc_gym.benchmark import simulate
        >>> from stmpc_gym.policies import Policy
        >>> class Eager(Policy):
        ...     def choose(self, observations, masks):
        ...         return masks.argmax(axis=1)  # the shortest feasible wait
        >>> [decision.wait for decision in simulate("two-loop", Eager).decisions[:4]]
        [1, 2, 2, 2]
    """

    shield = False  # whether it is meant for an environment with shield=True
    description = ""  # what was tuned or found, for reports
    thread_safe = False  # whether several batches may run at once, in threads

    def __init__(self, scenario: ScenarioLike, control: ControlLike = "mpc") -> None:
        self.scenario = Scenario.load(scenario)
        self.control = control_of(self.scenario, control)
        self.layout = self._layout = ObservationLayout(self.scenario)  # _layout is the first release's name

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "thread_safe" not in vars(cls) and vars(cls).keys() & set(_HOOKS):
            cls.thread_safe = False  # what the parent promised does not cover new code

    def choose(self, observations: Observation, masks: BoolArray) -> IntArray:
        """Decide for a batch of episodes.

        Args:
            observations: (batch, size), as the environment gives them.
            masks: (batch, waits), true where a wait is feasible.

        Returns:
            (batch,), an index into `scenario.waits` for each row.
        """
        if not self.overrides(Policy, "_choose"):
            raise InputError(f"{type(self).__name__} must define choose(self, observations, masks).")
        return self._choose(observations, masks)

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
        for loop in np.unique(seen.loop).tolist():
            rows, table = np.flatnonzero(seen.loop == loop), self.control.tables[loop]
            L = table.L[np.searchsorted(table.waits, np.take(self.scenario.waits, actions[rows]))]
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
        batch = self._layout.as_batch(observation)
        actions = np.asarray(self._choose(batch, self._layout.masks(batch, action_masks)))
        if actions.size != len(batch):
            raise InputError(
                f"choose returned shape {actions.shape}, but must give ({len(batch)},): one action per row."
            )
        return actions.reshape(np.shape(observation)[:-1]), None

    def for_scenario(self, scenario: Scenario) -> Self:
        """Get ready to run on a scenario. It raises `InputError` if observations or actions differ there.

        Args:
            scenario: Its own, or a variant of it.

        Returns:
            This policy, or a copy that is adapted to the scenario.
        """
        if difference := self._difference(scenario):
            raise InputError(
                f'it was made for the scenario "{self.scenario.name}" and does not fit this '
                f'"{scenario.name}": '
                f"{difference}. Build or train one for this scenario."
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
        names = methods or _HOOKS
        return any(getattr(getattr(self, n), "__func__", None) is not getattr(parent, n) for n in names)

    def _choose(self, observations: Observation, masks: BoolArray) -> IntArray:
        """The first release's name for `choose`. Subclasses written for it override this."""
        return self.choose(observations, masks)

    def _difference(self, scenario: Scenario) -> str | None:
        own, other = (
            [(loop.model.states, loop.inputs) for loop in s.loops] for s in (self.scenario, scenario)
        )
        if own != other:
            return "the number or the sizes of the loops differ"
        if self.scenario.is_mismatched != scenario.is_mismatched:
            return "the observation has surprises in only one of them"
        if self.scenario.loss_depends_on_slot != scenario.loss_depends_on_slot:
            return "the observation has the slice delivery in only one of them"
        if self.scenario.first_slots != scenario.first_slots:
            return "the first slots differ"
        return "the waits differ" if self.scenario.wait_sets != scenario.wait_sets else None


def control_of(scenario: ScenarioLike, control: ControlLike) -> ControlLaw:
    """Resolve a `control=` argument.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        control: A name from a report, a policy, a `ControlLaw`, or what its `to_dict` returned.

    Returns:
        The gains that it stands for.
    """
    found = control if isinstance(control, str) else getattr(control, "control", control)
    if isinstance(control, Policy) and callable(control.inputs) and control.overrides(Policy, "inputs"):
        return ControlLaw(f"inputs of {type(control).__name__}", control.control.tables, control.inputs)
    if isinstance(found, ControlLaw):
        return found
    if isinstance(found, dict):
        try:
            return ControlLaw(str(found["name"]), tuple(GainTable(**table) for table in found["tables"]))
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"control is a dict, but not one from ControlLaw.to_dict ({error!r}).") from None
    if not isinstance(found, str):
        raise InputError(
            f'control is {shown(control)}, but must be a name such as "mpc", a policy or a ControlLaw.'
        )
    scenario = Scenario.load(scenario)
    if found == "mpc":
        return control_law(scenario)
    if found.startswith("periodic:"):
        return control_law(scenario, periods_in(found))
    name = "best-periodic" if found == "periodic" else found  # as its gains are called where the list is long
    return control_of(scenario, builder(name, "control")(scenario))


def periods_in(name: str) -> int | list[int]:
    periods = [integer("the T of periodic:T", part, 1, 10**9) for part in name.partition(":")[2].split(",")]
    return periods if len(periods) > 1 else periods[0]
