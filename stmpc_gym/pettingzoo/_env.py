"""The agent-environment cycle over the single environment."""

import copy
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Dict
from pettingzoo import AECEnv
from pettingzoo.utils import OrderEnforcingWrapper

from stmpc_gym._catalog.ids import latest_task_of
from stmpc_gym._support.errors import InputError, one_of
from stmpc_gym._support.types import Observation
from stmpc_gym._support.values import integer
from stmpc_gym.envs import NetworkEnv
from stmpc_gym.pettingzoo._spaces import masked
from stmpc_gym.policies import OBSERVATIONS
from stmpc_gym.scenario import ScenarioLike


def env(scenario: ScenarioLike = "two-loop", observation: str = "local", **arguments: Any) -> AECEnv:
    """An AEC environment with one agent per loop, under the loops' names.

    An agent acts when its sample is due, and is rewarded minus its own loop's cost. With reward="advantage",
    the agent that acts gets the step's whole reward.

    An observation is a dict of `observation` and `action_mask`. A local one is padded to the largest loop's
    size, and ends in any `delivery`. `state()` gives the whole observation. `turn_based_aec_to_parallel`
    works. PettingZoo's `random_demo`, `average_total_reward` and `TerminateIllegalWrapper` need
    action="wait".

    Args:
        scenario: A built-in name, an id, a path or a `Scenario`.
        observation: "local" shows an agent its own sample, held input and age, the mask and the time left.
            "raw", "samples" and "features" are as in Gymnasium, and the same for all agents.
        **arguments: Those of `gym.make`, such as `action`, `horizon` and `max_episode_steps`.

    Returns:
        The environment.
    """
    arguments = latest_task_of(scenario).env_arguments() | arguments
    return OrderEnforcingWrapper(NetworkAEC(observation=observation, **arguments))


class NetworkAEC(AECEnv):
    def __init__(
        self, scenario: ScenarioLike, observation: str, max_episode_steps: int | None = None, **arguments: Any
    ) -> None:
        super().__init__()
        unlimited = max_episode_steps in (None, -1)
        self._step_limit = 0 if unlimited else integer("max_episode_steps", max_episode_steps, 1, 2**62)
        is_local = one_of("observation", observation, ("local", *OBSERVATIONS)) == "local"
        self._env = inner = NetworkEnv(scenario, observation="raw" if is_local else observation, **arguments)
        self.scenario, self.layout, self.render_mode = inner.scenario, inner.layout, inner.render_mode
        self.metadata = inner.metadata | {"name": "stmpc_network_v1", "is_parallelizable": False}
        self.possible_agents = [loop.name for loop in inner.scenario.loops]
        self._index = {name: index for index, name in enumerate(self.possible_agents)}
        self._shaped = arguments.get("reward") == "advantage"
        self._local = [self._local_entries(index) for index in self._index.values()] if is_local else None
        whole: Any = inner.observation_space
        self.state_space = copy.deepcopy(whole)
        self.observation_spaces, self.action_spaces = {}, {}
        for name in self.possible_agents:
            seen = Box(-64, 64, self._local[0].shape, np.float32) if self._local else copy.deepcopy(whole)
            mask = Box(0, 1, (len(self.scenario.waits),), np.int8)
            self.observation_spaces[name] = Dict({"observation": seen, "action_mask": mask})
            self.action_spaces[name] = masked(copy.deepcopy(inner.action_space))

    def observation_space(self, agent: str) -> Any:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Any:
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> None:
        # PettingZoo's own test passes an option that means nothing.
        known = {key: value for key, value in (options or {}).items() if key != "options"}
        observation, info = self._env.reset(seed=seed, options=known)
        self.agents, self._costs = list(self.possible_agents), np.zeros(len(self.possible_agents))
        self.rewards, self._cumulative_rewards = (dict.fromkeys(self.agents, 0.0) for _ in range(2))
        self._steps = 0
        self._deliver(observation, info, False, False)

    def step(self, action: Any) -> None:
        agent = self.agent_selection
        if self.terminations[agent] or self.truncations[agent]:
            self._was_dead_step(action)
            return
        if self._env.action != "wait" and isinstance(action, int | np.integer):
            raise InputError(
                f'the action is a wait\'s index, but action="{self._env.action}" needs the input too. '
                "PettingZoo's "
                'random_demo, average_total_reward and TerminateIllegalWrapper need action="wait". '
                "Elsewhere, "
                "draw an action by action_space(agent).sample(mask)."
            )
        observation, reward, terminated, truncated, info = self._env.step(action)
        self._steps += 1
        truncated |= self._steps == self._step_limit
        before, self._costs = self._costs, self._env.loop_costs()
        self.rewards = dict(zip(self.agents, (before - self._costs).tolist(), strict=True))
        if self._shaped:
            self.rewards = dict.fromkeys(self.agents, 0.0) | {agent: reward}
        self._cumulative_rewards[agent] = 0.0
        self._accumulate_rewards()
        self._deliver(observation, info, terminated, truncated)

    def observe(self, agent: str) -> dict[str, Any]:
        """Only the agent whose turn it is has a mask; the others' is all 0."""
        mask, seen = self._mask * np.int8(agent == self.agent_selection), self._observation.copy()
        if self._local:
            seen[self.layout.mask] = mask
            seen[self.layout.delivery] *= agent == self.agent_selection
            seen = np.append(seen, np.float32(0))[self._local[self._index[agent]]]
        return {"observation": seen, "action_mask": mask}

    def state(self) -> Observation:
        """What the Gymnasium environment shows: all that the controller knows."""
        return self._observation.copy()

    def render(self) -> Any:
        return self._env.render()

    def close(self) -> None:
        self._env.close()

    def _deliver(
        self, observation: Observation, info: dict[str, Any], terminated: bool, truncated: bool
    ) -> None:
        self._observation, self._mask = observation, info["action_mask"]
        self.agent_selection = self.possible_agents[info["loop"]]
        self.terminations = dict.fromkeys(self.agents, terminated)
        self.truncations = dict.fromkeys(self.agents, truncated)
        told = {"time": info["time"], "diverged": info["diverged"]}
        told |= {"loop_costs": info["loop_costs"]} if "loop_costs" in info else {}
        self.infos = {name: dict(told) for name in self.agents}

    def _local_entries(self, index: int) -> np.ndarray:
        """Where a loop's own numbers lie in the observation.

        -1 pads them to the size of the largest loop's.
        """
        layout, entries = self.layout, []
        for whole, parts in ((layout.predictions, layout.states_of), (layout.inputs, layout.inputs_of)):
            own = range(whole.start, whole.stop)[parts[index]]
            entries += [*own, *[-1] * (max(part.stop - part.start for part in parts) - len(own))]
        return np.array(
            [
                *entries,
                layout.ages.start + index,
                *range(layout.mask.start, layout.remaining.stop),
                *range(layout.size)[layout.delivery],
            ]
        )
