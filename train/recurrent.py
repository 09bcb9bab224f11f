"""A recurrent learner on the raw observation, with nothing but sb3-contrib. Copy it and edit it.

python train/recurrent.py [STEPS]
"""

import sys

from sb3_contrib import RecurrentPPO
from stable_baselines3.common.vec_env import VecMonitor, VecNormalize

from stmpc_gym.benchmark import compare
from stmpc_gym.sb3 import make_vec_env

SCENARIO = "gusty"  # its regimes are hidden, so a memory has something to keep
STEPS = int(sys.argv[1]) if sys.argv[1:] else 500_000

env = make_vec_env(SCENARIO, n_envs=32, reward="advantage")
model = RecurrentPPO(
    "MlpLstmPolicy",
    VecNormalize(VecMonitor(env), norm_obs=False),  # gusts make the rewards large
    n_steps=64,  # per environment and update, and so the reach of the gradient through time
    batch_size=512,
    n_epochs=4,
    learning_rate=1e-3,
    gamma=0.95,  # a decision matters for a few rounds of all loops
    gae_lambda=0.7,  # the advantage reward already looks ahead, so short traces suffice
    policy_kwargs={"lstm_hidden_size": 64, "net_arch": [64]},
    seed=10**9,  # also seeds the episodes, so keep it clear of the benchmark's, which start at 0
    device="cpu",
)
model.learn(STEPS)

# compare carries the model's memory along, one row per episode.
print(compare(SCENARIO, {"recurrent": model, "best-periodic": "best-periodic"}))
