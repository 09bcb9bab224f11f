"""How the loops get their slots, as an environment needs to know it: its arguments, spaces and steps.

Booking and polling each implement this.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, Self

from stmpc_gym._catalog.ids import IdGains, is_id
from stmpc_gym._support.errors import InputError, unknown
from stmpc_gym._support.types import BoolArray, Observation
from stmpc_gym._support.watch import watcher
from stmpc_gym.policies import GainsCheck, Setting, record_in
from stmpc_gym.scenario import ScenarioLike
from stmpc_gym.simulation import Batch, Outcome, Simulator

Reader = Callable[[], tuple[float, bool, dict[str, Any]]]  # gives the reward, `terminated` and the info


class Access(ABC):
    ARGUMENTS: ClassVar[tuple[str, ...]]  # of `gym.make`
    ADVICE: ClassVar[str]  # how to step a policy under its own gains

    simulator: Simulator
    reward = "cost"

    def __init__(self, setting: Setting, gains_are_named: bool, tells_costs: bool) -> None:
        self.setting = setting
        self.tells_costs = tells_costs
        self.gains_are_named = gains_are_named
        self._check = None if gains_are_named else GainsCheck(setting.control, self.ADVICE)

    @classmethod
    @abstractmethod
    def from_arguments(cls, scenario: ScenarioLike, **options: Any) -> Self:
        """Check the arguments of `gym.make`."""

    @abstractmethod
    def for_scoring(self, setting: Setting, always_repairs: bool) -> Self:
        """Make the same for a variant of the scenario, or for other gains."""

    @property
    def loops(self) -> int:
        """The columns of the costs by loop."""
        return len(self.setting.scenario.loops)

    def announce(self) -> None:
        """Tell the watcher, if there is one, of a reset."""
        if watching := watcher():
            watching.started(self.setting, self.reward)

    def spaces(self) -> tuple[Any, Any]:
        """Make one environment's observation space and action space."""
        spaces = [self._observation_space(), self.setting.action_space()]
        record_in(spaces, self.setting)
        return spaces[0], spaces[1]

    def require_gains_of(self, actions: Any) -> None:
        if self._check:
            self._check(actions)

    def start(self, size: int, recorded: int) -> Batch:
        return self.simulator.start(size, recorded=recorded)

    def step(self, batch: Any, actions: Any, restart: BoolArray) -> Outcome:
        return batch.step(actions, restart)

    def step_first(self, batch: Any, action: Any) -> Outcome:
        return batch.step_first(action)

    def observe(self, observations: Observation) -> Observation:
        """Turn the kernel's observations into those that the agent gets."""
        return observations

    @abstractmethod
    def reader(self, batch: Any, out: Outcome) -> Reader:
        """Make the function that reads a single environment's outcome."""

    @abstractmethod
    def turn_infos(self, batch: Any, out: Outcome) -> dict[str, Any]:
        """Describe each environment's next decision."""

    def step_infos(self, out: Outcome) -> dict[str, Any]:
        """Describe each environment's last step."""
        return {
            "control_cost": out.control_cost,
            "sampling_cost": out.sampling_cost,
            "diverged": out.diverged,
        }

    def _observation_space(self) -> Any:
        return self.simulator.layout.space()


def gains_asked_for(scenario: ScenarioLike, control: Any) -> tuple[Any, bool]:
    """Read `control`. Also returns whether the user has named it, and not the id.

    An id that is given as the scenario brings its own gains, in place of those of the id that is made.
    """
    if isinstance(control, IdGains):
        return None if is_id(scenario) else str(control), False
    return control, control is not None


class UnknownArgumentError(InputError, TypeError):
    """Libraries that try an argument, as TorchRL does, recognise Python's own error for one."""


def refuse_unknown(arguments: Iterable[str], known: Sequence[str]) -> None:
    for name in arguments:
        raise UnknownArgumentError(
            f"got an unexpected keyword argument {name!r}: {unknown('argument', name, known)}"
        )
