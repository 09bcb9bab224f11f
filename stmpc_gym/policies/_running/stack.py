"""The user's environment with all its layers, down to ours. The inner ones may live in other processes."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from gymnasium.vector import VectorEnv

from stmpc_gym._support.errors import InputError, shown
from stmpc_gym.policies._running.setting import Setting
from stmpc_gym.policies._running.wrappers import (
    Wrapper,
    describe,
    frozen_copy,
    hold_still,
    is_passive,
    layers_of,
    names_in,
    observations_in,
)
from stmpc_gym.scenario import Scenario, other_episodes
from stmpc_gym.simulation import Scores

_STATISTICS = {"NormalizeObservation": "obs_rms", "NormalizeReward": "return_rms"}  # by wrapper


def holds_ours(env: Any) -> bool:
    """Whether this is one of our environments, in any wrappers and any process."""
    layers = list(layers_of(env))
    if remote := _with_workers(layers):
        return all(_call_in_workers(remote, "has_wrapper_attr", "_stmpc_setting"))
    return any(map(_is_ours, layers))


class EnvStack:
    def __init__(self, env: Any) -> None:
        if not holds_ours(env):
            raise InputError(
                f"make_env returned {shown(env)}, which is none of this package's environments, nor a "
                "wrapper of one."
            )
        self.env = env
        self._layers = list(layers_of(env))
        self._ours = list(filter(_is_ours, self._layers))
        self._remote = _with_workers(self._layers)

    def settings(self) -> list[Setting]:
        """Get the setting of each innermost environment."""
        return self._call("_stmpc_setting")

    def common_setting(self) -> Setting:
        first, *others = self.settings()
        for other in others:
            if other.polling != first.polling:
                raise InputError("its environments are different kinds of network. Make them all alike.")
            if not first.has_rules_of(other):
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
        """Describe the wrappers that an agent may need, in all processes."""
        wrappers = describe(self._layers)
        for name in self._names_in_workers():
            if name == "NormalizeObservation":
                observed = sum(
                    observations_in(each) or 0 for each in self._call("get_wrapper_attr", "obs_rms")
                )
                is_updating = any(self._call("get_wrapper_attr", "update_running_mean"))
                wrappers.append(Wrapper(name, True, observed, is_updating))
            elif not is_passive(name):
                wrappers.append(Wrapper(name, transforms=True))  # for all that we can tell
        return wrappers

    def needed_wrappers(self) -> list[Wrapper]:
        """List those that we cannot apply to our own batches, as we can a VecNormalize."""
        return [wrapper for wrapper in self.wrappers() if not wrapper.is_vec_normalize]

    def scores(self) -> list[Scores]:
        return self._call("_stmpc_scores")

    @contextmanager
    def borrowed(self, setting: Setting, agent: object, traced: bool, whole_episodes: bool) -> Iterator[None]:
        """Run other episodes through the very same wrappers, and then leave all in this process as it was.

        With `whole_episodes`, what would cut a training episode short is lifted meanwhile.
        """
        left_alone = [agent, self._remote, *self._ours]
        wrappers = [layer for layer in self._layers if not any(layer is other for other in left_alone)]
        with ExitStack() as restore:
            restore.enter_context(hold_still(wrappers, left_alone, whole_episodes))
            restore.enter_context(self._frozen_in_workers())
            restore.callback(self._call, "_stmpc_return")
            self._call("_stmpc_lend", setting, traced, whole_episodes)
            yield
            if self._remote is not None:  # or a worker would take our last episode's end for the user's
                self._remote.reset()

    @contextmanager
    def _frozen_in_workers(self) -> Iterator[None]:
        """Give Gymnasium's normalisers in the workers a frozen copy of their statistics."""
        with ExitStack() as restore:
            for attribute in filter(None, map(_STATISTICS.get, self._names_in_workers())):
                statistics = self._call("get_wrapper_attr", attribute)
                restore.callback(_set_in_workers, self._remote, attribute, statistics)
                _set_in_workers(self._remote, attribute, list(map(frozen_copy, statistics)))
            yield

    def _names_in_workers(self) -> list[str]:
        """A worker only passes calls down to its environment, so its wrappers are known by name alone."""
        printed = [] if self._remote is None else self._call("__str__")
        return list(dict.fromkeys(name for each in printed for name in names_in(each)))

    def _call(self, name: str, *arguments: Any) -> list[Any]:
        """Call a method of each innermost environment, or in each worker."""
        if self._remote is None:
            return [getattr(env, name)(*arguments) for env in self._ours]
        return _call_in_workers(self._remote, name, *arguments)


def _is_ours(layer: object) -> bool:
    return hasattr(type(layer), "_stmpc_setting")


def _with_workers(layers: list[Any]) -> Any:
    """Find the layer whose environments live in worker processes, if there is one."""
    return next((layer for layer in layers if vars(layer).keys() & {"remotes", "parent_pipes"}), None)


def _call_in_workers(remote: Any, name: str, *arguments: Any) -> list[Any]:
    call = remote.call if isinstance(remote, VectorEnv) else remote.env_method  # type: ignore[attr-defined]
    if not remote.closed:
        with suppress(OSError, EOFError):
            return list(call(name, *arguments))
    raise InputError(
        f"its {type(remote).__name__} is closed, and its wrappers are gone with it. Make that environment "
        'anew, with its wrappers, and score the agent there: {"mine": WithEnv(model, lambda: env)}'
    )


def _set_in_workers(remote: Any, name: str, values: list[Any]) -> None:
    """Set an attribute of a wrapper, with a value for each worker."""
    if isinstance(remote, VectorEnv):
        remote.set_attr(name, values)  # type: ignore[attr-defined]
        return
    for index, value in enumerate(values):
        remote.env_method("set_wrapper_attr", name, value, indices=index)
