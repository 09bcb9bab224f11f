"""Programs and files of a release keep working. record.py wrote each folder here at its commit."""

import csv
import io
import json
import pickle
import re
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from stmpc_gym import Scenario
from stmpc_gym.benchmark import Entry, challenge, compare
from stmpc_gym.design import control_law
from stmpc_gym.policies import Agent, Policy, SelfTriggeredMPC, by_name
from stmpc_gym.runtime import export_c
from stmpc_gym.sb3 import train
from tests.release import record
from tests.release.record import EXPORTED, OPTIONS, REAL, RIG, STORED, cost, episode, surface, tuned
from tests.runtime import test_c

FOLDER = Path(__file__).parent
# Each release, with the scenario that it has stored.
RELEASES = {"c73854b": STORED, "b1f2ed0": REAL, "78585e5": RIG, "2bfb382": RIG}
EPISODES = {release: dict(np.load(FOLDER / release / "episodes.npz")) for release in RELEASES}
NOW_NONE = {  # None now stands for the same default as before
    "stmpc_gym.policies.Policy(control)",
    "stmpc_gym.benchmark.challenge(steps)",
    "stmpc_gym.benchmark.challenge(seeds)",
}
each_release = pytest.mark.parametrize("release", RELEASES)


def recorded(release, name):
    return json.loads((FOLDER / release / name).read_text(encoding="utf-8"))


@each_release
def test_names_arguments_and_flags_stay(release):
    released, now = recorded(release, "surface.json"), surface()
    for name, before in released["names"].items():
        current = {argument[0]: (place, *argument[1:]) for place, argument in enumerate(now["names"][name])}
        for place, (argument, kind, default) in enumerate(before):
            now_place, now_kind, now_default = current.pop(argument)
            assert kind != "POSITIONAL_OR_KEYWORD" or (now_place, now_kind) == (place, kind), name
            if f"{name}({argument})" in NOW_NONE:
                default = "None"
            assert default in (None, now_default) or default.startswith("<function"), name
        assert all(default or "VAR" in kind for _, kind, default in current.values()), name
    for command, flags in released["flags"].items():
        assert set(flags) <= set(now["flags"][command])


@pytest.mark.slow
@pytest.mark.parametrize(
    "key", sorted({key[:-4] for keys in EPISODES.values() for key in keys if " end" in key})
)
def test_each_id_plays_the_same_episode(key):
    name, label = key.split()
    observations, end = episode(gym.make(f"stmpc/{name}", **OPTIONS[label]), 1)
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
    ("key", "costs"), [each for each in promised("costs.json").items() if each[0] != "run"]
)
def test_a_shipped_agent_costs_the_same(key, costs):
    scenario, _, agent = key.partition(" ")
    # Rounding can turn a close call between two waits, and the rest of that episode with it.
    assert [cost(scenario, agent or "learned")] * len(costs) == pytest.approx(costs, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "choices"), promised("tuned.json").items())
def test_a_built_in_scenario_keeps_its_tuned_periods_and_prices(name, choices):
    assert_holds([tuned(name)] * len(choices), choices)


def test_agents_behind_normalisers_cost_the_same():
    assert_holds(record.in_own_envs(), recorded("2bfb382", "own-envs.json"))


def test_a_network_is_arranged_in_the_same_way():
    assert_holds(record.arranged(), recorded("2bfb382", "arranged.json"))


def test_an_agent_that_follows_a_baseline_costs_the_same():
    assert_holds(cost("fragile", FOLDER / "2bfb382/follower.npz"), recorded("2bfb382", "follower.json"))


def test_the_result_of_a_challenge_opens_whole():
    stored = Entry.load(FOLDER / "2bfb382/challenge")
    assert_holds(stored.to_dict(), recorded("2bfb382", "challenge/entry.json"))


@pytest.mark.slow
def test_an_entry_gets_the_same_result(tmp_path, runs_in_this_process):
    now = challenge(FOLDER / "2bfb382/entry.txt", tmp_path, **record.ENTERED)
    stored = Entry.load(FOLDER / "2bfb382/challenge")
    assert (now.digest, now.score) == (stored.digest, pytest.approx(stored.score, rel=1e-4))


