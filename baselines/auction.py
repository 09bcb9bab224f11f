"""The learner auction beyond the challenge: python baselines/auction.py [families] [commands].

Both tables are in docs/studies.md.
"""

import sys
import tempfile
from dataclasses import replace

from joblib import Parallel, delayed

from stmpc_gym import Loop, Scenario
from stmpc_gym._support.tables import Table, with_interval
from stmpc_gym.benchmark import compare
from stmpc_gym.learning import train
from stmpc_gym.policies import Agent
from stmpc_gym.scenario import random_scenario

STEPS = 200_000


def families() -> dict[str, Scenario]:
    dear = [Loop(plant=name, count=2, noise_variance=0.005, alpha=10) for name in ("servo", "unstable-a")]
    plants = [replace(loop, terminal_period=None) for loop in Scenario.load("congested").loops]
    return {
        "idle: 4 loops with dear samples": Scenario(dear, slot_seconds=0.05, max_wait=8),
        "sparse: 6 loops, waits 1, 2, 4, 8 and 16": Scenario(plants[2:], waits=[1, 2, 4, 8, 16], horizon=500),
        "large: 24 random loops on 4 channels": random_scenario(7101, 24, 4),
        "large: 100 random loops on 20 channels": random_scenario(7102, 100, 20),
        "hopping": Scenario.load("hopping"),
        "two-loop": Scenario.load("two-loop"),
        "integrator, a loop alone": Scenario.load("integrator"),
    }


def trained(scenario: Scenario, seeds: range) -> list[Agent]:
    with tempfile.TemporaryDirectory() as folder:
        unvalidated = {"validation_episodes": 0}
        return train(scenario, folder, algo="auction", steps=STEPS, seeds=seeds, hyperparameters=unvalidated)


def family_row(name: str) -> list[str]:
    scenario = families()[name]
    episodes = min(1000, 200_000 // (scenario.horizon * scenario.channels))
    policies = {"auction": trained(scenario, range(1)), "lookahead": "lookahead"}
    agent, planner = compare(scenario, policies, episodes=episodes).results
    return [name, str(episodes), f"{agent.cost / planner.cost:.3f}"]


def commands_table() -> Table:
    fragile = Scenario.load("fragile")
    scenario = replace(fragile, loops=tuple(replace(loop, command_loss=0.1) for loop in fragile.loops))
    names = "mpc", "round-robin", "best-periodic", "noise-aware", "lookahead", "adaptive"
    policies = {name: name for name in names} | {"auction": trained(scenario, range(3))}
    results = sorted(compare(scenario, policies, episodes=400).results, key=lambda result: result.cost)
    rows = [[each.policy, with_interval(each.cost, each.cost_ci), f"{each.trips:.1f}"] for each in results]
    return Table(["policy", "cost per slot", "trips per episode"], rows)


if __name__ == "__main__":
    asked = sys.argv[1:] or ["families", "commands"]
    if "families" in asked:
        rows = Parallel(-1)(delayed(family_row)(name) for name in families())
        print(Table(["network", "episodes", "cost over lookahead's"], rows).markdown(), end="\n\n")
    if "commands" in asked:
        print(commands_table().markdown())
