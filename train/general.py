"""One agent for any network: an entry of the zero-shot round. The shipped `general` is its first seed's.

stmpc-gym challenge train/general.py --round zero-shot

It is what `stmpc-gym train` does on several scenarios: MaskablePPO on the features and the advantage reward.
"""

import tempfile

from stmpc_gym import learning
from stmpc_gym.policies import Agent
from stmpc_gym.scenario import hard_scenario, random_scenario

TRACK = "model-aided"


def train(env_id: str, steps: int, seed: int, networks: int = 256, **hyperparameters: float) -> Agent:
    # A quarter of the networks are plain ones of all sizes, so that the agent suits those too.
    scenarios = [hard_scenario(3000 + number) for number in range(networks - networks // 4)]
    scenarios += [random_scenario(1_000_000 + number) for number in range(networks // 4)]
    # Validation would count toward the budget, so there is none, and the last checkpoint is kept.
    settings = {"validation_episodes": 0, **hyperparameters}
    with tempfile.TemporaryDirectory() as folder:
        (agent,) = learning.train(scenarios, folder, steps=steps, seeds=seed, hyperparameters=settings)
    return agent
