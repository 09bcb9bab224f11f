"""The native VecEnv."""

from collections.abc import Iterable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from stmpc_gym._catalog.ids import NETWORK, POLLING, latest_task_of
from stmpc_gym._support.types import BoolArray, FloatArray, Observation
from stmpc_gym._support.values import flag
from stmpc_gym.scenario import ScenarioLike

_LARGEST_REWARD = float(np.finfo(np.float32).max)


def make_vec_env(
    scenario: ScenarioLike = "two-loop",
    n_envs: int = 1,
    *,
    seed: int | None = None,
    polling: bool = False,
    **options: Any,
) -> "NetworkVecEnv":
    """Make many environments for Stable-Baselines3, which step in one compiled call.

    Args:
        scenario: An id, a built-in name, a path or a `Scenario`.
        n_envs: How many.
        seed: Of the first; the others count up from it.
        polling: Make `Polling-v2` on that scenario, where nothing is booked.
        **options: Those of `gym.make`.

    Returns:
        A `VecEnv`. Wrap it in `VecMonitor` to have episode returns logged.
    """
    env = NetworkVecEnv(scenario, n_envs, flag("polling", polling), **options)
    if seed is not None:
        env.seed(seed)
    return env


class NetworkVecEnv(VecEnv):
    """Behaves as a DummyVecEnv of single environments."""

    def __init__(self, scenario: ScenarioLike, n_envs: int, polling: bool = False, **options: Any) -> None:
        self._envs: Any
        if polling:
            self._envs = gym.make_vec(
                POLLING, n_envs, autoreset_mode="Disabled", scenario=scenario, **options
            )
        elif isinstance(scenario, str) and (env_id := scenario.removeprefix("stmpc_gym:")) in gym.registry:
            self._envs = gym.make_vec(env_id, n_envs, autoreset_mode="Disabled", **options)
        else:
            options = latest_task_of(scenario).env_arguments() | options
            self._envs = gym.make_vec(NETWORK, n_envs, autoreset_mode="Disabled", **options)
        self.scenario, self.control, self.layout = self._envs.scenario, self._envs.control, self._envs.layout
        self.num_envs = self._envs.num_envs
        super().__init__(self.num_envs, self._envs.single_observation_space, self._envs.single_action_space)

    def reset(self) -> Observation:
        own = np.array([bool(options) for options in self._options])
        try:
            observations = self._restart(~own, self._seeds)
        except ResetNeeded:  # the first reset must cover all
            observations = self._restart(np.ones_like(own), self._seeds)
        for index in np.flatnonzero(own):
            observations = self._restart(
                np.arange(self.num_envs) == index, self._seeds, **self._options[index]
            )
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        self._actions: Any = actions
        if isinstance(self.action_space, gym.spaces.Tuple) and isinstance(
            actions[0], tuple
        ):  # a pair per environment
            self._actions = tuple(map(np.array, zip(*actions, strict=True)))

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminated, truncated, columns = self._envs.step(self._actions)
        infos = _rows(columns | {"TimeLimit.truncated": truncated & ~terminated})
        dones = terminated | truncated
        if dones.any():
            for index in np.flatnonzero(dones):
                infos[index]["terminal_observation"] = observations[index]
            observations = self._restart(dones)
        return observations, rewards.clip(-_LARGEST_REWARD, _LARGEST_REWARD).astype(np.float32), dones, infos

    def action_masks(self) -> BoolArray:
        return self._envs.action_masks()

    def loop_costs(self) -> FloatArray:
        return self._envs.loop_costs()

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        if method_name in ("action_masks", "loop_costs") and indices is None:  # asked for at every step
            return list(getattr(self._envs, method_name)())
        return [method(*args, **kwargs) for method in self.get_attr(method_name, indices)]

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [member.get_wrapper_attr(attr_name) for member in self._members(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        for member in self._members(indices):
            member.set_wrapper_attr(attr_name, value)

    def env_is_wrapped(self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def close(self) -> None:
        """There is nothing to release."""

    def _members(self, indices: VecEnvIndices) -> Iterable[Any]:
        return map(self._envs.envs.__getitem__, self._get_indices(indices))

    def _restart(self, which: BoolArray, seeds: list[Any] | None = None, **options: Any) -> Observation:
        observations, columns = self._envs.reset(seed=seeds, options={**options, "reset_mask": which})
        rows = _rows({key: column[which] for key, column in columns.items()})
        for index, row in zip(np.flatnonzero(which), rows, strict=True):
            self.reset_infos[index] = row
        return observations


def _rows(columns: dict[str, Any]) -> list[dict[str, Any]]:
    """Gymnasium's batched infos as a dict per environment."""
    kept = {key: c if c.ndim > 1 else c.tolist() for key, c in columns.items() if not key.startswith("_")}
    return [dict(zip(kept, row, strict=True)) for row in zip(*kept.values(), strict=True)]
