import contextlib
import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stmpc_gym import InputError, Loop, Scenario
from stmpc_gym._numerics.reservations import first_waits
from stmpc_gym.benchmark import compare, simulate
from stmpc_gym.design import _schedule, periodic_cost
from stmpc_gym.policies import BestPeriodic, Periodic, RoundRobin
from stmpc_gym.scenario import random_scenario
from tests.support import ALIASED, fits, make, play, random_loop, scenarios


def assert_keeps_its_schedule(policy):
    for decision in simulate(policy.scenario, policy).decisions:
        assert decision.wait == (policy.periods if decision.slot else policy.offsets)[decision.loop]


def test_known_costs():
    assert Periodic("two-loop", 2).expected_cost == pytest.approx(2.51, abs=0.005)
    assert RoundRobin(Scenario.load("congested").override(horizon=10**6)).expected_cost == pytest.approx(
        20.8, abs=0.05
    )


@pytest.mark.parametrize(
    ("name", "horizon", "most"),
    [("two-loop", 200, 2.53), ("two-loop", 10_000, 1.92), ("congested", 10_000, 16.0)],
)
def test_best_periodic_reaches_its_targets(name, horizon, most):
    policy = BestPeriodic(Scenario.load(name).override(horizon=horizon))
    assert policy.proven
    assert policy.expected_cost <= most


@pytest.mark.parametrize("name", ["lossy", "factory"])
def test_scheduling_matters(name):
    assert BestPeriodic(name).expected_cost < 0.85 * RoundRobin(name).expected_cost
    assert compare(name, "mpc", episodes=300)["mpc"].diverged == 0


@pytest.mark.parametrize(
    ("scenario", "period", "message"),
    [
        ("two-loop", 1, "cannot fit the network.*shortest common period that can fit is 2"),
        ("two-loop", [2, 3], "collide whatever their offsets"),
        ("two-loop", 6, "not among its waits"),
        ("two-loop", [2, 2, 2], "3 periods given for 2 loops"),
        (Scenario([Loop(**ALIASED)]), 2, "cannot be stabilised at period 2"),
    ],
)
def test_a_period_that_cannot_work_is_refused(scenario, period, message):
    with pytest.raises(InputError, match=message):
        Periodic(scenario, period)


def test_colliding_offsets_are_refused():
    with pytest.raises(InputError, match="with these offsets"):
        Periodic("two-loop", [2, 4], offsets=[1, 3])


@given(scenarios(), st.integers(1, 8))
def test_a_periodic_policy_keeps_its_schedule_or_is_refused(scenario, period):
    assert_keeps_its_schedule(BestPeriodic(scenario))
    with contextlib.suppress(InputError):
        assert_keeps_its_schedule(Periodic(scenario, period))


@pytest.mark.slow
@settings(max_examples=9)
@given(scenarios(horizon=23))
def test_the_exact_cost_agrees_with_simulation(scenario):
    policy = BestPeriodic(scenario)
    result = compare(scenario, {"periodic": policy}, episodes=10_000)["periodic"]
    assert abs(result.cost - policy.expected_cost) < 2.2 * (result.cost_ci[1] - result.cost)


@pytest.mark.parametrize("horizon", [1, 2, 7, 40, 3001])
def test_the_exact_cost_is_exact_without_noise(horizon):
    policy = Periodic(Scenario.load("paper-two-loop").override(horizon=horizon), [4, 2], offsets=[3, 2])
    assert compare(policy.scenario, {"p": policy}, episodes=1)["p"].cost == pytest.approx(
        policy.expected_cost, rel=1e-10
    )


@pytest.mark.parametrize("seed", range(8))
def test_the_exact_cost_of_many_periods_is_that_of_a_link_that_hardly_ever_loses(seed):
    """Without loss the periods are summed by doubling, and with it one by one."""
    horizon, period = 37 + 61 * seed, 1 + seed % 4
    sound, lossy = (
        Scenario([random_loop(np.random.default_rng(seed), loss=loss)], horizon=horizon)
        for loss in (0, 1e-14)
    )
    assert periodic_cost(sound, period, [2]) == pytest.approx(periodic_cost(lossy, period, [2]), rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_best_periodic_agrees_with_exhaustive_search(seed):
    generator = np.random.default_rng(seed)
    loops = [random_loop(generator, radius=1.4, alpha=0.1) for _ in range(3)]
    # The reservation rule is plain, or has waits above its period; two loops may be of one kind.
    keys = [{}, {"period": 3}, {"channels": 2}][seed % 3]
    scenario = Scenario(loops if seed % 2 else [*loops[:2], loops[0]], max_wait=4, horizon=40, **keys)
    own = [(first, period) for period in scenario.waits for first in first_waits(scenario.waits, period)]
    schedules = [each for each in itertools.product(own, repeat=3) if fits(each, scenario.channels)]
    costs = {each: periodic_cost(scenario, *list(zip(*each, strict=True))[::-1]) for each in schedules}

    def never_masked(schedule):
        steps, _ = play(make(scenario), lambda _, info: schedule[info["loop"]][info["time"] > 0] - 1)
        return not any(step[4]["repaired"] for step in steps)

    policy = BestPeriodic(scenario)
    assert policy.proven
    assert policy.expected_cost == pytest.approx(
        costs[next(filter(never_masked, sorted(costs, key=costs.get)))]
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_on_many_loops_best_periodic_is_as_near_the_best_as_it_says(seed, monkeypatch):
    scenario = random_scenario(seed, loops=24, channels=6).override(max_wait=8)
    best = _schedule._search(scenario)
    monkeypatch.setattr(_schedule, "_MANY", 23)
    near = _schedule._search(scenario)
    assert ("within 0.25 %" in near.searched, "within 0.25 %" in best.searched) == (True, False)
    assert 1 - 1e-9 <= near.cost / best.cost <= 1.0025
    assert_keeps_its_schedule(Periodic(scenario, near.periods, near.offsets))
