"""The environments that start each episode on another network."""

from typing import Any, Self

import numpy as np

from stmpc_gym._support.errors import InputError, one_of
from stmpc_gym._support.types import BoolArray
from stmpc_gym._support.values import flag
from stmpc_gym._support.watch import watcher
from stmpc_gym.design import ControlLaw
from stmpc_gym.envs._access import Access, Reader, refuse_unknown
from stmpc_gym.envs._base import BaseEnv
from stmpc_gym.envs._single import SingleEnv
from stmpc_gym.envs._vector import NativeVectorEnv
from stmpc_gym.policies import Setting
from stmpc_gym.scenario import Scenario
from stmpc_gym.simulation import (
    AnyBatch,
    AnySimulator,
    Batch,
    Networks,
    Outcome,
    Sizes,
    View,
    loaded,
    single_reader,
    sizes_for,
)


class AnyNetwork(Access):
    """Its setting is that of the first network, and has the sizes."""

    ARGUMENTS = ("networks", "observation", "action", "reward", "on_infeasible", "loop_costs", "render_mode")
    ADVICE = ""

    simulator: AnySimulator

    def __init__(self, networks: Networks, action: str, tells_costs: bool, repairs: bool) -> None:
        view = networks.view
        self.simulator = AnySimulator(networks, hybrid=action == "hybrid")
        observation = "features" if view.features else "samples"
        first = self.simulator.scenario, self.simulator.control
        super().__init__(Setting(*first, False, action, observation, sizes=view.sizes), True, tells_costs)
        self.reward = "advantage" if view.shaped else "cost"
        self._repairs = repairs
        self._names = np.array(networks.names, dtype=object)

    @classmethod
    def from_arguments(
        cls,
        scenario: Any,
        *,
        observation: str = "samples",
        action: str = "wait",
        reward: str = "cost",
        on_infeasible: str = "repair",
        loop_costs: bool = False,
        **others: Any,
    ) -> Self:
        """`scenario` is the argument `networks`."""
        refuse_unknown(others, cls.ARGUMENTS)
        features = one_of("observation", observation, ("samples", "features")) == "features"
        shaped = one_of("reward", reward, ("cost", "advantage")) == "advantage"
        repairs = one_of("on_infeasible", on_infeasible, ("repair", "raise")) == "repair"
        if one_of("action", action, ("wait", "hybrid")) == "hybrid" and (features or shaped):
            what = 'observation="features"' if features else 'reward="advantage"'
            raise InputError(f'{what} holds only for inputs u = -L x, so it needs action="wait".')
        sources = loaded(scenario)
        networks = Networks(sources, View(sizes_for(sources), features, shaped))
        return cls(networks, action, flag("loop_costs", loop_costs), repairs)

    def for_scoring(self, setting: Setting, always_repairs: bool) -> Self:
        networks = Networks([setting.scenario], self.simulator.networks.view)
        return type(self)(networks, self.setting.action, self.tells_costs, self._repairs or always_repairs)

    @property
    def loops(self) -> int:
        return self.simulator.networks.view.sizes.loops

    def start(self, size: int, recorded: int) -> Batch:
        return self.simulator.start(size, recorded=recorded, repairs=self._repairs)

    def announce(self) -> None:
        if watching := watcher():
            watching.started(self.setting, self.reward)
            watching.listed(self.simulator.networks.listed)

    def step(self, batch: AnyBatch, actions: Any, restart: BoolArray) -> Outcome:
        waits, inputs = self.simulator.actions.decode(actions, batch.deciding())
        return batch.step(waits, restart, inputs)

    def step_first(self, batch: AnyBatch, action: Any) -> Outcome:
        if self.setting.action == "wait":
            return batch.step_first(action)
        wait, inputs = self.simulator.actions.decode_one(action, 0)
        return batch.step([wait], inputs=inputs)

    def reader(self, batch: AnyBatch, out: Outcome) -> Reader:
        reward, terminated, info = single_reader(out)()
        info["network"] = self._names[batch.networks()[0]]
        return lambda: (reward, terminated, info)

    def turn_infos(self, batch: AnyBatch, out: Outcome) -> dict[str, Any]:
        names = self._names[batch.networks()]
        return {"loop": out.loop, "time": out.time, "action_mask": out.masks, "network": names}

    def step_infos(self, out: Outcome) -> dict[str, Any]:
        return {"wait": out.wait, "elapsed": out.elapsed, "repaired": out.repaired} | super().step_infos(out)


class _OnAnyNetwork(BaseEnv):
    _access_class = AnyNetwork

    @property
    def scenario(self) -> Scenario:
        """The network of the present episode; in a vector environment, that of the first row."""
        scenario: Scenario = self._session.batch.scenario_of(0)
        return scenario

    @property
    def control(self) -> ControlLaw:
        """That network's gains."""
        control: ControlLaw = self._session.batch.network_of(0).control
        return control

    @property
    def sizes(self) -> Sizes:
        """What the observation and the action have room for."""
        sizes: Sizes = self._session.access.setting.sizes
        return sizes


class AnyNetworkEnv(_OnAnyNetwork, SingleEnv):
    """Each episode runs on another network. This is what `gym.make("stmpc/AnyNetwork-v1")` builds.

    `reset(seed=s)` runs episode s of the network at the place s modulo their number, and `info["network"]`
    names it. Action a is the wait a + 1. Each network has its own gains.

    Args:
        networks: A list of names, ids, paths or `Scenario`s. By default the 512 draws of `hard_scenario` from
            the seed 3000 on.
        render_mode: As in `NetworkEnv`.
        **options: `observation` is "samples" (default) or "features". `action` is "wait" (default) or
            "hybrid". `reward`, `on_infeasible` and `loop_costs` are as in `NetworkEnv`.

    Example:
        >>> import gymnasium as gym
        >>> env = gym.make("stmpc_gym:stmpc/AnyNetwork-v1", networks=["two-loop", "lossy"])
        >>> observation, info = env.reset(seed=1)
        >>> info["network"], env.unwrapped.layout.rows(observation).shape
        ('lossy', (16, 12))
    """

    def __init__(self, networks: Any = None, render_mode: str | None = None, **options: Any) -> None:
        refuse_unknown(options.keys() & {"scenario"}, AnyNetwork.ARGUMENTS)
        super().__init__(networks, render_mode, **options)


class AnyNetworkVectorEnv(_OnAnyNetwork, NativeVectorEnv):
    """Many of `AnyNetworkEnv`, each on its own network. This is what `gym.make_vec` builds.

    Args:
        num_envs: How many.
        networks: As in `AnyNetworkEnv`.
        **options: Those of `AnyNetworkEnv`, and `autoreset_mode` and `max_episode_steps` as in
            `NetworkVectorEnv`.
    """

    _shared = ("layout", "sizes", "metadata", "render_mode")

    def __init__(self, num_envs: int = 1, networks: Any = None, **options: Any) -> None:
        refuse_unknown(options.keys() & {"scenario"}, AnyNetwork.ARGUMENTS)
        super().__init__(num_envs, networks, **options)
