"""What the learner meets: features in, a well-scaled advantage out, and a teacher."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, cast

import numpy as np
import torch
from gymnasium.spaces import Box, Discrete
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn
from torch.nn.functional import cross_entropy

from stmpc_gym._support.types import BoolArray, IntArray, Observation
from stmpc_gym.policies import Adaptive, Lookahead, WaitCosts
from stmpc_gym.scenario import Scenario
from stmpc_gym.simulation import (
    AnySimulator,
    BookingSimulator,
    Features,
    Forecast,
    ObservationLayout,
    Outcome,
)

_ROUNDS, _EPOCHS, _BATCH = 4, 3, 512


class TrainingEnv(VecEnv):
    """One network comes with its `features`. The simulator of any network observes its own."""

    render_mode = None

    def __init__(
        self, simulator: BookingSimulator | AnySimulator, features: Features | None, size: int
    ) -> None:
        self._simulator = simulator
        self._features = features
        self._batch: Any = simulator.start(size)
        self._units = np.ones(size)  # of each environment's reward
        shown = features or simulator.layout
        self.per_wait = shown.per_wait
        super().__init__(
            size, Box(-np.inf, np.inf, (shown.size,), np.float32), Discrete(len(simulator.layout.waits))
        )
        self._infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]

    def reset(self) -> Observation:
        out = self._restart(np.ones(self.num_envs, dtype=bool), self._seeds)
        self._reset_seeds()
        return self._observe(out)

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        out = self._batch.step(self._actions)
        # Usual rewards pass unchanged. A rare disaster stays the worst, without swamping the gradient.
        rewards = (4 * ObservationLayout.squash(out.reward / self._units)).astype(np.float32)
        dones = out.diverged | out.finished
        return self._observe(self._restart(dones) if dones.any() else out), rewards, dones, self._infos

    def teacher(self) -> Callable[[], IntArray]:
        """Make a function that advises on the present decisions: the lookahead, or else `adaptive`."""
        if self._features is None:
            return partial(self._advice_by_row, cache(self._planner))
        scenario = self._simulator.scenario
        planner = Lookahead(scenario)
        planner.costs = WaitCosts(scenario, self._simulator.control, self._features.periods)
        return lambda: planner.predict(self._observed)[0]

    def action_masks(self) -> BoolArray:
        return self._masks

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> Any:
        return getattr(self, method_name)(*args, **kwargs)

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self, attr_name)] * self.num_envs

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise AttributeError(f"{attr_name} cannot be set during training.")

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False] * self.num_envs

    def close(self) -> None:
        """There is nothing to release."""

    def _restart(self, which: BoolArray, seeds: Any = None) -> Outcome:
        out: Outcome = self._batch.reset(seeds, which)
        for row in np.flatnonzero(which).tolist():
            scale = self._features.scale if self._features else self._batch.network_of(row).scale
            self._units[row] = _span(self._batch.scenario_of(row)) * scale
        return out

    def _observe(self, out: Outcome) -> Observation:
        self._observed, self._masks = out.observations, out.masks.view(bool)
        return self._features(out.observations) if self._features else out.observations

    def _planner(self, network: int) -> Adaptive:
        """Hundreds of these must fit into memory, so they do without the tables for an episode's end."""
        assert isinstance(self._simulator, AnySimulator)
        planner: Any = Adaptive(self._simulator.networks[network].scenario)
        planner.costs = Forecast(
            planner.scenario, planner.control, planner.costs.periods, planner.costs.price, long_run=True
        )
        return cast(Adaptive, planner)

    def _advice_by_row(self, planner_of: Callable[[int], Adaptive]) -> IntArray:
        advice = []
        for row, network in enumerate(self._batch.networks().tolist()):
            planner, observation = planner_of(network), self._batch.raw_observation(row)
            (action,) = planner.choose(observation, planner.layout.masks(observation))
            advice.append(planner.scenario.waits[action] - 1)
        return np.array(advice)


def _span(scenario: Scenario) -> int:
    """The rewards that pass unchanged, in units of the scale. Gusts and trips make large costs usual."""
    return 40 if scenario.is_mismatched else 4


def imitate(model: Any, env: TrainingEnv, steps: int) -> None:
    """Fit the actor to a teacher's choices. After the first round it is the actor that explores."""
    teacher, policy = env.teacher(), model.policy
    optimizer = torch.optim.Adam(policy.parameters(), lr=2e-3)
    seen: list[tuple[np.ndarray, ...]] = []

    def logits(features: Any, masks: Any) -> torch.Tensor:
        values = policy.action_net(policy.mlp_extractor.forward_actor(torch.as_tensor(features)))
        return values.masked_fill(~torch.as_tensor(masks), -1e8)

    features = env.reset()
    for done in range(_ROUNDS):
        for _ in range(steps // (_ROUNDS * env.num_envs)):
            masks, advice = env.action_masks(), teacher()
            seen.append((features, masks, advice))
            with torch.no_grad():
                actions = logits(features, masks).argmax(dim=1).numpy() if done else advice
            features = np.asarray(env.step(actions)[0])
        if not seen:
            return
        inputs, feasible, targets = (
            torch.as_tensor(np.concatenate(part)) for part in zip(*seen, strict=True)
        )
        for _ in range(_EPOCHS):
            for batch in torch.randperm(len(targets)).split(_BATCH):
                optimizer.zero_grad()
                cross_entropy(logits(inputs[batch], feasible[batch]), targets[batch]).backward()
                optimizer.step()
        optimizer.param_groups[0]["lr"] /= 2
