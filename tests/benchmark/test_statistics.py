"""Intervals cover what they claim."""

import numpy as np
import pytest

from stmpc_gym.benchmark import compare
from stmpc_gym.benchmark._statistics import interquartile_interval, mean_interval
from stmpc_gym.policies import Periodic


@pytest.mark.slow
@pytest.mark.parametrize("seeds", [2, 3, 5, 10])
@pytest.mark.parametrize(("of_seeds", "of_episodes"), [(1, 0.1), (1, 4), (0.01, 1)])
def test_coverage_over_training_seeds(seeds, of_seeds, of_episodes):
    generator, covered = np.random.default_rng(0), []
    for _ in range(1000):
        shared = of_episodes * generator.normal(size=20)
        first, second = (
            shared
            + of_seeds * generator.normal(size=(2, seeds, 1))
            + generator.normal(size=(2, seeds, 20)) / 10
        )
        intervals = mean_interval(first), mean_interval(first, second), interquartile_interval(first)
        covered.append([low < 0 < high for low, high in intervals])
    assert (np.mean(covered, axis=0) >= 0.92).all()


def test_every_interval_of_a_row_sees_its_seeds():
    row = compare("two-loop", {"run": [Periodic("two-loop", 2), Periodic("two-loop", 5)]}, episodes=200)[
        "run"
    ]
    for low, high in (row.cost_ci, row.vs_mpc.difference_ci, row.loops[1].control_cost_ci):
        assert high - low > 12 * np.ptp(row.training_seeds.costs) / 2


def test_one_episode_gives_an_interval_only_where_nothing_is_random():
    mpc, random, mine = compare(
        "paper-two-loop", {"mpc": "mpc", "random": "random", "mine": lambda _: 1}, episodes=1
    ).results
    assert mpc.cost_ci == (mpc.cost, mpc.cost)
    assert random.cost_ci == random.vs_mpc.difference_ci == mine.cost_ci == (None, None)
