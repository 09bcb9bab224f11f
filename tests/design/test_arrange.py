"""Reservation periods and first slots that are chosen for cost."""

import math
from contextlib import suppress
from dataclasses import replace
from itertools import product

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stmpc_gym import InputError, Loop, Scenario
from stmpc_gym.benchmark import compare, sweep
from stmpc_gym.cli import _advice
from stmpc_gym.design import arrange, best_schedule, periodic_cost
from stmpc_gym.policies import BestPeriodic, Periodic, RoundRobin
from stmpc_gym.scenario import BUILTIN_SCENARIOS

seeds = st.integers(0, 10**6)


def flow(**keys):
    A, B = [[-0.5, 0], [1, 0]], [0.5, 0]
    return Loop(
        A, B, continuous=True, Q=[1, 0.1], R=0.01, E=[1, 0], K=[0.8, 0.4], initial_state=[0, 0], **keys
    )


def maglev(pole, **keys):
    A, B = [[0, 1], [pole**2, 0]], [[0], [pole**2 / 10]]
    sampled = control.c2d(control.ss(A, B, np.eye(2), 0), 0.03)
    K = control.dlqr(sampled.A, sampled.B, np.diag([100, 1]), 1)[0]
    return Loop(
        A, B, continuous=True, Q=[100, 1], E=[0, 1], noise_variance=1e-3, initial_variance=1e-3, K=K, **keys
    )


HART = Scenario(
    [flow(noise_variance=4e-4, loss=0.1, count=5)],
    slot_seconds=0.01,
    waits=[25, 50, 100, 200, 400],
    horizon=20_000,
)
MAGLEVS = Scenario(map(maglev, (20, 18, 16, 14, 12)), slot_seconds=0.01, max_wait=8, horizon=1000)
BAD_SLOTS = {"by_slot": [0.7 if slot in (2, 3, 4, 8, 10, 13) else 0.05 for slot in range(16)]}
HOPPING = Scenario(
    [flow(noise_variance=0.01, count=4, loss=BAD_SLOTS)],
    slot_seconds=0.25,
    waits=[16],
    horizon=4000,
    same_start=True,
)


def small(seed, given=False):
    """Two or three loops whose waits have gaps. Some have their own gain, or lose by the slot."""
    generator = np.random.default_rng(seed)
    while True:
        waits = sorted(generator.choice([2, 3, 4, 6], generator.integers(1, 3), replace=False).tolist())
        loops = []
        for _ in range(generator.integers(2, 4)):
            keys = {"noise_variance": generator.uniform(0.1, 2), "alpha": generator.choice([0, 3])}
            if generator.uniform() < 0.4:
                keys["K"] = generator.uniform(0.2, 0.8)
            if generator.uniform() < 0.4:
                keys["loss"] = {"by_slot": generator.uniform(0, 0.6, generator.integers(2, 5)).tolist()}
            if given and generator.uniform() < 0.5:
                keys |= [{"period": waits[-1]}, {"first_slot": 1}][generator.integers(2)]
            loops.append(Loop(generator.uniform(0.8, 1.1), 1, **keys))
        with suppress(InputError):
            if (scenario := Scenario(loops, waits=waits, horizon=60)).can_book:
                return scenario


def by_brute_force(scenario, any_start):
    """Each loop starts in slot 0 with any wait, or in a later slot and with its period.

    With `any_start`, every first slot goes with every first wait, whatever collides on the way.
    """
    choices = []
    for loop, waits in zip(scenario.loops, scenario.wait_sets, strict=True):
        choices.append({})
        for period in (wait for wait in waits if not loop.obstacle(wait)):
            late = product(range(1, waits[-1]), waits) if any_start else product(range(1, period), [period])
            for slot, wait in [*product([0], waits), *late]:
                alone = Scenario([replace(loop, period=period, first_slot=slot)], waits=waits, horizon=60)
                used = frozenset(range((slot + wait) % period, 12, period))
                choices[-1][used] = min(periodic_cost(alone, period, wait), choices[-1].get(used, math.inf))
    return min(
        sum(own[used] for own, used in zip(choices, slots, strict=True))
        for slots in product(*choices)
        if sum(map(len, slots)) == len(frozenset().union(*slots))
    )


@given(seeds)
@settings(max_examples=7)
def test_it_agrees_with_brute_force_and_more_room_costs_no_more(seed):
    scenario = small(seed)
    cost = best_schedule(arrange(scenario)).cost
    low, high = (by_brute_force(scenario, any_start) for any_start in (True, False))
    assert low * (1 - 1e-6) <= cost <= high * (1 + 1e-6)
    assert cost <= best_schedule(scenario).cost
    further = min({2, 3, 4, 6} - set(scenario.waits))
    for roomier in (
        scenario.override(channels=2),
        replace(scenario, waits=sorted([*scenario.waits, further])),
    ):
        assert best_schedule(arrange(roomier)).cost <= high * 1.001  # it leaves a smaller saving alone


@given(seeds)
@settings(max_examples=9)
def test_it_keeps_what_was_given_and_never_costs_more(seed):
    scenario = small(seed, given=True)
    arranged = arrange(scenario)
    assert best_schedule(arranged).cost <= best_schedule(scenario).cost
    for loop, period, slot in zip(scenario.loops, arranged.periods, arranged.first_slots, strict=True):
        assert loop.period in (None, period) and loop.first_slot in (0, slot)
    assert Scenario.load(arranged.to_dict()) == arranged


