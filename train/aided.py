"""An entry of the challenge: what `stmpc-gym train` does, with all of the package's aids.

stmpc-gym challenge train/aided.py

That is MaskablePPO on the features and the advantage reward, under the id's gains. One small network scores
each wait in turn, and imitates nothing.
"""

import tempfile

from stmpc_gym import learning
from stmpc_gym.policies import Agent

TRACK = "model-aided"


def train(env_id: str, steps: int, seed: int) -> Agent:
    # Validation would count toward the budget, so there is none, and the last checkpoint is kept.
    with tempfile.TemporaryDirectory() as folder:
        (agent,) = learning.train(
            env_id, folder, steps=steps, seeds=seed, hyperparameters={"validation_episodes": 0}
        )
    return agent
