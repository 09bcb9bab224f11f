"""What the single and the vector environment share: their arguments, their attributes and their spec."""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import fields, replace
from os import PathLike, fspath
from typing import Any, Self, cast

import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode

from stmpc_gym._catalog.ids import task_of
from stmpc_gym._support.errors import InputError, one_of, unknown, warn
from stmpc_gym._support.values import flag, integer
from stmpc_gym._support.watch import watcher
from stmpc_gym.design import Advantage, ControlLaw
from stmpc_gym.policies import Setting, control_of
from stmpc_gym.scenario import Scenario, ScenarioLike
from stmpc_gym.simulation import Actions, Batch, ScoredBatch, Scores, Simulator, features_for


class UnknownArgumentError(InputError, TypeError):
    """Libraries that try an argument, as TorchRL does, recognise Python's own error for one."""


def refuse_unknown(arguments: Iterable[str], known: Sequence[str]) -> None:
    for name in arguments:
        raise UnknownArgumentError(
            f"got an unexpected keyword argument {name!r}: {unknown('argument', name, known)}"
        )


class Setup:
    _spec: EnvSpec | None = None

    _batch: Batch
    _tells_costs = False
    _step_limit = 0  # decisions after which a vector environment truncates; 0 is never

    def _set_up(self, scenario: ScenarioLike, **options: Any) -> tuple[Simulator, Any, Any]:
        """Returns the simulator, and one environment's spaces."""
        return self._take_arguments(**task_of(scenario).env_arguments() | options)

    def _take_arguments(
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
        loop_costs: bool = False,
        **others: Any,
    ) -> tuple[Simulator, Any, Any]:
        refuse_unknown(others, ARGUMENTS)
        self._repairs = one_of("on_infeasible", on_infeasible, ("repair", "raise")) == "repair"
        shaped = one_of("reward", reward, ("cost", "advantage")) == "advantage"
        self.version, self.shield = integer("version", version, 0, 1), flag("shield", shield)
        self._reward, self._tells_costs = reward, flag("loop_costs", loop_costs)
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
        believed = self.control.model_in(self.scenario)
        costs = self._advantage(believed) if shaped else None
        simulator = Simulator(self.scenario, self.control, shield=self.shield, advantage=costs)
        self.layout = simulator.layout
        featured = one_of("observation", observation, ("raw", "features")) == "features"
        self._features = features_for(believed, self.control, action) if featured else None
        return simulator, (self._features or self.layout).space(), self._actions.space()

    def _advantage(self, believed: Scenario) -> Advantage:
        if not self.control.is_misled_in(self.scenario):
            return Advantage(self.scenario, self.control)
        warn(
            'reward="advantage" follows the model that the controller believes, so it does not sum to this '
            'world\'s cost. Use reward="cost", or pass control=policy.control to give it the true model.'
        )
        return Advantage(believed, self.control)

    def _arguments_in(self, setting: Setting) -> dict[str, Any]:
        """The arguments that make this environment anew, with another setting's gains and shield."""
        return {
            "control": setting.control if self.action == "wait" else "mpc",
            "shield": setting.shield,
            "observation": "raw" if self._features is None else "features",
            "action": self.action,
            "reward": self._reward,
            "version": self.version,
            "loop_costs": self._tells_costs,
        }

    @property
    def spec(self) -> Any:
        """Gymnasium's `EnvSpec`, with the arguments in a form that `to_json` can write."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = spec and portable(spec, self.control)

    def _announce_reset(self) -> None:
        if watching := watcher():
            watching.started(self._stmpc_setting(), self._reward)

    # `EnvStack` calls the next five by their names, through any wrappers and in any process.

    def _stmpc_apply(self, function: Callable[[Any], Any]) -> Any:
        return function(self)

    def _stmpc_setting(self) -> Setting:
        return Setting(self.scenario, self.control, self.shield, self.action, self._features is not None)

    def _stmpc_lend(self, setting: Setting, traced: bool, whole_episodes: bool) -> None:
        """Run other episodes, in this setting, until `_stmpc_return`."""
        self._before = dict(vars(self))
        is_same = self.scenario.digest == setting.scenario.digest and self.shield == setting.shield
        if not (is_same and self.control.has_gains_of(setting.control)):
            simulator, _, _ = self._set_up(setting.scenario, **self._arguments_in(setting))
            self._batch = simulator.start(self._batch.size)
        self._batch = self._batch._scored(traced, always_repairs=whole_episodes)  # noqa: SLF001
        if whole_episodes:
            self._step_limit = 0

    def _stmpc_scores(self) -> Scores:
        return cast(ScoredBatch, self._batch).scores()

    def _stmpc_return(self) -> None:
        if before := vars(self).get("_before"):
            vars(self).clear()
            vars(self).update(before)

    def __copy__(self) -> Self:
        """Two environments cannot share an episode."""
        return copy.deepcopy(self)


_DEFAULTS = Setup._take_arguments.__kwdefaults__ or {}  # noqa: SLF001
ARGUMENTS = ("scenario", *_DEFAULTS, "render_mode")


def initial_states(options: Mapping[str, Any] | None) -> Any:
    for key in options or ():
        one_of("reset option", key, ("initial_states",))
    return (options or {}).get("initial_states")


class PortableSpec(EnvSpec):
    def to_json(self) -> str:
        return EnvSpec.to_json(
            replace(self, kwargs={key: _plain(value) for key, value in self.kwargs.items()})
        )


def portable(spec: EnvSpec, control: ControlLaw) -> EnvSpec:
    if all(value is None or type(value) in (str, int, float, bool, dict) for value in spec.kwargs.values()):
        return spec
    given = {field.name: getattr(spec, field.name) for field in fields(spec) if field.init}
    if not isinstance(spec.kwargs.get("control") or "", str | dict):  # of a policy, only the gains count
        given["kwargs"] = spec.kwargs | {"control": control}
    return PortableSpec(**given)


def _plain(value: Any) -> Any:
    if isinstance(value, Scenario | ControlLaw):
        return value.to_dict()
    if isinstance(value, AutoresetMode):
        return value.value
    if isinstance(value, PathLike):
        return fspath(value)
    return value.item() if isinstance(value, np.generic) else value
