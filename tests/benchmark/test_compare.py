import csv
import io
import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from stmpc_gym import InputError, Loop, Scenario
from stmpc_gym.benchmark import compare, sweep
from stmpc_gym.policies import Periodic, SelfTriggeredMPC
from tests.support import FRAGILE, make, play


@pytest.mark.slow
def test_a_row_agrees_with_playing_the_environment():
    result = compare("stmpc/TwoLoop-v1", {"shortest": lambda observation: 0}, episodes=6, seed=3)["shortest"]
    env, mpc = make("two-loop"), SelfTriggeredMPC("two-loop")
    runs, reference = (
        [play(env, choose, seed)[0] for seed in range(3, 9)]
        for choose in (lambda *_: 0, lambda o, _: mpc.predict(o)[0])
    )
    costs, mpc_costs = (
        np.array([-sum(step[3] for step in run) / 200 for run in each]) for each in (runs, reference)
    )
    infos = [step[4] for run in runs for step in run]
    assert result.control == "mpc"
    assert result.cost == pytest.approx(result.control_cost + result.sampling_cost)
    assert result.sampling_cost == pytest.approx(sum(info["sampling_cost"] for info in infos) / 1200)
    assert result.cost_ci == pytest.approx(tuple(stats.ttest_1samp(costs, 0).confidence_interval()))
    assert result.vs_mpc.difference_ci == pytest.approx(
        tuple(stats.ttest_rel(costs, mpc_costs).confidence_interval())
    )
    assert result.vs_mpc.probability_of_improvement == np.mean(costs < mpc_costs)
    assert result.repaired == np.mean([info["repaired"] for info in infos]) > 0
    assert result.mean_interval == np.mean([info["wait"] for info in infos])


def test_diverged_episodes_stay_in_and_are_marked():
    scenario = Scenario([Loop(**FRAGILE)], horizon=170)
    report = compare(scenario, {"mpc": "mpc", "four": lambda observation: 3}, episodes=30)
    assert 0 < report["four"].diverged < 1
    assert report["four"].episode_costs.shape == (1, 30)
    assert report["four"].cost == report["four"].episode_costs.mean()
    assert [line.split()[0] for line in str(report).splitlines() if " ! " in line] == ["four"]
    assert any("diverged" in text.get_text() for text in report.plot().axes[0].texts)


def test_the_gap_is_shown_only_over_a_long_horizon():
    short, long = (
        compare(Scenario.load("two-loop").override(horizon=h), "mpc", episodes=2) for h in (200, 10_000)
    )
    assert short.to_dict()["results"][0]["gap"] is None
    assert long.to_dict()["results"][0]["gap"] == pytest.approx(long["mpc"].cost / 1.505 - 1, rel=1e-3)
    assert "1.505" in str(long)
    assert "bound" not in short.details()
    assert [len(report.plot().legends[0].texts) for report in (short, long)] == [2, 3]


def test_several_training_seeds_are_pooled():
    members = [Periodic("two-loop", period) for period in (2, 2, 3, 4, 5)]
    report = compare("two-loop", {"run": members, "three": members[2]}, episodes=50)
    seeds = report["run"].training_seeds
    assert seeds.costs[2] == report["three"].cost
    assert seeds.iqm == pytest.approx(stats.trim_mean(seeds.costs, 0.25))
    assert seeds.iqm_ci[0] < seeds.iqm < seeds.iqm_ci[1]


def test_an_overridden_predict_is_not_bypassed():
    class Sleepy(SelfTriggeredMPC):
        def predict(self, observation):
            return np.full(len(observation), 14), None

    assert compare("integrator", {"sleepy": Sleepy("integrator")}, episodes=2)["sleepy"].mean_interval == 15


@pytest.mark.parametrize(
    ("policies", "message"),
    [
        (["mcp"], 'Did you mean "mpc"'),
        (["periodic:two"], "periodic:T"),
        (["nowhere:policy"], "cannot import"),
        (["missing.npz"], "no such file"),
        ({"x": 3}, "not a policy"),
        ({"x": lambda observation: 9}, "policy 'x': action 9 is outside"),
        ({"x": lambda observation: 1.0}, "must be integers"),
        ([lambda observation: 1], "a mapping such as"),
        ({}, "no policy"),
    ],
)
def test_bad_policies_are_named(policies, message):
    with pytest.raises(InputError, match=message):
        compare("two-loop", policies, episodes=2)


def test_a_policy_for_another_scenario_is_refused():
    with pytest.raises(InputError, match="does not fit"):
        compare("two-loop", {"x": SelfTriggeredMPC("integrator")})


def test_users_text_stays_text():
    name = "=cmd|[b]$x^$<i>"
    report = compare(Scenario([Loop(1, 1, name=name)], name=name), {name: "mpc"}, episodes=2)
    assert str(report).count(name) == 2
    assert next(csv.DictReader(io.StringIO(report.to_csv())))["policy"] == "'" + name
    assert r"| =cmd\|\[b\]\$x^\$&lt;i&gt; |" in report.to_markdown()
    report.plot().savefig(io.BytesIO())  # would fail if the name were read as a formula


def test_a_saved_report_can_be_repeated_and_is_not_overwritten(tmp_path):
    scenario = Scenario.load("two-loop").override(alpha=2)
    compare(scenario, ["mpc", "random"], episodes=5, seed=7).save(tmp_path)
    saved = json.loads((tmp_path / "report.json").read_text())
    again = compare(
        tmp_path / "report-scenario.toml",
        [r["policy"] for r in saved["results"]],
        episodes=saved["episodes"],
        seed=saved["seed"],
    )
    assert again.to_dict() == saved
    with pytest.raises(InputError, match="exists"):
        again.save(tmp_path)


def test_an_interrupted_save_leaves_no_half_file(tmp_path, monkeypatch):
    report, write = compare("two-loop", "mpc", episodes=2), Path.write_bytes

    def interrupted(path, content):
        write(path, content[:10])
        raise KeyboardInterrupt

    monkeypatch.setattr(Path, "write_bytes", interrupted)
    with pytest.raises(KeyboardInterrupt):
        report.save(tmp_path)
    assert not list(tmp_path.iterdir())


def test_the_sweep_matches_the_papers_study():
    scenario = Scenario(
        [Loop(1, 1, R=0.1, noise_variance=0.1, initial_variance=2500)], max_wait=15, horizon=10_000
    )
    mpc, periodic = sweep(scenario, [5], [8], episodes=1000).points
    assert (mpc.mean_interval, mpc.control_cost, periodic.control_cost) == pytest.approx(
        (8.7, 0.96, 1.34), rel=0.04
    )
    mpc, periodic = sweep(scenario, [5], [8], episodes=50, transient=False).points
    assert periodic.control_cost < mpc.control_cost
