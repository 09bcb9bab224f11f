"""A start from imitating the lookahead."""

from typing import Any

import numpy as np
import torch
from torch.nn.functional import cross_entropy

from stmpc_gym.policies import Lookahead, WaitCosts
from stmpc_gym.sb3._training_env import Task, TrainingEnv

_ROUNDS, _EPOCHS, _BATCH = 4, 3, 512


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
    teacher = Lookahead(scenario, periods=periods)
    teacher.costs = WaitCosts(scenario, task.simulator.control, periods)
    return teacher
