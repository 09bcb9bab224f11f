"""The arguments and attributes that the single and the vector environment share."""

import copy
from collections.abc import Mapping
from typing import Any, Self

from gymnasium.envs.registration import EnvSpec

from stmpc_gym._support.errors import InputError, one_of, unknown, warn
from stmpc_gym._support.values import flag, integer
from stmpc_gym.design import Advantage
from stmpc_gym.envs._spec import portable
from stmpc_gym.policies import control_of
from stmpc_gym.scenario import Scenario, ScenarioLike
from stmpc_gym.simulation import Actions, Simulator, features_for


class UnknownArgumentError(InputError, TypeError):
    """Libraries that try an argument, as TorchRL does, recognise Python's own error for one."""


class Setup:
    _spec: EnvSpec | None = None

    def _set_up(
        self,
        scenario: ScenarioLike,
        *,
        alpha: float | None = None,
        horizon: int | None = None,
        max_wait: int | None = None,
        channels: int | None = None,
        control: Any = "mpc",
        reward: str = "cost",
        shield: bool = False,
        on_infeasible: str = "repair",
        version: int = 0,
        observation: str = "raw",
        action: str = "wait",
        **others: Any,
    ) -> tuple[Simulator, Any, Any]:
        """Returns the simulator, and one environment's spaces."""
        for name in others:
            raise UnknownArgumentError(
                f"got an unexpected keyword argument {name!r}: {unknown('argument', name, ARGUMENTS)}"
            )
        self._repairs = one_of("on_infeasible", on_infeasible, ("repair", "raise")) == "repair"
        shaped = one_of("reward", reward, ("cost", "advantage")) == "advantage"
        self.version, self.shield = integer("version", version, 0, 1), flag("shield", shield)
        self.scenario = Scenario.load(scenario, channels=channels).override(
            alpha=alpha, horizon=horizon, max_wait=max_wait
        )
        self.control = control_of(self.scenario, control)
        self._actions = Actions(self.scenario, action)
        self.action = self._actions.mode
        if self.action != "wait":
            if shaped or self.shield:
                what = 'reward="advantage"' if shaped else "shield=True"
                raise InputError(f'{what} holds only for inputs u = -L x, so it needs action="wait".')
            if not isinstance(control, str) or control != "mpc":
                warn(
                    f'control has no effect, since with action="{action}" the agent chooses the inputs. Pass '
                    'action="wait".'
                )
        costs = Advantage(self.scenario, self.control) if shaped else None
        simulator = Simulator(self.scenario, self.control, shield=self.shield, advantage=costs)
        self.layout = simulator.layout
        featured = one_of("observation", observation, ("raw", "features")) == "features"
        self._features = features_for(self.scenario, self.control, action) if featured else None
        return simulator, (self._features or self.layout).space(), self._actions.space()

    @property
    def spec(self) -> Any:
        """Gymnasium's `EnvSpec`, with the arguments in a form that `to_json` can write."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = spec and portable(spec, self.control)

    def __copy__(self) -> Self:
        """Two environments cannot share an episode."""
        return copy.deepcopy(self)


_DEFAULTS = Setup._set_up.__kwdefaults__ or {}  # noqa: SLF001
ARGUMENTS = ("scenario", *_DEFAULTS, "render_mode")


def initial_states(options: Mapping[str, Any] | None) -> Any:
    for key in options or ():
        one_of("reset option", key, ("initial_states",))
    return (options or {}).get("initial_states")
