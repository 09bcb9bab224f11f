import json

import numpy as np
import pytest

from stmpc_gym import InputError
from stmpc_gym.benchmark import compare, suite
from stmpc_gym.policies import RoundRobin


@pytest.mark.slow
def test_the_score_is_the_geometric_mean_over_every_id(cli):
    result = suite(RoundRobin, episodes=20)
    assert len(result.ids) == 7
    assert result.score == pytest.approx(np.prod([each.ratio for each in result.ids]) ** (1 / 7))
    assert result.score_ci[0] < result.score < result.score_ci[1]
    ours, periodic = compare("integrator", ["round-robin", "best-periodic"], episodes=20).results
    assert result.ids[0].ratio == ours.cost / periodic.cost
    printed = json.loads(cli("suite", "--policy=round-robin", "--episodes=20", "--format=json")[1])
    assert printed["score"] == result.score


@pytest.mark.slow
def test_best_periodic_scores_one_and_a_misfit_is_named():
    assert suite("best-periodic", episodes=3).score_ci == (1, 1)
    with pytest.raises(InputError, match=r"stmpc/Integrator-v1: .*does not fit"):
        suite(RoundRobin("two-loop"))
