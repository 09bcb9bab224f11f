"""A policy is what it says: when it is saved, copied, moved to another scenario or asked for twice."""

import copy
import json
import pickle
import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from stmpc_gym.policies._designed import Choice

from stmpc_gym import InputError, Loop, Scenario
from stmpc_gym.benchmark import compare
from stmpc_gym.policies import (
    NAMES,
    Agent,
    BestPeriodic,
    Lookahead,
    NoiseAware,
    Periodic,
    RoundRobin,
    _noise_aware,
    _tuning,
    by_name,
    general,
)
from stmpc_gym.scenario import BUILTIN_SCENARIOS
from tests.policies.test_strong import NETWORKS

ROOT = Path(__file__).parents[2]


def costs(scenario, policy):
    return compare(scenario, {"p": policy}, episodes=10)["p"].episode_costs


@pytest.mark.slow
def test_an_agent_that_follows_a_baseline_still_does_when_saved_or_copied(tmp_path):
    agent = general(scenario := NETWORKS["restless"](100))
    agent.save(path := tmp_path / "agent.npz")
    arrays = dict(np.load(path))
    header = json.loads(arrays["header"].item())
    assert (header.pop("follows"), arrays["format_version"]) == (agent.follows, 2)
    del header["price"]  # version 1 had only the description
    arrays |= {"format_version": 1, "header": json.dumps(header | {"description": agent.description})}
    np.savez(tmp_path / "old.npz", **arrays)
    loaded = [Agent.load(path), Agent.load(tmp_path / "old.npz")]
    for other in (*loaded, copy.deepcopy(agent), pickle.loads(pickle.dumps(agent))):
        assert (other.follows, other.description) == (agent.follows, agent.description)
        np.testing.assert_array_equal(costs(scenario, other), costs(scenario, agent))
    moved = loaded[0].for_scenario(Scenario.load("two-loop"))
    assert (moved.follows, moved.description) == ("", general("two-loop").description)
    report = compare(scenario, ["general", "mpc"], episodes=2)
    assert f"Policy general follows {agent.follows}" in str(report)
    assert report.to_dict()["results"][0]["follows"] == agent.follows
    assert "follows" in report.to_csv().splitlines()[0]


def test_a_policy_that_needs_other_channels_is_refused():
    wide = Scenario.load("congested", channels=3)
    for policy in (Lookahead(wide, width=4), Periodic(wide, 3)):
        with pytest.raises(InputError, match=r"does not fit.*channels"):
            compare("congested", {"p": policy})


@pytest.mark.parametrize(
    "build",
    [lambda s: Lookahead(s, periods=3), lambda s: Periodic(s, 4), lambda s: NoiseAware(s, 3, 0.1)],
)
@pytest.mark.parametrize("first_slot", [0, 2])
def test_on_another_horizon_a_policy_decides_as_if_it_were_built_there(build, first_slot):
    loops = [Loop(1.1, 1, noise_variance=1, alpha=9), Loop(1, 1, noise_variance=1, first_slot=first_slot)]
    short, long = (Scenario(loops, horizon=horizon) for horizon in (13, 400))
    policy = build(long)
    costs(long, policy)
    np.testing.assert_array_equal(costs(short, policy), costs(short, build(short)))
    assert policy.scenario == long


def test_what_a_row_says_is_about_the_scenario_that_runs():
    sound, lossy = (Scenario([Loop(1.6, 1, noise_variance=1, loss=loss, count=2)]) for loss in (0, 0.3))
    moved, own = compare(lossy, {"a": RoundRobin(sound), "b": "round-robin"}, episodes=20).results
    assert "its exact cost is" in own.caveat
    assert moved.caveat == own.caveat
    best = BestPeriodic(sound)
    assert compare(lossy, {"p": best}, episodes=2)["p"].description.startswith("built for a variant")
    assert "proven" not in compare(sound.override(horizon=9), {"p": best}, episodes=2)["p"].description


@pytest.mark.usefixtures("rough_tuning")
@pytest.mark.parametrize("name", NAMES)
def test_each_call_gives_a_policy_of_its_own(name):
    by_name("two-loop", name).shield = True
    assert not by_name("two-loop", name).shield


def test_the_built_in_tasks_need_no_search_and_rounding_does_not_change_that(monkeypatch):
    monkeypatch.setattr(_tuning.Race, "consider", lambda *_, **__: pytest.fail("it searched"))
    for scenario in map(Scenario.load, BUILTIN_SCENARIOS):
        near = replace(scenario, loops=[replace(x, alpha=x.alpha * (1 + 1e-12)) for x in scenario.loops])
        assert NoiseAware(near).periods == NoiseAware(scenario).periods
    scenario = Scenario.load("two-loop")
    elsewhere = replace(scenario, loops=[replace(x, initial_variance=7.7) for x in scenario.loops])
    for other in (elsewhere, scenario.override(horizon=177)):
        with pytest.raises(pytest.fail.Exception):
            NoiseAware(other)


def test_the_effort_follows_the_size_alone_unless_it_is_given(monkeypatch, tmp_path):
    asked = []
    monkeypatch.setattr(_tuning, "remembered", lambda name, scenario, kind, compute: compute())
    monkeypatch.setattr(
        _noise_aware,
        "_descend",
        lambda s, periods, price, quick: asked.append(quick) or Choice(s.periods, 0.0),
    )
    congested, two = Scenario.load("congested"), Scenario.load("two-loop")
    for scenario in (congested.override(alpha=2), congested.override(horizon=77), two.override(alpha=2)):
        NoiseAware(scenario)
    NoiseAware(congested, effort="thorough")
    NoiseAware(two, effort="quick")
    assert asked == [True, True, False, False, True]
    with pytest.raises(InputError, match="unknown effort"):
        NoiseAware(two, effort="hard")
    for build in (lambda: NoiseAware(two, 2, 0, effort="quick"), lambda: Lookahead(two, 2, effort="quick")):
        with pytest.warns(UserWarning, match="effort has no effect"):
            build()


@pytest.mark.slow
def test_the_script_derives_the_choices_that_ship():
    script, scenario = runpy.run_path(str(ROOT / "baselines/tune.py")), Scenario.load("two-loop")
    for key, choice in (script["choices"](scenario) | script["held_gains"](scenario)).items():
        shipped = _tuning._shipped()[key]
        assert choice._replace(price=pytest.approx(choice.price)) == shipped
