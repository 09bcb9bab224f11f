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
    """A scheduler that sees the observation and nothing else.

    Override `choose`, or `predict` to keep a memory. Override `inputs` to choose the inputs as well.

    `control` is the gains that it runs under: a ControlLaw, another policy, or a name from a report.
    Run it with `gym.make(..., control=policy)`. The benchmark does so by itself.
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
        """An action for each row: (batch, size), (batch, waits) -> (batch,)."""
        if not self.overrides(Policy, "_choose"):
            raise InputError(f"{type(self).__name__} must define choose(self, observations, masks).")
        return self._choose(observations, masks)

    def inputs(self, observations: Observation, actions: IntArray) -> FloatArray:
        """The input to hold in each row: (batch, size), (batch,) -> (batch, most inputs of any loop).

        `actions` are the waits that are applied, after any repair. Inputs count from the equilibrium's, and
        are clipped to their limits afterwards. Unless it is overridden, this gives those of `control`.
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
        """The action for one observation, or one for each of a batch, as in Stable-Baselines3.

        The mask is read from the observation. `action_masks` can narrow it further.
        """
        batch = self._layout.as_batch(observation)
        actions = np.asarray(self._choose(batch, self._layout.masks(batch, action_masks)))
        if actions.size != len(batch):
            raise InputError(
                f"choose returned shape {actions.shape}, but must give ({len(batch)},): one action per row."
            )
        return actions.reshape(np.shape(observation)[:-1]), None

    def for_scenario(self, scenario: Scenario) -> Self:
        """This policy, ready to run on `scenario`.

        Refuses one whose observations or actions mean something else.
        """
        if difference := self._difference(scenario):
            raise InputError(
                f'it was made for the scenario "{self.scenario.name}" and does not fit this '
                f'"{scenario.name}": '
                f"{difference}. Build or train one for this scenario."
            )
        return self

    def for_episodes(self, first_seed: int) -> Self:
        """Called before each batch of a benchmark.

        A policy that draws random numbers returns a seeded copy.
        """
        return self

    def overrides(self, parent: type, *methods: str) -> bool:
        """Whether any of these methods (default: those that decide) is not the parent class's."""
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
    """The gains that `control=` stands for: a ControlLaw, a policy's, or those of a name from a report."""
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
