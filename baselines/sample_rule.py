"""Tune the numbers of `sample-rule` on the practice networks: python baselines/sample_rule.py [TRIES]"""

import sys
from typing import Any

import gymnasium as gym
import numpy as np
from scipy.optimize import minimize

from stmpc_gym._catalog.ids import ANY_NETWORK, PRACTICE
from stmpc_gym._catalog.seeds import TUNING
from stmpc_gym.policies._sample_rule import USUAL, decide

EPISODES = 12  # on each network


def log_cost(env: Any, numbers: dict[str, float]) -> float:
    """The mean over the networks of the cost's logarithm."""
    observations, infos = env.reset(seed=TUNING)
    names, memory = infos["network"], None
    costs, running = np.zeros(env.num_envs), np.ones(env.num_envs, dtype=bool)
    while running.any():
        actions, memory = decide(env.layout, numbers, observations, env.action_masks(), memory)
        observations, rewards, ended, _, _ = env.step(actions)
        costs -= rewards * running
        running &= ~ended
    return float(np.mean([np.log(costs[names == name].mean()) for name in set(names)]))


if __name__ == "__main__":
    env = gym.make_vec(ANY_NETWORK, EPISODES * len(PRACTICE), networks=list(PRACTICE))
    start = np.array(list(USUAL.values()))
    simplex = np.vstack([start, start + np.diag(0.4 * start)])
    found = minimize(
        lambda values: log_cost(env, dict(zip(USUAL, values, strict=True))),
        start,
        method="Nelder-Mead",
        bounds=[(0.02, 1), (0.1, 3), (0, 1), (0, 2)],
        options={"initial_simplex": simplex, "maxfev": int(sys.argv[1]) if sys.argv[1:] else 60},
    )
    print(dict(zip(USUAL, found.x.round(2).tolist(), strict=True)), f"{np.exp(found.fun):.0f}")
