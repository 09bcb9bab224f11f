"""The native VecEnv."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import Wrapper
from gymnasium.spaces import Discrete
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from stmpc_gym._types import BoolArray, Observation
from stmpc_gym.envs._batched import Batched
from stmpc_gym.envs._setup import initial_states, set_up
from stmpc_gym.scenario._scenario import ScenarioLike
from stmpc_gym.simulation import ObservationLayout
from stmpc_gym.simulation._structures import Outcome

_LARGEST_REWARD = float(np.finfo(np.float32).max)


def make_vec_env(
    scenario: ScenarioLike = "two-loop", n_envs: int = 1, *, seed: int | None = None, **options: Any
) -> "NetworkVecEnv":
    """A Stable-Baselines3 VecEnv that steps all its environments in one compiled call.

    `options` are those of `gym.make`. Wrap it in `VecMonitor` to have episode returns logged.
    """
    env = NetworkVecEnv(scenario, n_envs, **options)
    if seed is not None:
        env.seed(seed)
    return env


class NetworkVecEnv(VecEnv):
    """Behaves as a DummyVecEnv of single environments, which share their attributes."""

    def __init__(
        self, scenario: ScenarioLike, n_envs: int, render_mode: str | None = None, **options: Any
    ) -> None:
        setup = set_up(scenario, **options)
        self._episodes = Batched(setup, n_envs, render_mode)
        self.scenario, self.control, self.render_mode = setup.scenario, setup.control, None
        self.layout = ObservationLayout(self.scenario)
        super().__init__(self._episodes.size, self.layout.space(), Discrete(len(self.scenario.waits)))

    def reset(self) -> Observation:
        starts = [initial_states(self.scenario, options) for options in self._options]
        self._episodes.seed(self._seeds)
        for start in {start.tobytes(): start for start in starts}.values():
            out = self._episodes.reset(np.array([np.array_equal(start, other) for other in starts]), start)
        self._note_resets(out, range(self.num_envs))
        self._reset_seeds()
        self._reset_options()
        return out.observations

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        out = self._episodes.step(self._actions)
        columns = (*out.counts.tolist(), *out.costs[1:].tolist(), *out.flags[1:].tolist(), out.masks)
        infos = [
            {
                "loop": loop,
                "time": time,
                "action_mask": mask,
                "wait": wait,
                "repaired": repaired,
                "elapsed": elapsed,
                "control_cost": control_cost,
                "sampling_cost": sampling_cost,
                "TimeLimit.truncated": truncated,
            }
            for loop, time, wait, elapsed, control_cost, sampling_cost, truncated, repaired, mask in zip(
                *columns, strict=True
            )
        ]
        rewards = out.costs[0].clip(-_LARGEST_REWARD, _LARGEST_REWARD).astype(np.float32)
        dones = out.flags[0] | out.flags[1]
        if ended := np.flatnonzero(dones).tolist():
            for index in ended:
                infos[index]["terminal_observation"] = out.observations[index]
            out = self._episodes.reset(dones)
            self._note_resets(out, ended)
        return out.observations, rewards, dones, infos

    def action_masks(self) -> BoolArray:
        return self._episodes.masks()

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        if method_name != "action_masks":
            raise AttributeError(
                f"the native VecEnv's environments have action_masks alone, not {method_name}."
            )
        masks = self.action_masks()
        return list(masks if indices is None else masks[list(self._get_indices(indices))])

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        if set(self._get_indices(indices)) != set(range(self.num_envs)):
            raise AttributeError("the native VecEnv's environments share their attributes. Set one for all.")
        setattr(self, attr_name, value)

    def env_is_wrapped(self, wrapper_class: type[Wrapper], indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def close(self) -> None:
        """There is nothing to release."""

    def _note_resets(self, out: Outcome, indices: Sequence[int]) -> None:
        for index in indices:
            self.reset_infos[index] = {"loop": 0, "time": 0, "action_mask": out.masks[index]}
