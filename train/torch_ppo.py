"""Masked PPO in plain torch, on a vector environment with Gymnasium's usual wrappers. Copy it and edit it.

python train/torch_ppo.py [STEPS]
"""

import sys
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Categorical

from stmpc_gym.benchmark import WithEnv, compare

ENV_ID = "stmpc/TwoLoop-v2"
STEPS = int(sys.argv[1]) if sys.argv[1:] else 600_000
ENVS, ROLLOUT = 64, 64  # environments, and the steps of each between two updates
EPOCHS, BATCH = 5, 512
LEARNING_RATE = 1e-3  # it falls to 0 in a straight line
GAMMA, LAMBDA = 0.9, 0.7  # a decision matters for a few more; raise GAMMA with the number of loops
CLIP, ENTROPY = 0.2, 0.003
SEED = 10**9  # far from the benchmark's seeds, which start at 0

env: Any = gym.make_vec(ENV_ID, ENVS, reward="advantage")
env = gym.wrappers.vector.NormalizeObservation(env)
env = gym.wrappers.vector.NormalizeReward(env, gamma=GAMMA)


def mlp(outputs: int) -> nn.Sequential:
    inputs = env.single_observation_space.shape[0]
    return nn.Sequential(
        nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, outputs)
    )


def distribution(observations: Tensor, masks: Tensor) -> Categorical:
    """Over the feasible waits alone."""
    return Categorical(logits=actor(observations).masked_fill(masks == 0, -1e8), validate_args=False)


torch.manual_seed(SEED)
torch.set_num_threads(1)  # faster for so small a network
actor, critic = mlp(env.single_action_space.n), mlp(1)
optimizer = torch.optim.Adam([*actor.parameters(), *critic.parameters()])
observation, info = env.reset(seed=SEED)
restarting = np.zeros(ENVS, dtype=bool)  # after an episode's end, the next step only starts a new one

updates = STEPS // (ENVS * ROLLOUT)
for update in range(updates):
    # Play.
    steps = []
    with torch.no_grad():
        for _ in range(ROLLOUT):
            seen, mask = torch.tensor(observation), torch.tensor(info["action_mask"])
            action = (choices := distribution(seen, mask)).sample()
            observation, reward, terminated, _, info = env.step(action.numpy())  # this id never truncates
            outcome = torch.tensor(reward).float(), torch.tensor(terminated), torch.tensor(~restarting)
            steps.append((seen, mask, action, choices.log_prob(action), *outcome))
            restarting = terminated
        observations, masks, actions, log_ps, rewards, ends, real = map(torch.stack, zip(*steps, strict=True))

        # Generalised advantage estimation.
        values = critic(torch.cat([observations, torch.tensor(observation)[None]]))[..., 0]
        advantages, later = torch.zeros_like(rewards), torch.zeros(ENVS)
        for t in reversed(range(ROLLOUT)):
            later = rewards[t] - values[t] + GAMMA * ~ends[t] * (values[t + 1] + LAMBDA * later)
            advantages[t] = later
        data = [
            part[real]
            for part in (observations, masks, actions, log_ps, advantages, advantages + values[:-1])
        ]

    # Learn.
    optimizer.param_groups[0]["lr"] = LEARNING_RATE * (1 - update / updates)
    for _ in range(EPOCHS):
        for rows in torch.randperm(len(data[0])).tensor_split(ENVS * ROLLOUT // BATCH):
            seen, mask, action, old_log_p, advantage, target = (part[rows] for part in data)
            choices, advantage = (
                distribution(seen, mask),
                (advantage - advantage.mean()) / (advantage.std() + 1e-8),
            )
            ratio = (choices.log_prob(action) - old_log_p).exp()
            gain = torch.min(ratio * advantage, ratio.clamp(1 - CLIP, 1 + CLIP) * advantage).mean()
            loss = (
                (critic(seen)[:, 0] - target).square().mean() / 2 - gain - ENTROPY * choices.entropy().mean()
            )
            optimizer.zero_grad()
            loss.backward()
            nn.utils.clip_grad_norm_(optimizer.param_groups[0]["params"], 0.5)
            optimizer.step()


@torch.no_grad()
def policy(observations: np.ndarray, infos: dict[str, Any]) -> np.ndarray:
    return (
        distribution(torch.tensor(observations), torch.tensor(infos["action_mask"])).logits.argmax(1).numpy()
    )


# It is scored in the very environment that it learned in, whose statistics are frozen meanwhile.
print(compare(ENV_ID, {"torch-ppo": WithEnv(policy, lambda: env)}, baselines=True))
