import json

import numpy as np
import pytest

from stmpc_gym import InputError
from stmpc_gym.benchmark import compare, suite
from stmpc_gym.policies import RoundRobin, learned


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
    with pytest.raises(InputError, match=r"stmpc/Integrator-v2: .*does not fit"):
        suite(RoundRobin("two-loop"))


def test_several_policies_get_a_row_each_and_paired_differences(cli, tmp_path):
    quick = {"ids": ["stmpc/TwoLoop-v2", "lossy"], "episodes": 30}
    both, alone = suite(["mpc", "round-robin"], **quick), suite("mpc", **quick)
    assert ([each.policy for each in both.results], both["mpc"]) == (["mpc", "round-robin"], alone)
    (paired,) = both.against_best
    assert paired.score == pytest.approx(both[paired.policy].score / both[both.best].score)
    assert 1 < paired.score_ci[0] < paired.score < paired.score_ci[1]
    flags = ["--policy=mpc", "--policy=round-robin", "--id=two-loop", "--id=lossy", "--episodes=30"]
    assert f"Percent above {both.best}" in cli("suite", *flags, "--out=scores")[1]
    assert json.loads((tmp_path / "scores/suite.json").read_text()) == both.to_dict()
    assert (tmp_path / "scores/suite.csv").read_text().count("\nmpc,") == 3
    assert cli("suite", *flags, "--out=scores")[0] == 2


def test_a_list_of_trained_agents_is_one_policys_training_seeds(tmp_path):
    for seed in range(2):
        learned("two-loop").save(tmp_path / f"two-loop-{seed}.npz")
    paths = [str(tmp_path / f"{{scenario}}-{seed}.npz") for seed in range(2)]
    for agents in (paths, [learned("two-loop")] * 2, {"stmpc/TwoLoop-v2": paths}):
        result = suite(agents, ids=["two-loop"], episodes=3)
        assert result.to_dict()["ids"][0]["training_seeds"] == 2
    result.save(tmp_path / "out")
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == sorted(result.files())
