"""Every argument takes effect, or the user is told."""

import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given

from stmpc_gym import InputError, Loop, Scenario
from stmpc_gym.benchmark import compare, simulate
from stmpc_gym.design import Advantage, ControlLaw, ScoreTable, control_law, periodic_cost
from stmpc_gym.policies import Lookup, Periodic
from stmpc_gym.simulation import BookingSimulator, Features
from tests.support import scenarios

UNSTABLE = Scenario([Loop(1.3, 1, noise_variance=1)])
IDLE = ControlLaw("idle", [replace(table, L=0 * table.L) for table in control_law(UNSTABLE).tables])


class Bare:
    def predict(self, observations):
        return np.zeros(len(observations), dtype=int)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["periodic:4", "round-robin", "random"])
def test_a_schedule_runs_under_the_gains_that_are_given(name):
    result = compare(UNSTABLE, [name], control=IDLE, episodes=5)[name]
    assert (result.control, result.diverged, simulate(UNSTABLE, name, control=IDLE).diverged) == (
        "idle",
        1,
        True,
    )


@given(scenarios(horizon=15))
def test_the_exact_cost_takes_other_gains_too(scenario):
    policy = Periodic(scenario, scenario.periods, scenario.first_waits)
    weaker = ControlLaw("weaker", [replace(table, L=0.7 * table.L) for table in policy.control.tables])
    result = compare(scenario, {"p": policy}, control=weaker, episodes=4000)["p"]
    exact = periodic_cost(scenario, policy.periods, policy.offsets, weaker)
    assert abs(result.cost - exact) < 2.2 * (result.cost_ci[1] - result.cost)


def test_a_policy_that_keeps_its_own_gains_says_so(cli):
    for run in (compare, simulate):
        with pytest.raises(InputError, match="not applied to mpc"):
            run(UNSTABLE, "mpc", control=IDLE)
    assert "not applied to mpc" in str(
        compare(UNSTABLE, {"mine": Bare(), "mpc": "mpc"}, control=IDLE, episodes=2)
    )
    _, output, _ = cli("benchmark", "--policy=random", "--policy=periodic:2", "--shield", "--format=json")
    assert [result["shield"] for result in json.loads(output)["results"]] == [True, False]
    assert "--shield (shield=) is not applied to periodic:2" in output


@pytest.mark.parametrize("policy", [Bare(), lambda _: 0])
def test_a_function_has_the_gains_of_its_scenario_or_id(policy):
    for source, gains in (("two-loop", "periodic:3,1"), ("stmpc/TwoLoop-v1", "periodic:5")):
        plain, named = (compare(source, {"p": policy}, control=c, episodes=2)["p"] for c in (None, gains))
        assert plain.cost == named.cost


def test_the_suite_takes_ids_gains_and_the_shield(cli):
    command = [
        "suite",
        "--policy",
        "random",
        "--id",
        "stmpc/TwoLoop-v2",
        "--id",
        "integrator",
        "--episodes",
        "4",
        "--format",
        "json",
    ]
    plain, gains, shielded = (
        json.loads(cli(*command, *flags)[1]) for flags in ([], ["--control=periodic:2"], ["--shield"])
    )
    assert [score["id"] for score in plain["ids"]] == ["stmpc/Integrator-v2", "stmpc/TwoLoop-v2"]
    assert gains["ids"][0]["control"] == "periodic:2"
    assert len({each["score"] for each in (plain, gains, shielded)}) == 3
    assert plain["ids"][1]["cost"] == compare("two-loop", "random", episodes=4, seed=10**6)["random"].cost


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("benchmark --policy mpc --episodes 2 --overwrite", "no effect without --out"),
        ("simulate two-loop --loop integrator --format csv", "none is drawn"),
    ],
)
def test_a_flag_without_effect_is_refused(cli, arguments, message):
    status, _, errors = cli(*arguments.split())
    assert (status, message in errors) == (2, True)


def test_a_saved_scenario_does_not_take_another_slot_in_silence():
    linear, nonlinear = (
        Scenario([Loop(plant=name)], slot_seconds=0.05).to_dict() for name in ("servo", "pendulum")
    )
    with pytest.raises(InputError, match=r"sample time is 0\.05 s, but a slot lasts 0\.1 s"):
        Scenario.load(linear | {"slot_seconds": 0.1})
    assert Scenario.load(nonlinear | {"slot_seconds": 0.1}) == Scenario(
        [Loop(plant="pendulum")], slot_seconds=0.1
    )


def test_loops_that_are_taken_from_a_scenario_keep_its_slot():
    pendulums = [Loop(plant="pendulum", noise_variance=0.01)]
    fast, slow = (Scenario(Scenario(pendulums, slot_seconds=s).loops, max_wait=12) for s in (0.005, 0.1))
    assert (fast.slot_seconds, fast.digest == slow.digest) == (0.005, False)
    assert Scenario.load(slow.to_dict()) == slow


def test_the_kernel_is_never_handed_the_tables_of_something_else():
    scenario, other = Scenario.load("two-loop"), Scenario.load("congested")
    law = control_law(scenario)
    swapped = Advantage(scenario, law)
    swapped.tables.reverse()
    for advantage in (
        Advantage(other, control_law(other)),
        Advantage(scenario, control_law(scenario, 2)),
        swapped,
    ):
        with pytest.raises(InputError, match="advantage"):
            BookingSimulator(scenario, law, advantage=advantage)
    with pytest.raises(InputError, match="3 periods given for 2 loops"):
        Features(scenario, law, [1, 2, 3])
    with pytest.raises(InputError, match="NaN"):
        BookingSimulator(
            scenario, law, scores=[ScoreTable(np.full(5, np.nan), table.P) for table in law.tables]
        )
    hopeless = Lookup(scenario, law, [ScoreTable(np.full(5, np.inf), table.P) for table in law.tables])
    assert not any(decision.repaired for decision in simulate(scenario, hopeless).decisions)


def test_a_figure_tells_all_lines_apart_and_shows_the_dearest_loop():
    wide = Loop(0.9 * np.eye(12), np.ones(12), noise_variance=1)
    lines = simulate(Scenario([wide], horizon=10)).plot().axes[0].get_legend().get_lines()
    assert len({(line.get_color(), line.get_linestyle()) for line in lines}) == 12
    for seed in range(2):
        trace = simulate(Scenario.load("balance").override(horizon=100), seed=seed)
        dearest = trace.scenario.loops[np.argmax(np.sum(trace.control_costs, axis=1))]
        assert dearest.name in [axes.get_ylabel() for axes in trace.plot().axes]
