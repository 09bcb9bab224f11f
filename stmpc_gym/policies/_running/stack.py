"""The user's environment with all its layers, down to ours. The inner ones may live in other processes."""

import gc
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
from gymnasium.vector import VectorEnv

from stmpc_gym._support.errors import InputError, shown
from stmpc_gym.design import ControlLaw
from stmpc_gym.policies._running.wrappers import Wrapper, describe, hold_still, layers_of
from stmpc_gym.scenario import Scenario, other_episodes
from stmpc_gym.simulation import PollingMode, PollingSimulator, Rule, Scores, Simulator

_held_in_this_worker: dict[int, ExitStack] = {}  # by the id of the innermost environment


class Setting(NamedTuple):
    """How an innermost environment was made."""

    scenario: Scenario
    control: ControlLaw
    shield: bool
    action: str
    features: bool
    polling: PollingMode | None = None  # None where slots are booked

    def simulator(self, rule: Rule | None = None) -> Simulator:
        if self.polling is None:
            return Simulator(self.scenario, self.control, shield=self.shield)
        if self.shield:
            raise InputError("the shield makes sense only where slots are booked, and this policy polls.")
        return PollingSimulator(self.scenario, self.control, self.polling, rule)


class ClosedError(InputError):
    """The environment's worker processes are gone."""


class EnvStack:
    def __init__(self, env: Any) -> None:
        self.env = env
        self.layers = list(layers_of(env))
        self._ours = [layer for layer in self.layers if hasattr(type(layer), "_stmpc_setting")]
        with_workers = [layer for layer in self.layers if vars(layer).keys() & {"remotes", "parent_pipes"}]
        self._remote: Any = with_workers[0] if with_workers else None
        if self._remote is not None and self._remote.closed:
            raise ClosedError(f"its {type(self._remote).__name__} is closed.")
        if not self._ends_in_ours():
            raise InputError(
                f"make_env returned {shown(env)}, which is none of this package's environments, nor a "
                "wrapper of one."
            )

    def settings(self) -> list[Setting]:
        """Get the setting of each innermost environment."""
        return self._call("_stmpc_setting")

    def common_setting(self) -> Setting:
        first, *others = self.settings()
        for other in others:
            if other.polling != first.polling:
                raise InputError("its environments are different kinds of network. Make them all alike.")
            if other.shield != first.shield or not other.control.has_gains_of(first.control):
                raise InputError("its environments differ in control or shield. Give them all the same.")
        return first

    def require_scenario(self, scenario: Scenario) -> None:
        for inner in {setting.scenario for setting in self.settings()} - {scenario}:
            difference = other_episodes(inner, scenario)
            if not difference and inner.horizon != scenario.horizon:
                difference = f"its horizon is {inner.horizon}, not {scenario.horizon}"
            if difference:
                raise InputError(
                    f'its environment runs another scenario than this "{scenario.name}": {difference}.'
                )

    def wrappers(self) -> list[Wrapper]:
        """Describe the wrappers that the user has added, in all processes."""
        found = describe(self.layers)
        if self._remote is not None:
            for in_worker in self._call("_stmpc_apply", _describe_in_worker):
                found += in_worker
        return found

    def scores(self) -> list[Scores]:
        return self._call("_stmpc_scores")

    @contextmanager
    def borrowed(self, setting: Setting, agent: object, traced: bool, whole_episodes: bool) -> Iterator[None]:
        """Run other episodes through the very same wrappers, and then leave all as it was.

        With `whole_episodes`, what would cut a training episode short is lifted meanwhile.
        """
        left_alone = [agent, self._remote, *self._ours]
        wrappers = [layer for layer in self.layers if not any(layer is other for other in left_alone)]
        with ExitStack() as restore:
            restore.enter_context(hold_still(wrappers, left_alone, whole_episodes))
            if self._remote is not None:
                restore.callback(self._call, "_stmpc_apply", _release_in_worker)
                self._call("_stmpc_apply", partial(_hold_in_worker, whole_episodes))
            restore.callback(self._call, "_stmpc_return")
            self._call("_stmpc_lend", setting, traced, whole_episodes)
            yield
            if self._remote is not None:  # or a worker would take our last episode's end for the user's
                self._remote.reset()

    def _ends_in_ours(self) -> bool:
        if self._remote is None:
            return bool(self._ours)
        return all(self._call("has_wrapper_attr", "_stmpc_setting"))

    def _call(self, name: str, *arguments: Any) -> list[Any]:
        """Call a method of each innermost environment."""
        if self._remote is None:
            return [getattr(env, name)(*arguments) for env in self._ours]
        if isinstance(self._remote, VectorEnv):
            return list(self._remote.call(name, *arguments))  # type: ignore[attr-defined]
        return list(self._remote.env_method(name, *arguments))


def _wrappers_around(env: object) -> list[Any]:
    """Find a worker's wrappers. A worker only passes calls down, and nothing points back up."""
    wrappers = (each for each in gc.get_objects() if issubclass(type(each), gym.Wrapper))
    return [each for each in wrappers if any(layer is env for layer in layers_of(each))]


def _describe_in_worker(env: object) -> list[Wrapper]:
    return describe(_wrappers_around(env))


def _hold_in_worker(whole_episodes: bool, env: object) -> None:
    _held_in_this_worker[id(env)] = hold_still(_wrappers_around(env), [env], whole_episodes)


def _release_in_worker(env: object) -> None:
    _held_in_this_worker.pop(id(env), ExitStack()).close()
