"""MaskablePPO on the raw observation, with nothing but Stable-Baselines3. Copy it and edit it.

python train/maskable_ppo.py [STEPS]
"""

import sys

from sb3_contrib import MaskablePPO
from stable_baselines3.common.vec_env import VecMonitor

from stmpc_gym.benchmark import compare
from stmpc_gym.sb3 import make_vec_env

SCENARIO = "two-loop"  # or the path of your own scenario file
STEPS = int(sys.argv[1]) if sys.argv[1:] else 300_000

env = make_vec_env(
    SCENARIO,
    n_envs=64,
    reward="advantage",  # ranks policies as the cost does, and is not biased by discounting per step
)
model = MaskablePPO(
    "MlpPolicy",
    VecMonitor(env),
    n_steps=64,  # per environment and update
    batch_size=512,
    n_epochs=5,
    learning_rate=1e-3,
    gamma=0.9,  # a decision matters for a few more; raise it with the number of loops
    gae_lambda=0.7,  # the advantage reward already looks ahead, so short traces suffice
    seed=1_000_000,  # also seeds the episodes, so keep it clear of the benchmark's, which start at 0
    device="cpu",  # faster than a GPU for a network this small
)
model.learn(STEPS)

print(compare(SCENARIO, {"maskable-ppo": model}, baselines=True))
