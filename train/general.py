"""One agent for any network, trained on random ones. The shipped `general` is its seed-0/agent.npz.

python train/general.py [STEPS] [SCENARIOS]
"""

import sys

from stmpc_gym.benchmark import compare
from stmpc_gym.learning import train
from stmpc_gym.scenario import random_scenario

STEPS = int(sys.argv[1]) if sys.argv[1:] else 1_200_000
COUNT = int(sys.argv[2]) if sys.argv[2:] else 64

scenarios = [random_scenario(1_000_000 + number) for number in range(COUNT)]  # or a list of your own
agents = train(scenarios, "runs/general", steps=STEPS, progress=True)

print(compare(random_scenario(0), {"general": agents, "lookahead": "lookahead"}))  # a network new to it
