"""The baselines under setpoints, and the samples that they save."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings

from stmpc_gym import InputError, Loop, Scenario
from stmpc_gym.benchmark import compare, simulate, sweep
from stmpc_gym.design import designers
from stmpc_gym.policies import Constrained, Periodic, SelfTriggeredMPC
from tests.real import real_scenarios

RARE = {"outputs": [0], "probability": 0.005, "variance": 1}


def servo(gain=1000, **keys):
    usual = {"Q": [1, 0], "R": 10, "alpha": 0.8, "initial_variance": 0, "setpoint": RARE}
    return Loop([[0, 1], [0, -1]], [0, gain], continuous=True, **usual | keys)


@pytest.mark.slow
@pytest.mark.usefixtures("rough_tuning")
@settings(max_examples=3)
@given(real_scenarios(setpoints=True))
def test_every_policy_runs_within_the_mask(scenario):
    names = ["round-robin", "best-periodic", "noise-aware", "lookahead", "adaptive", "constrained", "general"]
    assert not any(result.repaired for result in compare(scenario, [*names, "whittle"], episodes=3).results)


@pytest.mark.slow
@pytest.mark.usefixtures("rough_tuning")
def test_the_mpc_wins_on_tracking_and_only_with_waking():
    scenario = Scenario.load("tracking")
    for variant, (low, high) in ((scenario, (0.8, 0.9)), (replace(scenario, wake=False), (1.05, 1.3))):
        mpc, periodic, aware = compare(variant, ["mpc", "best-periodic", "noise-aware"], episodes=40).results
        assert low < mpc.cost / periodic.cost < high
        assert aware.cost < min(1.01 * mpc.cost, periodic.cost)


@pytest.mark.slow
@pytest.mark.parametrize("wake", [False, True])
def test_no_other_periods_beat_the_best_periodic(wake):
    scenario = Scenario([servo(3000), servo(300)], slot_seconds=0.01, max_wait=20, horizon=2000, wake=wake)
    policies = {"best": "best-periodic"}
    for periods in itertools.product([4, 5, 6, 8, 12], [8, 10, 12, 15, 16, 20]):
        if wake or np.gcd(*periods) > 1:
            policies[str(periods)] = Periodic(scenario, periods)
    best, *others = compare(scenario, policies, episodes=60).results
    assert best.cost < 1.005 * min(result.cost for result in others)


def test_the_design_model_knows_what_rare_steps_cost():
    scenario = Scenario([servo(setpoint=RARE | {"probability": 0.002})], slot_seconds=0.01, max_wait=20)
    result = compare(scenario.override(horizon=200_000), ["periodic:15"], episodes=40).results[0]
    assert designers(scenario)[0].rate(15) == pytest.approx(result.cost, rel=0.04)


def test_a_woken_periodic_loop_goes_on_at_its_period():
    scenario = Scenario([servo(setpoint={"outputs": 0, "steps": [[12, 1]]})], slot_seconds=0.01, max_wait=10)
    slots = [each.slot for each in simulate(replace(scenario, wake=True), "periodic:10").decisions]
    assert slots[:5] == [0, 10, 13, 23, 33]


def cart(steps, **keys):
    setpoint = {"outputs": 0, "steps": steps} if isinstance(steps, list) else {"outputs": 0, **steps}
    loop = Loop(
        [[1, 0.1], [-0.05, 1]], [0, 0.1], R=0.01, Q=[1, 0], initial_variance=0, setpoint=setpoint, **keys
    )
    return Scenario([loop], max_wait=2, horizon=300)


def test_constrained_counts_the_limits_from_the_equilibrium():
    """The same manoeuvre, once as a setpoint and once with the origin and the limits moved."""
    following = cart([[0, 3]], input_limit=2, trip={"limits": [3.1, np.inf], "cost": 1000})
    trip = {"limits": {"low": [-6.1, -np.inf], "high": [0.1, np.inf]}, "cost": 1000}
    keys = {"initial_state": [-3, 0], "initial_variance": None, "input_limit": {"low": -3.5, "high": 0.5}}
    moved = replace(following, loops=[replace(following.loops[0], setpoint=None, trip=trip, **keys)])
    first, second = (simulate(each, Constrained(each, base="mpc")) for each in (following, moved))
    assert first.inputs[0] - 1.5 == pytest.approx(second.inputs[0], abs=2e-3)
    assert first.states[0][-1] == pytest.approx([3, 0], abs=1e-6)
    assert not first.tripped[0].any() and first.inputs[0].max() == pytest.approx(2)


def test_constrained_stays_within_the_limits_where_a_setpoint_lies_beyond_them():
    scenario = cart({"probability": 0.02, "variance": 9}, trip={"limits": [2, np.inf], "cost": 1000})
    constrained, mpc = compare(scenario, ["constrained-mpc", "mpc"], episodes=5).results
    assert (constrained.trips, constrained.flags) == (0, ("own-gains",)) and mpc.trips > 1
    assert 1.9 < constrained.loops[0].peaks[0] < 2


def test_a_saving_is_against_the_schedule_of_equal_control_cost():
    scenario = Scenario([servo(count=3)], slot_seconds=0.01, max_wait=30, horizon=2000, wake=True)
    swept = sweep(scenario, policy=Periodic(scenario, 20), episodes=30)
    assert swept.points[0].saving.share == pytest.approx(0, abs=0.03)

    scenario = Scenario.load("integrator")
    point, *periodic = sweep(scenario, [25], policy="noise-aware", episodes=400).points
    costs, rates = np.transpose([(each.control_cost, each.loops[0].samples_per_slot) for each in periodic])
    expected = 1 - point.loops[0].samples_per_slot / np.interp(point.control_cost, costs, rates)
    assert (point.saving.share, point.saving.bound) == (pytest.approx(expected, abs=1e-3), None)


@pytest.mark.slow
def test_a_savings_interval_is_paired_and_holds_the_true_one():
    def saving(seed, episodes):
        return sweep("integrator", [25], [4, 5, 6, 7, 8], episodes=episodes, seed=seed).points[0].saving

    true, few = saving(10**5, 5000).share, [saving(100 * seed, 100) for seed in range(12)]
    assert sum(low < true < high for low, high in (each.share_ci for each in few)) >= 10
    assert np.mean([np.ptp(each.share_ci) for each in few]) < 7 * np.std([each.share for each in few])


def test_a_sweep_fits_on_a_screen_and_gives_unlike_loops_their_own_periods():
    scenario = Scenario([servo(3000), servo(300)], slot_seconds=0.01, max_wait=20, horizon=500, wake=True)
    swept = sweep(scenario, episodes=10)
    assert len(str(swept).splitlines()) <= 24 and "samples saved" in str(swept)
    assert swept.schedules and all(point.policy in swept.details() for point in swept.schedules)
    assert len(swept.to_csv().splitlines()) == 1 + len(swept.points) + len(swept.schedules)
    with pytest.raises(InputError, match="does not change with alpha"):
        sweep(scenario, [1], policy=SelfTriggeredMPC(scenario))
