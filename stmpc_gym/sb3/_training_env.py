"""What the learner meets: features in, a well-scaled advantage out, and the lookahead as a teacher."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium.spaces import Box, Discrete
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn
from torch.nn.functional import cross_entropy

from stmpc_gym._support.types import BoolArray, Observation
from stmpc_gym.policies import Lookahead, WaitCosts
from stmpc_gym.simulation import BookingSimulator, Features, ObservationLayout, Outcome

_ROUNDS, _EPOCHS, _BATCH = 4, 3, 512


class Task(NamedTuple):
    """One scenario to learn from."""

    simulator: BookingSimulator
    features: Features


class TrainingEnv(VecEnv):
    """The environments are shared out among the tasks.

    A task with fewer waits has its last actions masked.
    """

    render_mode = None

    def __init__(self, tasks: Sequence[Task], size: int) -> None:
        self.tasks, each = tasks, max(1, size // len(tasks))
        self._batches = [task.simulator.start(each) for task in tasks]
        self.rows = [slice(place * each, (place + 1) * each) for place in range(len(tasks))]
        widest = max(tasks, key=lambda task: task.features.size)
        self._choices, self._blocks = len(widest.simulator.scenario.waits), widest.features.per_wait
        space = Box(-np.inf, np.inf, (widest.features.size,), np.float32)
        super().__init__(each * len(tasks), space, Discrete(self._choices))
        self._infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]

    def reset(self) -> Observation:
        outcomes = [
            batch.reset(self._seeds[rows]) for batch, rows in zip(self._batches, self.rows, strict=True)
        ]
        self._reset_seeds()
        return self._observe(outcomes)

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        outcomes, rewards, dones = [], np.empty(self.num_envs, np.float32), np.empty(self.num_envs, bool)
        for task, batch, rows in zip(self.tasks, self._batches, self.rows, strict=True):
            out = batch.step(self._actions[rows])
            # Usual rewards pass unchanged. A rare disaster stays the worst, without swamping the gradient.
            # Where gusts and trips make large costs usual, the straight part is longer.
            span = 40 if task.simulator.scenario.is_mismatched else 4
            rewards[rows] = 4 * ObservationLayout.squash(out.reward / (span * task.features.scale))
            dones[rows] = out.diverged | out.finished
            outcomes.append(batch.reset(which=dones[rows]) if dones[rows].any() else out)
        return self._observe(outcomes), rewards, dones, self._infos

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

    def _observe(self, outcomes: list[Outcome]) -> Observation:
        self.raw_observations = [out.observations for out in outcomes]
        if len(outcomes) == 1:
            self._masks = outcomes[0].masks.view(bool)
            return self.tasks[0].features(outcomes[0].observations)
        blocks = np.zeros((self.num_envs, self._blocks, self._choices), np.float32)
        self._masks, rest = np.zeros((self.num_envs, self._choices), bool), []
        for task, out, rows in zip(self.tasks, outcomes, self.rows, strict=True):
            own, actions = task.features(out.observations), out.masks.shape[1]
            blocks[rows, :, :actions] = own[:, : self._blocks * actions].reshape(
                len(own), self._blocks, actions
            )
            self._masks[rows, :actions] = out.masks
            rest.append(own[:, self._blocks * actions :])
        return np.hstack([blocks.reshape(self.num_envs, -1), np.vstack(rest)])


def imitate(model: Any, env: TrainingEnv, steps: int) -> None:
    """Fit the actor to the lookahead's choices. After the first round it is the actor that explores."""
    teachers, policy = [_teacher(task) for task in env.tasks], model.policy
    optimizer = torch.optim.Adam(policy.parameters(), lr=2e-3)
    seen: list[tuple[np.ndarray, ...]] = []

    def logits(features: Any, masks: Any) -> torch.Tensor:
        values = policy.action_net(policy.mlp_extractor.forward_actor(torch.as_tensor(features)))
        return values.masked_fill(~torch.as_tensor(masks), -1e8)

    features = env.reset()
    for done in range(_ROUNDS):
        for _ in range(steps // (_ROUNDS * env.num_envs)):
            pairs, masks = zip(teachers, env.raw_observations, strict=True), env.action_masks()
            advice = np.concatenate([teacher.predict(observations)[0] for teacher, observations in pairs])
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


def _teacher(task: Task) -> Lookahead:
    """It plans for the gains that the learner has."""
    scenario, periods = task.simulator.scenario, task.features.periods
    teacher = Lookahead(scenario)
    teacher.costs = WaitCosts(scenario, task.simulator.control, periods)
    return teacher
