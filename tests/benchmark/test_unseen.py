"""The unseen round: its networks, its score, and results side by side."""

import hashlib
import json
import runpy
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from stmpc_gym import InputError, Scenario
from stmpc_gym._catalog.ids import FROZEN, PRACTICE, UNSEEN
from stmpc_gym.benchmark import Entry, challenge, compare, rank
from stmpc_gym.benchmark._challenge.entry import Run
from stmpc_gym.benchmark._challenge.rounds import ROUNDS, plan_runs
from stmpc_gym.design import designers
from stmpc_gym.policies import Adaptive, Periodic
from stmpc_gym.scenario import hard_scenario, other_episodes
from tests.benchmark.test_challenge import entry  # noqa: F401

ROOT = Path(__file__).parents[2]


def test_the_frozen_data_never_changes():
    files = [
        ROOT / "stmpc_gym/_catalog/unseen.json",
        *sorted(ROOT.glob("stmpc_gym/scenario/builtin/unseen/*")),
    ]
    content = b"".join(path.read_bytes().replace(b"\r\n", b"\n") for path in files)
    assert (len(files), hashlib.sha256(content).hexdigest()[:16]) == (41, "b2f3f608df78d9c9")


@pytest.mark.parametrize("env_id", ["stmpc/Unseen06-v1", "stmpc/Unseen18-v1", "stmpc/Practice09-v1"])
def test_an_id_is_its_draw_under_the_gains_of_adaptive(env_id):
    env = gym.make(env_id).unwrapped
    name = env.scenario.name
    assert not other_episodes(env.scenario, runpy.run_path(str(ROOT / "baselines/freeze.py"))["drawn"](name))
    assert env.control.has_gains_of(Adaptive(env_id).control)
    assert Periodic(env_id, FROZEN[name]["periods"], FROZEN[name]["offsets"]).expected_cost > 0


@pytest.mark.slow
def test_the_networks_have_their_variety():
    networks = [Scenario.load(env_id) for env_id in UNSEEN]
    assert all(4 <= len(s.loops) <= 16 and s.channels <= 2 and s.horizon == 1000 for s in networks)
    assert {loop.states for s in networks for loop in s.loops} == {1, 2, 3, 4}
    assert sum(not s.is_mismatched and not s.uses("loss") for s in networks) == 2
    assert sum(len(s.waits) < s.waits[-1] for s in networks) == 2
    assert sum(s.loss_depends_on_slot and s.waits[-1] % len(s.loops[0].by_slot) > 0 for s in networks) == 2
    assert sum(s.uses("alpha") for s in networks) == 2
    assert all(
        sum(s.uses(key) for s in networks) >= 14 for key in ("gusts", "loss", "input_limit", "uncertainty")
    )


@pytest.mark.parametrize("seed", [0, 19])
def test_a_drawn_plant_suffers_in_its_turn_by_the_designers_own_count(seed):
    scenario = hard_scenario(seed)
    turn = len(scenario.loops) // scenario.channels * (2 if scenario.uses("alpha") else 1)
    for designer in designers(scenario.override(alpha=0)):
        assert designer.rate(1) == pytest.approx(1, rel=1e-3)
        assert 1.5 <= designer.rate(turn) <= 5
    if scenario.uses("alpha"):
        assert sum(1 / designer.best_period(0) for designer in designers(scenario)) == pytest.approx(
            scenario.channels / 2, rel=0.15
        )


def test_a_whole_run_has_two_budgets_on_twenty_networks():
    assert sum(plan.steps for plan in plan_runs(ROUNDS["unseen"])) == 2_200_000
    assert {plan.id for plan in plan_runs(ROUNDS["unseen"], tuning=True)} == set(PRACTICE)


