"""The planners on hard networks: python baselines/hard_networks.py [FIRST_SEED [NETWORKS]]

It prints its table in docs/studies.md, and takes about twenty minutes.
"""

import argparse
import sys

import numpy as np
from joblib import Parallel, delayed

from stmpc_gym._support.tables import Table
from stmpc_gym.benchmark import Report, compare
from stmpc_gym.scenario import hard_scenario

EPISODES = 30
SIMPLER = ["mpc", "round-robin", "best-periodic", "noise-aware"]
PLANNERS = ["lookahead", "reactive", "adaptive"]  # each counts those before it as simpler


def row(name: str, reports: list[Report]) -> list[str]:
    simpler = SIMPLER + PLANNERS[: PLANNERS.index(name)]
    costs = np.array([report[name].cost for report in reports])
    periodic = np.array([min(report["best-periodic"].cost, report["round-robin"].cost) for report in reports])
    cheapest = np.array([min(report[other].cost for other in simpler) for report in reports])
    return [
        name,
        f"{np.exp(np.log(costs / periodic).mean()):.3f}",
        str(np.sum(costs > 1.05 * cheapest)),
        f"{np.max(costs / cheapest):.2f}",
        str(sum(bool(report[name].diverged) for report in reports)),
    ]


def report_on(seed: int) -> Report:
    report = compare(hard_scenario(seed), SIMPLER + PLANNERS, episodes=EPISODES)
    costs = [f"{result.cost:.4g}" for result in report.results]
    print(seed, report.scenario.description, *costs, file=sys.stderr, flush=True)
    return report


def main(first_seed: int, networks: int) -> None:
    reports = Parallel(-1)(delayed(report_on)(seed) for seed in range(first_seed, first_seed + networks))
    header = ["policy", "over periodic", "over 5 % dearer", "at worst", "diverges"]
    print(Table(header, [row(name, reports) for name in PLANNERS]).markdown())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first_seed", nargs="?", type=int, default=2000)
    parser.add_argument("networks", nargs="?", type=int, default=100)
    main(**vars(parser.parse_args()))