@pytest.mark.parametrize(
    ("scenario", "before", "after", "period"),
    [
        (replace(HART, same_start=True), 0.360, 0.181, 25),
        (MAGLEVS, 0.376, 0.123, 5),
        (HOPPING, 0.746, 0.442, 16),
    ],
)
def test_the_defaults_are_named_and_arranging_saves_what_it_says(scenario, before, after, period):
    usual, arranged = BestPeriodic(scenario), BestPeriodic(arrange(scenario))
    assert (usual.expected_cost, arranged.expected_cost) == pytest.approx((before, after), abs=6e-4)
    assert set(arranged.periods) == {period}
    assert "given the reservation period" in usual.searched and "the first slot" in usual.searched
    low, high = compare(arranged.scenario, {"it": arranged}, episodes=200)["it"].cost_ci
    assert abs(arranged.expected_cost - (low + high) / 2) < high - low


def test_round_robin_is_refused_for_the_true_reason():
    with pytest.raises(InputError, match=r"reservation periods are 4, 4, 4, 8, 8\. Try --arrange"):
        RoundRobin(MAGLEVS)
    assert RoundRobin(arrange(MAGLEVS)).periods == (5,) * 5


def test_design_says_what_arranging_would_save(cli):
    HOPPING.save("hop.toml")
    assert "falls from 0.7455 to 0.4416, by 41%" in " ".join(cli("design", "hop.toml")[1].split())
    code, out, err = cli("design", "hop.toml", "--arrange")
    assert code == 0 and "falls from" not in " ".join(out.split()) and "period = 16  first_slot = 9" in err


@pytest.mark.parametrize(
    "command",
    [
        "benchmark --episodes 2",
        "sweep --episodes 2 --alpha 0",
        "simulate --horizon 400",
        "export --out c",
        "train --steps 256 --out run",
    ],
)
def test_the_other_commands_run_the_arranged_scenario(cli, command):
    HOPPING.save("hop.toml")
    name, *options = command.split()
    code, _, err = cli(name, "hop.toml", *options, "--arrange")
    assert code == 0 and "first_slot = " in err


def test_a_sweep_arranges_each_number_of_channels():
    costs = [point.cost for point in sweep(HART, [], [25], channels=[1, 2], episodes=20, arrange=True).points]
    assert len(costs) == 2 and costs[0] == pytest.approx(costs[1], rel=0.03)


def test_the_built_in_tasks_spend_no_time_on_it(monkeypatch):
    monkeypatch.setattr(_advice, "best_schedule", lambda _: pytest.fail("it searched"))
    assert not any(list(_advice.advice(Scenario.load(name), False)) for name in BUILTIN_SCENARIOS)


@pytest.mark.parametrize("horizon", [200, 10_000])
def test_where_costs_explode_the_schedule_that_grows_slowest_is_taken(horizon):
    loops = [Loop(A, 1, R=0.01, noise_variance=1, loss=0.3) for A in (1, 1.25, 1.5)]
    policy = BestPeriodic(Scenario(loops, max_wait=6, horizon=horizon))
    assert policy.periods == (4, 4, 2)
    assert ("none is mean-square stable" in policy.description) == (horizon > 200) != policy.proven


def test_a_tiny_saving_changes_nothing_and_a_long_horizon_names_its_limit(monkeypatch):
    slow = Loop(0.1, 1, noise_variance=1, count=3)
    scenario = Scenario([slow], waits=[4, 8, 16], horizon=10_000, same_start=True)
    assert arrange(scenario) is scenario
    monkeypatch.setattr("stmpc_gym.design._arrange._WORTHWHILE", 0)
    assert arrange(other := scenario.override(horizon=10_001)) is not other
    with pytest.raises(InputError, match="only up to a horizon of 8,"):
        arrange(scenario.override(horizon=10**7))


def test_many_unlike_loops_get_the_hint_without_the_search(monkeypatch):
    monkeypatch.setattr(_advice, "arrange", lambda _: pytest.fail("it searched"))
    loops = [Loop(0.99 - index / 1000, 1, noise_variance=1) for index in range(9)]
    assert "--arrange tries others" in next(_advice.advice(Scenario(loops, waits=[25, 50, 100]), False))


@pytest.mark.parametrize("scenario", [HART, replace(HOPPING, same_start=False)])
def test_where_the_waits_have_a_common_factor_the_defaults_leave_nothing_to_arrange(scenario):
    assert len(set(scenario.first_slots)) == len(scenario.loops)
    assert arrange(scenario) is scenario


def test_more_loops_than_lanes_share_them_evenly():
    scenario = Scenario([Loop(0.9, 1, count=9)], waits=[4, 8, 12])
    assert sorted(np.bincount(np.array(scenario.first_slots) % 4)) == [2, 2, 2, 3]


def test_the_longest_waits_of_wirelesshart_work():
    tanks = Loop(plant="quadruple-tank", noise_variance=0.001, count=2)
    scenario = Scenario([tanks], slot_seconds=0.01, waits=[1600, 3200], horizon=20_000)
    (result,) = compare(scenario, "periodic:3200", episodes=200).results
    assert result.cost == pytest.approx(Periodic(scenario, 3200).expected_cost, rel=0.1)