@pytest.mark.slow
@pytest.mark.usefixtures("runs_in_this_process")
def test_each_budget_is_scored_against_the_frozen_schedule(request, cli):
    name = request.getfixturevalue("entry")("return lambda observation: 3 + (steps > 10_000)")
    flags = ["--id", "unseen-06", "--id", "stmpc/Unseen16-v1", "--episodes", 2]
    assert "100,000 steps" in cli("challenge", name, *flags)[1]
    result = Entry.load("runs/mine")
    ratios = []
    for env_id in result.ids:
        frozen = FROZEN[UNSEEN[env_id].scenario]
        rows = {
            "p": Periodic(env_id, frozen["periods"], frozen["offsets"]),
            "a": lambda _: 3,
            "b": lambda _: 4,
        }
        periodic, *own = compare(env_id, rows, episodes=2, seed=UNSEEN[env_id].episodes.start).results
        ratios.append([each.cost / periodic.cost for each in own])
    scores = [result.at(steps).score for steps in result.budgets]
    assert scores == pytest.approx(stats.gmean(ratios), rel=1e-3) and result.score == scores[1]
    assert [each["ratio"] for each in result.to_dict()["budgets"]] == scores


@pytest.mark.usefixtures("runs_in_this_process")
def test_an_entry_that_fails_on_one_network_has_no_score(request):
    name = request.getfixturevalue("entry")("assert '16' not in env_id")
    with pytest.raises(Exception, match="no score without all runs"):
        challenge(name, ids=["unseen-06", "unseen-16"], steps=10, episodes=2)
    assert not Path("runs/mine/entry.json").exists()


def made_up(name, ratios, **changes):
    """A standard result with these ratios on the 20 networks, and twice those at the small budget."""
    usual = np.random.default_rng(0).gamma(4, size=200)
    baselines = {"periodic": tuple(usual), "reactive": tuple(0.8 * usual), "adaptive": tuple(0.5 * usual)}
    runs = tuple(
        Run(env_id, 0, steps, 1.0, "mpc", 0.0, 1.0, tuple(factor * ratio * usual), steps)
        for steps, factor in ((10_000, 2), (100_000, 1))
        for env_id, ratio in zip(UNSEEN, ratios, strict=True)
    )
    result = Entry(
        name, "model-free", "", 100_000, False, runs, dict.fromkeys(UNSEEN, baselines), {}, "unseen"
    )
    return replace(result, **changes)


RATIOS = np.random.default_rng(1).lognormal(0, 0.2, 20)


def test_the_interval_is_students_over_the_networks():
    result = made_up("a", RATIOS)
    expected = np.exp(stats.ttest_1samp(np.log(RATIOS), 0).confidence_interval())
    assert result.standard and result.score_ci == pytest.approx(expected)
    assert result.to_dict()["budgets"][1]["vs_adaptive"] == pytest.approx(
        100 * (stats.gmean(RATIOS) / 0.5 - 1)
    )


def test_rank_pairs_the_networks_and_writes_every_format(cli):
    for folder, ratios, settings in (("a", 1.1 * RATIOS, {}), ("b", RATIOS, {"rate": 0.5})):
        Path(folder).mkdir()
        Path(folder, "entry.json").write_text(made_up("mine", ratios, settings=settings).to_json())
    status, printed, _ = cli("rank", "a", "b/entry.json", "--out", "ranked", "--format", "json")
    best, other = json.loads(printed)["results"][2:]
    assert (status, best["entry"], other["best"]) == (0, "mine rate=0.5", "mine rate=0.5")
    assert [other["vs_best"], *other["vs_best_ci"]] == pytest.approx([10, 10, 10])
    assert Path("ranked/ranking.pdf").read_bytes().startswith(b"%PDF")
    assert Path("ranked/ranking.tex").read_text().count(r"\begin{tabular}") == 2


def test_rank_takes_what_results_share_and_refuses_other_episodes():
    whole = made_up("whole", RATIOS)
    part = replace(whole, name="part", steps=10_000, runs=whole.runs[:3])
    ranking = rank([whole, part, part])
    assert (len(ranking.ids), ranking.budgets, list(ranking.entries)) == (
        3,
        (10_000,),
        ["whole", "part", "part (2)"],
    )
    assert "Not standard: part" in str(ranking)
    with pytest.raises(InputError, match="other is of the unseen round with --tuning"):
        rank([whole, made_up("other", RATIOS, tuning=True)])
    with pytest.raises(InputError, match="no budget in common"):
        rank([part, whole.at(100_000)])
