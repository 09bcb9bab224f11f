"""What all policies share."""

import copy
import inspect
from collections.abc import Callable
from functools import cached_property
from typing import Any, Literal, NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from stmpc_gym._support import referee
from stmpc_gym._support.catalog import UsualGains, builder, gains_of
from stmpc_gym._support.errors import InputError, one_of, shown
from stmpc_gym._support.old_names import OldPolicyNames
from stmpc_gym._support.types import BoolArray, FloatArray, IntArray, Observation
from stmpc_gym._support.values import integer
from stmpc_gym.design import ControlLaw, GainTable, control_law
from stmpc_gym.scenario import Scenario, ScenarioLike
from stmpc_gym.simulation import ObservationLayout, features_for

ControlLike: TypeAlias = "str | ControlLaw | Policy"
_USUAL = UsualGains("mpc")
_HOOKS = ("predict", "choose", "inputs")


class Traits(NamedTuple):
    """What the benchmark may rely on. Each of our classes states its own, and a subclass inherits none."""

    baseline: bool = False  # agents are measured against the cheapest of these
    repeatable: bool = False  # it draws no random numbers
    any_gains: bool = False  # its decisions do not rest on its gains, so `control=` replaces them
    reference: bool = False  # it is the paper's MPC
    foreign: bool = False  # it stands for a model or a function, for which `control=` and `shield=` are meant
    ignores_slots: bool = False  # it decides as if the loss were the same in every slot
    # For estimates of time:
    decides_by: Literal["table", "plan", "other"] = "other"
    designs: Literal["one period", "every period", "a schedule"] = "one period"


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

    shield = False
    description = ""
    observation: Any = "raw"
    follows = ""
    assumption = ""
    thread_safe = False
    _traits = Traits()

    def __init__(self, scenario: ScenarioLike, control: ControlLike = _USUAL) -> None:
        self.scenario = Scenario.load(scenario)
        control = (gains_of(scenario) or "mpc") if control is _USUAL else control
        self.control = control_of(self.scenario, control)
        self.layout = ObservationLayout(self.scenario)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "thread_safe" not in vars(cls) and vars(cls).keys() & set(_HOOKS):
            cls.thread_safe = False  # what the parent promised does not cover new code
        cls._traits = vars(cls).get("_traits", Traits())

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
        if wants_features(self):
            batch = np.atleast_2d(observation)
            masks = batch[:, self._own_features.mask] > 0.5
            masks &= (
                True if action_masks is None else np.asarray(action_masks, dtype=bool).reshape(masks.shape)
            )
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

    def _as_lookup(self) -> Any:
        """The policy itself if its table alone makes the decisions, and otherwise None."""

    def _as_periodic(self) -> Any:
        """The policy itself if it keeps to its periods and offsets, and otherwise None."""

    def _as_own_env(self) -> Any:
        """The policy itself if it runs in an environment of the user's, and otherwise None."""

    @cached_property
    def _own_features(self) -> Any:
        return features_for(self.scenario, control_of(self.scenario, self), "wait")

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


def wants_features(policy: Any) -> bool:
    """Whether it says so. An `observation` that is no text is the object's own affair."""
    named = getattr(policy, "observation", None)
    return isinstance(named, str) and one_of("observation", named, ("raw", "features")) == "features"


class Asker:
    """Calls `predict` with the arguments that it takes. docs/benchmark.md has that contract."""

    def __init__(self, model: Any) -> None:
        parameters = inspect.signature(model.predict).parameters
        self.model, self.takes, self._unsure = model, set(parameters), False
        if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
            self._unsure = "action_masks" not in self.takes
            self.takes |= {"state", "episode_start", "deterministic", "action_masks"}

    def __call__(self, observations: Any, masks: Callable[[], Any] | None, **offered: Any) -> tuple[Any, Any]:
        """The actions and the next state."""
        taken = {
            name: value for name, value in (offered | {"deterministic": True}).items() if name in self.takes
        }
        if masks and "action_masks" in self.takes:
            taken["action_masks"] = masks()
        try:
            result = self.model.predict(observations, **taken)
        except TypeError as error:
            if not (self._unsure and "action_masks" in taken and "'action_masks'" in str(error)):
                raise
            self.takes.remove("action_masks")  # it passes its **kwargs on to something that takes no masks
            return self(observations, masks, **offered)
        return result if isinstance(result, tuple) and len(result) == 2 else (result, None)


def require_pair(actions: Any) -> None:
    """Of what a `predict` in the hybrid mode has returned as its actions."""
    is_pair = isinstance(actions, tuple | list) and (len(actions) == 2 or isinstance(actions[0], tuple))
    if not is_pair:
        raise InputError(
            "its actions are hybrid, so predict must return ((waits, inputs), state). The second of a bare "
            "pair counts as its recurrent state."
        )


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
    if found == "mpc" or found.startswith("periodic:"):
        with referee.excused():  # it looks at the gains when they are put to use
            return control_law(scenario, None if found == "mpc" else periods_in(found))
    name = "best-periodic" if found == "periodic" else found  # as its gains are called where the list is long
    return control_of(scenario, builder(name, "control")(scenario))


def periods_in(name: str) -> int | list[int]:
    periods = [integer("the T of periodic:T", part, 1, 10**9) for part in name.partition(":")[2].split(",")]
    return periods if len(periods) > 1 else periods[0]


class Choice(NamedTuple):
    """What tuning settles."""

    periods: tuple[int, ...]  # the terminal period of each loop
    price: float | None = None  # of a slot; None is the usual one
    offsets: tuple[int, ...] = ()  # of a periodic schedule
    follows: str = ""  # the baseline that decides by this choice, if the policy does not do so itself

    def leader(self, scenario: Scenario) -> Policy:
        """The baseline that is followed."""
        return builder(self.follows)._from_choice(scenario, self)  # type: ignore[attr-defined]


class Designed(Policy):
    """A built-in policy, which is its scenario and a stored choice. All else is worked out from those two.

    On a variant of its scenario, it keeps its choice and the plants that it was designed for. But it adopts
    the horizon, without which it could not read the slot off the time that is left.
    """

    _stored_choice: Choice | None = None
    _leader: Policy | None = None

    def for_scenario(self, scenario: Scenario) -> Self:
        super().for_scenario(scenario)
        if scenario.horizon == self.scenario.horizon:
            return self
        return self._rebuilt(self.scenario.override(horizon=scenario.horizon), self._stored_choice)

    def _rebuilt(self, scenario: Scenario, choice: Choice | None) -> Self:
        other = copy.copy(self)
        other.scenario = scenario
        other._store_choice(choice)  # noqa: SLF001
        other._work_out()  # noqa: SLF001
        return other

    def _store_choice(self, choice: Choice | None) -> None:
        self._stored_choice, self.follows = choice, choice.follows if choice else ""
        self._leader = choice.leader(self.scenario) if choice and self.follows else None

    def _work_out(self) -> None:
        """Make anew whatever depends on the scenario or the choice."""
