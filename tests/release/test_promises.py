"""Stored files open whole, and ids keep their episodes. record.py wrote each folder here at its commit."""

import json
import pickle
import re
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from stmpc_gym import InputError, Scenario
from stmpc_gym.benchmark import Entry, challenge, compare, rank
from stmpc_gym.design import control_law
from stmpc_gym.learning import train
from stmpc_gym.policies import Agent, Lookahead, NoiseAware
from stmpc_gym.runtime import export_c
from stmpc_gym.scenario import BUILTIN_SCENARIOS
from tests.release import record
from tests.release.record import EXPORTED, OPTIONS, REAL, RIG, STORED, cost, episode
from tests.runtime import test_c

FOLDER = Path(__file__).parent
# Each release, with the scenario that it has stored.
RELEASES = {"c73854b": STORED, "b1f2ed0": REAL, "78585e5": RIG, "2bfb382": RIG, "9aba2ca": None}
EPISODES = {path.parent.name: dict(np.load(path)) for path in FOLDER.glob("*/episodes.npz")}
# What control="noise-aware" meant when these episodes were recorded, where the scenario's gains are others.
RECORDED_GAINS = {"Gusty-v1": "periodic:4,5,4,5,14,16,15,12", "Hopping-v1": "periodic:12,6,10,5,16,16,16,16"}
RIG_TABLE = NoiseAware(RIG, (3, 2, 2, 2), 3.135750592115945)  # as it was tuned for the recordings
each_release = pytest.mark.parametrize("release", RELEASES)


def recorded(release, name):
    return json.loads((FOLDER / release / name).read_text(encoding="utf-8"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "key", sorted({key[:-4] for keys in EPISODES.values() for key in keys if " end" in key})
)
def test_each_id_plays_the_same_episode(key):
    name, label = key.split()
    options = dict(OPTIONS[label])
    if "control" in options:
        options["control"] = RECORDED_GAINS.get(name, "scenario")
    env_id = re.sub(r"Challenge(\w+)-v1", r"\1-v2", f"stmpc/{name}")
    observations, end = episode(gym.make(env_id, **options), 1)
    # The gains come from LAPACK, whose last bits depend on the processor. Features are summed in float32.
    atol = 1e-5 if "featured" in label else 1e-9
    for before in (episodes for episodes in EPISODES.values() if f"{key} end" in episodes):
        np.testing.assert_allclose(observations, before[f"{key} observations"], rtol=1e-6, atol=atol)
        np.testing.assert_allclose(end, before[f"{key} end"], rtol=1e-9)


@each_release
@pytest.mark.parametrize("suffix", ["toml", "json", "yaml"])
def test_a_scenario_file_opens_whole(release, suffix):
    loaded, stored = Scenario.load(FOLDER / release / f"scenario.{suffix}"), RELEASES[release]
    assert_holds(loaded.to_dict(), recorded(release, "scenario.json"))
    if stored:
        assert (loaded.periods, loaded.difference(stored, world=True)) == (stored.periods, None)


@pytest.mark.slow
@each_release
@pytest.mark.parametrize("path", ["run", "run/seed-0/agent.npz", "run/seed-0/model.zip"])
def test_a_stored_agent_costs_the_same(release, path):
    now = cost(FOLDER / release / "scenario.toml", FOLDER / release / path)
    assert now == pytest.approx(recorded(release, "costs.json")["run"], rel=1e-6)


@pytest.mark.slow
@each_release
@pytest.mark.usefixtures("rough_tuning")
def test_a_stored_agent_saves_again_and_its_run_resumes(release, tmp_path):
    scenario = FOLDER / release / "scenario.toml"
    before = pytest.approx(recorded(release, "costs.json")["run"], rel=1e-6)
    Agent.load(FOLDER / release / "run/seed-0/agent.npz").save(tmp_path / "again.npz")
    assert cost(scenario, tmp_path / "again.npz") == before
    run = shutil.copytree(FOLDER / release / "run", tmp_path / "run")
    train(scenario, run, resume=True)
    assert cost(scenario, run) == before
    train(scenario, run, resume=True, steps=5120)
    assert json.loads((run / "seed-0/curve.json").read_text())["steps"][-2:] == [4608, 5120]


def promised(name):
    """By key, the values that the releases have recorded in this file."""
    values = {}
    for release in (release for release in RELEASES if (FOLDER / release / name).exists()):
        for key, value in recorded(release, name).items():
            values.setdefault(key, []).append(value)
    return values


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "costs"), [each for each in promised("costs.json").items() if each[0] in BUILTIN_SCENARIOS]
)
def test_a_shipped_agent_costs_the_same(name, costs):
    # Rounding can turn a close call between two waits, and the rest of that episode with it.
    assert [cost(name, "learned")] * len(costs) == pytest.approx(costs, rel=0.01)


def test_agents_behind_normalisers_cost_the_same():
    assert_holds(record.in_own_envs(), recorded("2bfb382", "own-envs.json"))


def test_a_network_is_arranged_in_the_same_way():
    assert_holds(record.arranged(), recorded("2bfb382", "arranged.json"))


@pytest.mark.parametrize("release", ["2bfb382", "9aba2ca"])
def test_an_agent_that_followed_a_baseline_opens_as_that_baseline(release):
    path = FOLDER / release / "follower.npz"
    (result,) = compare("fragile", [path], episodes=8).results
    assert result.policy == f"lookahead ({path})"
    assert result.cost == cost("fragile", Lookahead("fragile", periods=Agent.load(path).control.periods))


