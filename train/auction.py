"""The challenge's reference entry: what `stmpc-gym train --algo auction` does.

stmpc-gym challenge train/auction.py --round unseen

It learns each loop's cost and each slot's price from the costs and the raw observation. That holds
predictions, which give the model away. docs/auction.md has the method.
"""

import tempfile

from stmpc_gym import learning
from stmpc_gym.policies import Agent

TRACK = "model-aided"


def train(env_id: str, steps: int, seed: int, **hyperparameters: float) -> Agent:
    # Validation would count toward the budget, so there is none, and the last checkpoint is kept.
    settings = {"validation_episodes": 0, **hyperparameters}
    with tempfile.TemporaryDirectory() as folder:
        (agent,) = learning.train(
            env_id, folder, algo="auction", steps=steps, seeds=seed, hyperparameters=settings
        )
    return agent
