"""An entry of the challenge: MaskablePPO, as sb3-contrib has it. Copy it and edit it.

stmpc-gym challenge train/maskable_ppo.py
"""

import torch
from sb3_contrib import MaskablePPO
from stable_baselines3.common.vec_env import VecNormalize

from stmpc_gym.sb3 import make_vec_env

TRACK = "model-free"
ROLLOUT = 64  # steps of each environment between two updates


def train(env_id: str, steps: int, seed: int) -> MaskablePPO:
    torch.set_num_threads(1)  # faster for a network this small
    envs, gamma = 64, 0.97  # a decision matters for a few rounds of all loops
    env = make_vec_env(env_id, envs, observation="samples")
    model = MaskablePPO(
        "MlpPolicy",
        VecNormalize(env, norm_obs=False, gamma=gamma),  # it scales the rewards
        n_steps=ROLLOUT,
        batch_size=512,
        n_epochs=5,
        learning_rate=lambda left: 1e-3 * left,
        gamma=gamma,
        gae_lambda=0.9,
        seed=seed,  # which also seeds the episodes
        device="cpu",
    )
    return model.learn(steps - steps % (envs * ROLLOUT))  # it would round up to a whole rollout
