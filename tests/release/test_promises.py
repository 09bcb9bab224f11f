"""Programs and files of a release keep working. record.py wrote each folder here at its commit."""

import csv
import io
import json
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from stmpc_gym import Scenario
from stmpc_gym.benchmark import compare
from stmpc_gym.design import control_law
from stmpc_gym.policies import Agent, Policy, SelfTriggeredMPC
from stmpc_gym.sb3 import train
from tests.release.record import OPTIONS, STORED, cost, episode, surface

RELEASE = Path(__file__).with_name("c73854b")
COSTS = json.loads((RELEASE / "costs.json").read_text())
EPISODES = dict(np.load(RELEASE / "episodes.npz"))


def test_names_arguments_and_flags_stay():
    released, now = json.loads((RELEASE / "surface.json").read_text()), surface()
    for name, before in released["names"].items():
        current = {argument[0]: (place, *argument[1:]) for place, argument in enumerate(now["names"][name])}
        for place, (argument, kind, default) in enumerate(before):
            now_place, now_kind, now_default = current.pop(argument)
            assert kind != "POSITIONAL_OR_KEYWORD" or (now_place, now_kind) == (place, kind), name
            assert default in (None, now_default), name
        assert all(default or "VAR" in kind for _, kind, default in current.values()), name
    for command, flags in released["flags"].items():
        assert set(flags) <= set(now["flags"][command])


@pytest.mark.parametrize("key", [key.removesuffix(" end") for key in EPISODES if key.endswith(" end")])
def test_each_id_plays_the_same_episode(key):
    name, label = key.split()
    observations, end = episode(gym.make(f"stmpc/{name}", **OPTIONS[label]), 1)
    # The gains come from LAPACK, whose last bits depend on the processor.
    np.testing.assert_allclose(observations, EPISODES[f"{key} observations"], rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(end, EPISODES[f"{key} end"], rtol=1e-9)


@pytest.mark.parametrize("suffix", ["toml", "json", "yaml"])
def test_a_scenario_file_opens_whole(suffix):
    loaded = Scenario.load(RELEASE / f"scenario.{suffix}")
    assert (loaded.name, loaded.horizon, loaded.periods) == ("stored", 40, STORED.periods)
    for ours, theirs in zip(STORED.loops, loaded.loops, strict=True):
        assert (ours.name, ours.link, ours.alpha) == (theirs.name, theirs.link, theirs.alpha)
        for matrix in ("A", "B", "Q", "R", "W", "initial_moment"):
            np.testing.assert_allclose(getattr(ours, matrix), getattr(theirs, matrix), rtol=1e-9)


@pytest.mark.parametrize("path", ["run", "run/seed-0/agent.npz", "run/seed-0/model.zip"])
def test_a_stored_agent_costs_the_same(path):
    assert cost(RELEASE / "scenario.toml", RELEASE / path) == pytest.approx(COSTS["run"], rel=1e-6)


def test_a_stored_agent_saves_again_and_its_run_resumes(tmp_path):
    Agent.load(RELEASE / "run/seed-0/agent.npz").save(tmp_path / "again.npz")
    assert cost(RELEASE / "scenario.toml", tmp_path / "again.npz") == pytest.approx(COSTS["run"], rel=1e-6)
    run = shutil.copytree(RELEASE / "run", tmp_path / "run")
    train(RELEASE / "scenario.toml", run, resume=True)
    assert cost(RELEASE / "scenario.toml", run) == pytest.approx(COSTS["run"], rel=1e-6)
    train(RELEASE / "scenario.toml", run, resume=True, steps=5120)
    assert json.loads((run / "seed-0/curve.json").read_text())["steps"][-2:] == [4608, 5120]


@pytest.mark.parametrize("name", [name for name in COSTS if name != "run"])
def test_a_shipped_agent_costs_the_same(name):
    # Rounding can turn a close call between two waits, and the rest of that episode with it.
    assert cost(name, "learned") == pytest.approx(COSTS[name], rel=0.01)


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


def test_a_report_repeats_with_its_keys_rows_and_order():
    before = json.loads((RELEASE / "report/report.json").read_text(encoding="utf-8"))
    names = [result["policy"] for result in before["results"]]
    report = compare(RELEASE / "report/report-scenario.toml", names, episodes=before["episodes"])
    assert_holds(report.to_dict(), before)
    header, *rows = csv.reader(io.StringIO(report.to_csv()))
    released = next(csv.reader(io.StringIO((RELEASE / "report/report.csv").read_text(encoding="utf-8"))))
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
