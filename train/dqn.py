"""DQN on the raw observation, with nothing but Stable-Baselines3. Copy it and edit it.

python train/dqn.py [STEPS]
"""

import sys

from stable_baselines3 import DQN
from stable_baselines3.common.vec_env import VecMonitor

from stmpc_gym.benchmark import compare
from stmpc_gym.sb3 import make_vec_env

SCENARIO = "two-loop"  # or the path of your own scenario file
STEPS = int(sys.argv[1]) if sys.argv[1:] else 300_000

env = make_vec_env(
    SCENARIO,
    n_envs=16,
    reward="advantage",  # ranks policies as the cost does, and is not biased by discounting per step
)
model = DQN(
    "MlpPolicy",
    VecMonitor(env),
    learning_rate=5e-4,
    batch_size=256,
    buffer_size=100_000,
    learning_starts=2000,  # steps of random play first
    train_freq=2,  # one update per two steps of all environments
    target_update_interval=2000,
    exploration_fraction=0.3,  # of the run, over which random actions fade out
    gamma=0.8,  # a decision matters for a few more; raise it with the number of loops
    seed=1_000_000,  # also seeds the episodes, so keep it clear of the benchmark's, which start at 0
    device="cpu",  # faster than a GPU for a network this small
)
model.learn(STEPS)

# DQN ignores the mask. The environment moves a masked wait to the nearest free one: see "repaired".
print(compare(SCENARIO, {"dqn": model}, baselines=True))