def test_a_general_agent_without_surprises_costs_the_same():
    report = compare("congested", {"stored": FOLDER / "9aba2ca/general.npz"}, episodes=40)
    assert report["stored"].cost == pytest.approx(16.03, rel=0.005)


def test_an_auction_costs_the_same_and_its_run_resumes(tmp_path):
    scenario = FOLDER / "9aba2ca/scenario.toml"
    run = shutil.copytree(FOLDER / "9aba2ca/auction", tmp_path / "run")
    assert cost(scenario, run) == pytest.approx(recorded("9aba2ca", "costs.json")["auction"], rel=1e-6)
    steps = recorded("9aba2ca", "auction/run.json")["steps"] + 2048
    train(scenario, run, resume=True, steps=steps)
    assert json.loads((run / "seed-0/curve.json").read_text())["steps"][-1] >= steps - 512


def test_a_model_that_does_not_record_its_gains_opens_once_they_are_named():
    model = {"model": FOLDER / "9aba2ca/stock.zip"}
    with pytest.raises(InputError, match="--control"):
        compare("two-loop", model, episodes=8)
    result = compare("two-loop", model, episodes=8, control="periodic:3,1")["model"]
    assert result.cost == pytest.approx(recorded("9aba2ca", "costs.json")["stock"], rel=1e-6)


def without_intervals(content):
    """They are worked out anew from the episodes."""
    if isinstance(content, dict):
        return {key: without_intervals(value) for key, value in content.items() if not key.endswith("_ci")}
    return list(map(without_intervals, content)) if isinstance(content, list) else content


@pytest.mark.parametrize("release", ["2bfb382", "9aba2ca"])
def test_the_result_of_a_challenge_opens_whole_and_ranks(release):
    text = (FOLDER / release / "challenge/entry.json").read_text(encoding="utf-8")
    before = json.loads(re.sub(r"Challenge(\w+)-v1", r"\1-v2", text))
    before["track"] = "model-aided"  # it saw the predictions
    stored = Entry.load(FOLDER / release / "challenge")
    assert_holds(stored.to_dict(), without_intervals(before))
    assert rank([stored]).to_dict()["results"][0]["score"] == pytest.approx(before["score"])


@pytest.mark.slow
def test_an_entry_gets_the_same_result(tmp_path, runs_in_this_process):
    upgraded = (FOLDER / "9aba2ca/entry.txt").read_text().replace("model-free", "model-aided")
    (tmp_path / "entry.py").write_text(upgraded)
    now = challenge(tmp_path / "entry.py", tmp_path / "out", **record.ENTERED)
    assert now.score == pytest.approx(Entry.load(FOLDER / "9aba2ca/challenge").score, rel=1e-4)


@pytest.mark.parametrize(("name", "rows"), recorded("78585e5", "pettingzoo.json").items())
def test_pettingzoo_plays_the_same_turns(name, rows):
    assert_holds(record.turns(name), rows)


@pytest.mark.parametrize(
    ("name", "policy"), [("mpc", "mpc"), ("periodic:6", "periodic:6"), ("noise-aware", RIG_TABLE)]
)
def test_the_runtime_gives_the_same_commands(name, policy):
    assert_holds(record.commands(policy), recorded("78585e5", "runtime.json")[name])


def test_the_lookup_tables_keep_their_keys():
    before = recorded("78585e5", "tables.json") | {"control": "periodic:3,2,2,2"}
    for loop in before["loops"]:
        loop.pop("input_limit", None)  # input_low and input_high have it
    assert_holds(RIG_TABLE.to_dict(), before)


@test_c.pytestmark
def test_a_new_export_passes_the_released_self_test(tmp_path):
    _, source, test = export_c(NoiseAware(EXPORTED, (2, 3, 3), 0.15819954163193262), tmp_path)
    shutil.copy(FOLDER / "78585e5/export/stmpc_test.c", test)
    test_c.run("cc", source, test, "-o", tmp_path / "test")
    test_c.run(tmp_path / "test")


def test_what_a_model_has_pickled_loads():
    scenarios, law, spaces = pickle.loads((FOLDER / "78585e5/objects.pickle").read_bytes())
    for loaded, stored in zip(scenarios, [STORED, REAL, RIG, Scenario.load("balance")], strict=True):
        assert cost(loaded, "mpc") == pytest.approx(cost(stored, "mpc"), rel=1e-6)
    assert law.has_gains_of(control_law(RIG))
    assert all(space.sample(np.ones(12, np.int8)) in space for space in spaces)


def assert_holds(now, before):
    """Everything that was there is there, with its value."""
    if isinstance(before, dict):
        assert [key for key in now if key in before] == list(before)
        for key in before.keys() - {"versions", "description", "format_version"}:
            assert_holds(now[key], before[key])
    elif isinstance(before, list):
        for pair in zip(now, before, strict=True):
            assert_holds(*pair)
    else:
        assert now == (pytest.approx(before, rel=1e-6, abs=1e-9) if isinstance(before, float) else before)


@each_release
def test_a_reports_scenario_gives_its_controllers_rows_again(release):
    """A scheduler's row follows the gains that are chosen for it, and those may improve."""
    before = recorded(release, "report/report.json")
    rows = {row["policy"]: row for row in before["results"] if re.match("mpc|periodic|round", row["policy"])}
    report = compare(
        FOLDER / release / "report/report-scenario.toml", list(rows), episodes=before["episodes"]
    )
    assert len(rows) >= 2
    for now in report.to_dict()["results"]:
        kept = ("cost", "cost_ci", "control_cost", "mean_interval", "vs_mpc")
        assert_holds(now, {key: value for key, value in rows[now["policy"]].items() if key in kept})
