"""Train each algorithm on several seeds, and compare them with each other and with the baselines.

python train/compare_algorithms.py [STEPS] [SEEDS]
"""

import sys
from pathlib import Path

from stmpc_gym.benchmark import compare
from stmpc_gym.sb3 import train

SCENARIO = "two-loop"  # or the path of your own scenario file
STEPS = int(sys.argv[1]) if sys.argv[1:] else 200_000
SEEDS = range(int(sys.argv[2]) if sys.argv[2:] else 5)

agents = {}
for algo in ("maskable-ppo", "ppo", "dqn"):
    folder = Path("runs", algo)
    agents[algo] = train(
        SCENARIO,
        folder,
        algo=algo,
        steps=STEPS,
        seeds=SEEDS,
        hyperparameters={} if algo == "dqn" else {"imitation_steps": 0},  # DQN has no teacher, so none has
        resume=(folder / "run.json").exists(),  # run the script again to go on after an interruption
        jobs=-1,  # a seed per core
        progress=True,
    )

report = compare(SCENARIO, agents, baselines=True)
print(report)
report.save("runs/comparison", overwrite=True)
