"""Playing one round of seeded episodes in an environment, by the interface of each library."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from stmpc_gym._support.errors import InputError, shown
from stmpc_gym._support.types import BoolArray
from stmpc_gym.policies._running.actors import Caller
from stmpc_gym.policies._running.wrappers import layers_of

# Gives the action for an observation and its info. It may call for the masks, and is told whose turn it is.
Act = Callable[[Any, Any, Callable[[], Any], str], Any]
Play = Callable[[Any, Act, range], None]  # takes the environment, the agent and the seeds


def player_for(env: Any, agent: Any, in_batches: bool) -> Play:
    """Choose the function that steps this environment. With `in_batches`, even one observation is a batch."""
    if hasattr(env, "agent_iter"):
        if isinstance(agent, Mapping) and agent.keys() != set(env.possible_agents):
            raise InputError(f"its mapping must have exactly the agents {', '.join(env.possible_agents)}.")
        return _play_turns
    if hasattr(env, "aec_env"):
        raise InputError(
            "make_env returned a parallel environment of PettingZoo, which cannot be scored. Return its "
            "aec_env, and give a policy for one agent's observation."
        )
    if isinstance(agent, Mapping):
        raise InputError("a mapping of policies needs our PettingZoo environment.")
    if isinstance(env, VectorEnv):
        return _play_vector_env
    if hasattr(type(env), "step_wait"):
        return _play_vec_env
    if not hasattr(env, "num_envs"):
        return partial(_play_single, in_batches=in_batches)
    raise InputError(
        f"make_env returned {shown(env)}, which has neither Gymnasium's interface nor Stable-Baselines3's, "
        "so its episodes cannot be seeded. Return the environment that it wraps, and convert the "
        "observations and the actions in the policy."
    )


class Agents:
    """An `Act` for one round: a model or a function `policy(observation, info)`, or one of those per name."""

    def __init__(self, agent: Any, rows: int) -> None:
        self._agent = agent
        self._rows = rows
        self._callers: dict[str, Caller] = {}  # each keeps its own memory

    def __call__(self, observation: Any, info: Any, masks: Callable[[], Any], name: str) -> Any:
        agent = self._agent[name] if isinstance(self._agent, Mapping) else self._agent
        if not hasattr(agent, "predict"):
            return agent(observation, info)
        if name not in self._callers:
            is_hybrid = isinstance(getattr(agent, "action_space", None), gym.spaces.Tuple)
            self._callers[name] = Caller(agent, is_hybrid)
        takes_dicts = isinstance(getattr(agent, "observation_space", None), gym.spaces.Dict)
        if name and isinstance(observation, dict) and not takes_dicts:  # PettingZoo's, with its mask
            observation = observation["observation"]
        return self._callers[name](observation, self._rows, masks)


def _play_single(env: Any, act: Act, seeds: range, in_batches: bool) -> None:
    masks = env.get_wrapper_attr("action_masks")
    observation, info = env.reset(seed=seeds.start)
    terminated = truncated = False
    while not (terminated or truncated):
        if in_batches:
            (action,) = act(observation[None], info, lambda: masks()[None], "")
        else:
            action = act(observation, info, masks, "")
        observation, _, terminated, truncated, info = env.step(action)


def _play_vec_env(env: Any, act: Act, seeds: range) -> None:
    """Step a `VecEnv` of Stable-Baselines3, which restarts its episodes by itself."""
    running = np.arange(env.num_envs) < len(seeds)
    env.seed(seeds.start)
    observations = env.reset()
    infos = env.unwrapped.reset_infos
    while running.any():
        actions = act(observations, infos, lambda: np.array(env.env_method("action_masks")), "")
        observations, _, ended, infos = env.step(actions)
        running &= ~ended


def _play_vector_env(env: Any, act: Act, seeds: range) -> None:
    masks = _vector_masks(env)
    # Gymnasium 1.1 shares the metadata between environments, so the attribute is the one to trust.
    mode = getattr(env.unwrapped, "autoreset_mode", None) or env.metadata.get("autoreset_mode")
    resets_by_hand = mode in (AutoresetMode.DISABLED, AutoresetMode.DISABLED.value)
    running = np.arange(env.num_envs) < len(seeds)
    observations, infos = env.reset(seed=seeds.start)
    while running.any():
        observations, _, terminated, truncated, infos = env.step(act(observations, infos, masks, ""))
        ended = np.asarray(terminated) | np.asarray(truncated)
        running &= ~ended
        if resets_by_hand and ended.any() and running.any():
            observations, fresh = env.reset(options={"reset_mask": ended})
            infos = _after_reset(infos, fresh, ended)


def _vector_masks(env: Any) -> Callable[[], Any]:
    for layer in layers_of(env):
        if isinstance(layer, VectorEnv) and hasattr(layer, "action_masks"):
            return layer.action_masks
    return lambda: np.array(env.unwrapped.call("action_masks"))


def _after_reset(infos: Any, fresh: Any, ended: BoolArray) -> Any:
    """Merge the infos of a partial reset, which hold nothing of the episodes that go on."""
    if not isinstance(infos, dict):
        return [new if has_ended else old for old, new, has_ended in zip(infos, fresh, ended, strict=True)]
    arrays = [key for key in infos if isinstance(fresh.get(key), np.ndarray)]
    return infos | {key: np.where(ended, fresh[key].T, infos[key].T).T for key in arrays}


def _play_turns(env: Any, act: Act, seeds: range) -> None:
    """Step our PettingZoo environment."""
    env.reset(seed=seeds.start)
    for name in env.agent_iter():
        observation, _, terminated, truncated, info = env.last()
        if terminated or truncated:
            return
        env.step(act(observation, info, partial(_turn_mask, observation, info), name))


def _turn_mask(observation: Any, info: Any) -> BoolArray:
    """PettingZoo keeps the mask in either."""
    holder = observation if isinstance(observation, dict) else info
    return np.asarray(holder["action_mask"], dtype=bool)
