"""An entry of the challenge: DQN, as Stable-Baselines3 has it. Copy it and edit it.

stmpc-gym challenge train/dqn.py

DQN ignores the mask. The environment moves a masked wait to the nearest free one.
"""

import torch
from stable_baselines3 import DQN
from stable_baselines3.common.vec_env import VecNormalize

from stmpc_gym.sb3 import make_vec_env

TRACK = "model-free"


def train(env_id: str, steps: int, seed: int) -> DQN:
    torch.set_num_threads(1)  # faster for a network this small
    envs, gamma = 64, 0.97  # a decision matters for a few rounds of all loops
    env = make_vec_env(env_id, envs, observation="samples")
    model = DQN(
        "MlpPolicy",
        VecNormalize(env, norm_obs=False, gamma=gamma),  # it scales the rewards
        learning_rate=lambda left: 1e-3 * left,
        batch_size=256,
        buffer_size=200_000,
        learning_starts=2000,  # steps of random play first
        train_freq=1,  # one update per step of all environments
        target_update_interval=4000,
        exploration_fraction=0.3,  # of the run, over which random actions fade out
        gamma=gamma,
        seed=seed,  # which also seeds the episodes
        device="cpu",
    )
    return model.learn(steps - steps % envs)
