"""The planners on random networks: python baselines/networks.py [FIRST_SEED [NETWORKS [FAMILY ...]]]

It prints its table in docs/studies.md, and takes about five minutes on two cores.
"""

import argparse
import sys
from contextlib import suppress

import numpy as np

from stmpc_gym import GilbertElliott, InputError, Loop, Scenario
from stmpc_gym._support.tables import Table
from stmpc_gym.benchmark import compare
from stmpc_gym.design import control_law
from stmpc_gym.scenario import Trip, random_scenario

SLOTS = 100_000  # that each policy runs on each network
PLANNERS = ("lookahead", "general")


def lossy(seed: int) -> Scenario:
    """Three to eight small unstable plants, on links that lose 5 to 30 %, half of them in bursts."""
    generator = np.random.default_rng(seed)
    count, loops = int(generator.integers(3, 9)), []
    for _ in range(count):
        rate, to_good = generator.uniform(0.05, 0.3), generator.uniform(0.2, 0.6)
        link = GilbertElliott(to_good * rate / (1 - rate), to_good) if generator.uniform() < 0.5 else rate
        growth = 1 + generator.uniform(0.05, 1.3) / count
        A, B = ([[growth]], [1.0]) if generator.uniform() < 0.5 else ([[growth, 0.2], [0, 0.8]], [0.3, 1.0])
        loops.append(Loop(A, B, R=0.01, noise_variance=1, loss=link, trip=Trip(100, 500)))
    return Scenario(loops, max_wait=2 * count, horizon=500)


def restless(seed: int) -> Scenario:
    """Two to four plants without loss, whose modes oscillate or change sign."""
    generator = np.random.default_rng(seed)
    while True:
        loops = []
        for M in [
            generator.normal(size=(n, n + 1)) for n in generator.integers(1, 4, generator.integers(2, 5))
        ]:
            A = M[:, 1:] * generator.uniform(0.8, 1.25) / np.abs(np.linalg.eigvals(M[:, 1:])).max()
            loops.append(Loop(A, M[:, 0], alpha=1, noise_variance=0.05, initial_variance=0.1))
        with suppress(InputError):
            scenario = Scenario(loops, max_wait=int(generator.integers(4, 9)), horizon=100, normalize=True)
            control_law(scenario)
            return scenario


def mixed(seed: int) -> Scenario:
    return random_scenario(seed, loops=2 + seed % 9)


FAMILIES = {"lossy": lossy, "restless": restless, "mixed": mixed}


def rows(family: str, seeds: range) -> list[list[str]]:
    reports = []
    for seed in seeds:
        scenario = FAMILIES[family](seed)
        report = compare(scenario, ["noise-aware", *PLANNERS], episodes=SLOTS // scenario.horizon)
        print(family, seed, *(f"{result.cost:.4g}" for result in report.results), file=sys.stderr, flush=True)
        reports.append(report)
    table = []
    for name in PLANNERS:
        ratios = np.array([report[name].cost / report["noise-aware"].cost for report in reports])
        table.append([family, name, f"{np.median(ratios):.3f}", f"{ratios.max():.3g}"])
    return table


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first_seed", nargs="?", type=int, default=100)
    parser.add_argument("networks", nargs="?", type=int, default=20)
    parser.add_argument("families", nargs="*", default=list(FAMILIES))
    asked = parser.parse_args()
    seeds = range(asked.first_seed, asked.first_seed + asked.networks)
    cells = [row for family in asked.families for row in rows(family, seeds)]
    print(Table(["networks", "policy", "median", "worst"], cells, labels=2).markdown())