@pytest.mark.parametrize(("name", "rows"), recorded("78585e5", "pettingzoo.json").items())
def test_pettingzoo_plays_the_same_turns(name, rows):
    assert_holds(record.turns(name), rows)


@pytest.mark.parametrize(("policy", "rows"), recorded("78585e5", "runtime.json").items())
def test_the_runtime_gives_the_same_commands(policy, rows):
    assert_holds(record.commands(policy), rows)


def test_the_lookup_tables_keep_their_keys():
    assert_holds(by_name(RIG, "noise-aware").to_dict(), recorded("78585e5", "tables.json"))


@test_c.pytestmark
def test_a_new_export_passes_the_released_self_test(tmp_path):
    _, source, test = export_c(by_name(EXPORTED, "noise-aware"), tmp_path)
    shutil.copy(FOLDER / "78585e5/export/stmpc_test.c", test)
    test_c.run("cc", source, test, "-o", tmp_path / "test")
    test_c.run(tmp_path / "test")


def test_what_a_model_has_pickled_loads():
    scenarios, law, spaces = pickle.loads((FOLDER / "78585e5/objects.pickle").read_bytes())
    for loaded, stored in zip(scenarios, [STORED, REAL, RIG, Scenario.load("balance")], strict=True):
        assert cost(loaded, "mpc") == pytest.approx(cost(stored, "mpc"), rel=1e-6)
    assert law.has_gains_of(control_law(RIG))
    assert all(space.sample(np.ones(12, np.int8)) in space for space in spaces)


def test_sweeps_and_suites_keep_their_keys_and_columns():
    for name, study in record.studies().items():
        document, text = recorded("78585e5", "studies.json")[name]
        assert_holds(study.to_dict(), document)
        assert_holds(
            *(list(csv.DictReader(map(rounded, each.splitlines()))) for each in (study.to_csv(), text))
        )


def rounded(line):
    return re.sub(r"\d+\.\d+", lambda number: f"{float(number[0]):.4g}", line)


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


@pytest.mark.slow
@each_release
def test_a_report_repeats_with_its_keys_rows_and_order(release):
    before, folder = recorded(release, "report/report.json"), FOLDER / release / "report"
    names = [result["policy"] for result in before["results"]]
    report = compare(folder / "report-scenario.toml", names, episodes=before["episodes"])
    now = report.to_dict()
    if any(loop.link.rate and loop.by_slot is None for loop in report.scenario.loops):
        for new, old in zip(now["results"], before["results"], strict=True):
            if new["policy"] in ("lookahead", "reactive", "adaptive"):  # these now plan for that loss
                assert new.keys() >= old.keys() and new["cost"] < 1.02 * old["cost"]
                new.update(old)
    for new, old in zip(now["results"], before["results"], strict=True):
        if new["policy"] == "lyapunov":  # rounding used to decide its ties, differently on each processor
            assert new.keys() >= old.keys() and new["cost"] < (1 + 1e-9) * old["cost"]
            new.update(old)
    assert_holds(now, before)
    header, *rows = csv.reader(io.StringIO(report.to_csv()))
    released = next(csv.reader(io.StringIO((folder / "report.csv").read_text(encoding="utf-8"))))
    assert (header[: len(released)], [row[0] for row in rows]) == (released, names)


def test_a_subclass_that_overrides_the_private_hook_runs():
    class Shortest(Policy):
        def __init__(self, scenario):
            super().__init__(scenario, control_law(scenario))

        def _choose(self, observations, masks):
            return self._layout.decode(observations).mask.argmax(axis=1)

    class Same(SelfTriggeredMPC):
        def _choose(self, observations, masks):
            return super()._choose(observations, masks)

    assert cost("two-loop", Shortest(Scenario.load("two-loop"))) == cost("two-loop", lambda observation: 0)
    assert cost("two-loop", Same("two-loop")) == cost("two-loop", "mpc")
