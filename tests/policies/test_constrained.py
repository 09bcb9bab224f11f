"""Constrained MPC, against the uncondensed problem and against a textbook QP."""

import runpy
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from scipy.linalg import block_diag, null_space, solve_triangular
from scipy.optimize import nnls
from scipy.stats import norm

from stmpc_gym import InputError, Loop, Scenario
from stmpc_gym.benchmark import compare, simulate
from stmpc_gym.benchmark._standard import default_policies
from stmpc_gym.design import designers
from stmpc_gym.policies import Constrained, NoiseAware, SelfTriggeredMPC
from stmpc_gym.runtime import NetworkManager, export_c
from tests.real import real_scenarios
from tests.support import any_action, make, play

SCRIPT = runpy.run_path(str(Path(__file__).parents[2] / "baselines/limits.py"))
drones = SCRIPT["drones"]


def minimise(H, equalities, targets, G, h):
    """z'Hz subject to the equalities and G z <= h, by Lawson and Hanson's least-distance method."""
    N, start = null_space(equalities), np.linalg.lstsq(equalities, targets)[0]
    start = start - N @ np.linalg.solve(N.T @ H @ N, N.T @ H @ start)
    N = solve_triangular(np.linalg.cholesky(N.T @ H @ N), N.T, lower=True).T
    E = np.vstack([-(G @ N).T, G @ start - h])
    unit = np.eye(len(E))[-1]
    residual = E @ nnls(E, unit, maxiter=10**5)[0] - unit
    z = start - N @ residual[:-1] / residual[-1]
    return z, z @ H @ z


def uncondensed(loop, terminal, x, wait, period, moves):
    """Every slot's state is a variable. Without noise, the margin is 0.5 % of each trip limit."""
    model, held = loop.model, np.repeat(np.arange(moves), [wait] + [period] * (moves - 1))
    (n, m), slots = model.B.shape, len(held)
    weights = [model.Q] * slots + [terminal] + [count * model.R for count in np.bincount(held)]
    H = block_diag(*weights, (loop.trip.cost if loop.trip else 1) * np.eye(moves))
    pick = np.eye(len(H))
    states = pick[: (slots + 1) * n].reshape(slots + 1, n, -1)
    inputs, slacks = pick[(slots + 1) * n : -moves].reshape(moves, m, -1), pick[-moves:]
    steps = [states[k + 1] - model.A @ states[k] - model.B @ inputs[held[k]] for k in range(slots)]
    rows = [
        (side * u, side * end)
        for move in inputs
        for side, ends in zip((-1, 1), loop.input_bounds, strict=True)
        for u, end in zip(move, ends, strict=True)
    ]
    for side, ends in zip((-1, 1), loop.trip.bounds if loop.trip else (), strict=False):
        for i in np.flatnonzero(np.isfinite(ends)):
            size = side * ends[i]
            rows += [
                (side * states[k + 1, i] - size / 200 * slacks[held[k]], 0.995 * size) for k in range(slots)
            ]
    G, h = map(np.array, zip(*(row for row in rows if np.isfinite(row[1])), strict=True))
    z, cost = minimise(H, np.vstack([states[0], *steps]), np.append(x, np.zeros(slots * n)), G, h)
    return inputs[0] @ z, cost


@pytest.mark.parametrize("seed", range(8))
def test_inputs_scores_and_waits_are_those_of_the_uncondensed_problem(seed):
    generator = np.random.default_rng(seed)
    n, m = 2 + seed % 2, 1 + seed // 2 % 2
    A = generator.normal(size=(n, n))
    A *= (1.03 if seed % 3 else 0.9) / np.abs(np.linalg.eigvals(A)).max()
    B, x = generator.normal(size=(n, m)), generator.normal(size=n)
    keys = {"R": 0.1, "alpha": 0.5, "delay": int(seed == 5), "initial_state": x}
    free = simulate(Scenario([Loop(A, B, **keys)], max_wait=3, period=3, horizon=9))
    keys["input_limit"] = {
        "low": -0.5 * np.abs(free.inputs[0]).max(),
        "high": 0.7 * np.abs(free.inputs[0]).max(),
    }
    if seed >= 4:
        keys["trip"] = {
            "limits": {"low": -0.9 * np.abs(free.states[0][2:]).max(axis=0), "high": 9},
            "cost": 0.01,
        }
    scenario = Scenario([Loop(A, B, **keys)], max_wait=3, period=3)
    policy, loop = Constrained(scenario, base="mpc"), scenario.loops[0]
    observations = make(scenario).reset(seed=0)[0][None]
    seen = policy.layout.decode(observations).sample[0]

    moves = 50 if seed == 7 else 20  # that plant stays at its limits for long
    terminal = designers(scenario)[0].riccati(3)
    solutions = [uncondensed(loop, terminal, seen, wait, 3, moves) for wait in (1, 2, 3)]
    scores = np.array([cost for _, cost in solutions]) + 0.5 / np.arange(1, 4)
    assert (scores > 0.5 / np.arange(1, 4) + policy.control.tables[0].P @ seen @ seen + 1e-4).any()
    np.testing.assert_allclose(policy.scores(observations)[0], scores, rtol=1e-5)
    for action, (u, _) in enumerate(solutions):
        np.testing.assert_allclose(policy.inputs(observations, np.array([action]))[0], u, atol=1e-4)
        others = np.arange(3) != action
        assert (
            policy.predict(observations[0], action_masks=others)[0]
            == np.where(others, scores, np.inf).argmin()
        )


@settings(max_examples=7)
@given(real_scenarios(horizon=20))
def test_on_any_real_plants_the_shortcuts_find_the_least_score_within_the_hard_limits(scenario):
    policy = Constrained(scenario, NoiseAware(scenario, scenario.periods, 0.1))
    env = make(scenario, control=policy)
    observations = np.array([step[0] for step in play(env, any_action(env, 0))[0]])
    seen, actions = policy.layout.decode(observations), policy.predict(observations)[0]
    scores = np.where(seen.mask, policy.scores(observations), np.inf)
    np.testing.assert_allclose(
        scores[np.arange(len(actions)), actions], scores.min(axis=1), rtol=1e-6, atol=1e-9
    )
    for index, u in zip(seen.loop, policy.inputs(observations, actions), strict=True):
        low, high = scenario.loops[index].input_bounds
        assert (low <= u[: len(low)]).all() and (u[: len(low)] <= high).all()


@pytest.mark.parametrize(("name", "base"), [("constrained", "noise-aware"), ("constrained-mpc", "mpc")])
def test_where_no_limit_is_active_its_episodes_are_those_of_its_base(name, base, rough_tuning):
    keys = {
        "noise_variance": 1,
        "loss": 0.2,
        "alpha": 1,
        "input_limit": 60,
        "trip": {"limits": 80, "cost": 9},
    }
    scenario = Scenario([Loop(1, 1, **keys), Loop(0.8, 1, delay=1, **keys)], horizon=60)
    own, usual = compare(scenario, [name, base], episodes=9).results
    np.testing.assert_allclose(own.episode_costs, usual.episode_costs, rtol=1e-6)  # it sees float32
    assert (own.control, own.mean_interval) == (name, usual.mean_interval)


@pytest.mark.slow
@pytest.mark.parametrize("case", [1, 2, 3])
def test_on_the_drones_it_costs_what_a_textbook_qp_does_and_never_trips(case):
    scenario = list(SCRIPT["cases"]().values())[case]
    rows = {
        "ours": Constrained(scenario, NoiseAware(scenario, 4, 0)),
        "qp": SCRIPT["TextbookQP"],
        "clipped": "round-robin",
    }
    ours, qp, clipped = compare(scenario, rows, episodes=2).results
    assert ours.cost < 1.05 * qp.cost < 0.5 * clipped.cost
    assert (ours.trips, ours.ran_away) == (0, 0)


def landing(trip_cost, age):
    """Where the first input puts a state that is close to its limit, and dear to move."""
    trip = {"limits": 2, "cost": trip_cost}
    loop = Loop(0.5, 1, Q=1e-3, R=1, noise_variance=0.01, loss=0.1, trip=trip, initial_state=3.9)
    policy = Constrained(Scenario([loop], max_wait=1), base="mpc")
    observation = make(policy.scenario).reset(seed=0)[0]
    observation[policy.layout.ages] = age
    return 1.95 + policy.inputs(observation[None], np.array([0])).item()


def test_the_margin_follows_from_what_a_trip_costs_and_grows_with_the_age():
    noise_cost = 1e-3 * 0.01 / (1 - 0.5**2)  # per slot
    for trip_cost in (1e2, 1e5):
        deviations = norm.isf(0.1 * noise_cost / trip_cost)
        margins = [2 - landing(trip_cost, age) for age in (0, 1)]
        assert margins == pytest.approx(deviations * 0.1 * np.sqrt([1, 1.25]), rel=0.01)


def drone(position=5, slot_seconds=0.02, wait=4, seconds=6, **keys):
    (loop, *_) = drones(1).loops
    A, B = [[0, 1, 0], [0, 0, 9.81], [0, 0, 0]], [0, 0, 1]
    usual = {"Q": loop.Q, "R": loop.R, "input_limit": 1, "initial_state": [position, 0, 0]}
    loop = Loop(A, B, continuous=True, **usual | keys)
    return Scenario([loop], slot_seconds=slot_seconds, waits=[wait], horizon=round(seconds / slot_seconds))


def row(scenario, episodes=1):
    return compare(scenario, ["constrained"], episodes=episodes)["constrained"]


@pytest.mark.slow
def test_a_plan_is_as_long_as_the_manoeuvre_whatever_the_slot():
    coarse, fine = (row(drone(slot_seconds=seconds, wait=1)) for seconds in (0.02, 0.002))
    assert (fine.cost, fine.flags) == (pytest.approx(coarse.cost, rel=0.02), ("own-gains",))


@pytest.mark.slow
def test_also_for_a_plant_that_grows_fast():
    A, B = "[0 0 1 0; 0 0 0 1; 0 9.81 0 0; 0 65.4 0 0]", [0, 0, 2, 6.667]
    limits = {"low": [-3, -2, -2.1, -2.5], "high": [10, 9, 8, 7]}
    keys = {"input_limit": {"low": -12, "high": 10}, "trip": {"limits": limits, "cost": 1e6}}
    cart = Loop(A, B, continuous=True, Q=[10, 1, 1, 1], R=0.1, initial_state=[4, 0, 0, 0], **keys)
    result = row(Scenario([cart], slot_seconds=0.02, max_wait=4, horizon=300))
    assert (result.cost, result.trips) == (pytest.approx(28.7, rel=0.01), 0)


@pytest.mark.slow
def test_a_drone_that_rides_its_speed_limit_does_not_trip():
    trip = {"limits": [np.inf, 2, np.inf], "cost": 1e4}
    result = row(drone(8, input_limit=3, trip=trip, E=[0, 1, 0], noise_variance=1e-4), episodes=10)
    assert (result.cost, result.trips) == (pytest.approx(18.3, rel=0.03), 0)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_on_random_plants_it_costs_what_one_programme_over_the_whole_manoeuvre_does(seed):
    scenario = SCRIPT["random_manoeuvre"](seed)
    scenario = scenario.override(horizon=scenario.horizon // 2)
    least, result = SCRIPT["least_cost"](scenario), row(scenario)
    assert (result.cost, result.trips) == (pytest.approx(least, rel=0.02), 0)


def test_a_heater_that_cannot_cool_needs_no_endless_plan():
    for A in (0.95, 1):
        heater = Loop(A, 1, input_limit={"low": 0, "high": 1}, initial_state=3)
        trace = simulate(Scenario([heater], max_wait=2, horizon=4), "constrained-mpc")
        assert np.abs(trace.inputs[0]).max() < 1e-3


def test_the_standard_table_leaves_it_out_where_its_programmes_would_take_long(monkeypatch):
    monkeypatch.setattr("stmpc_gym.benchmark._standard._too_slow", lambda *_: [])
    monkeypatch.setattr("stmpc_gym.benchmark._standard._PATIENCE", 1)
    assert default_policies(drone(5), 100, among=["constrained"]) == ({}, ["constrained"])


@pytest.mark.parametrize(("position", "matter"), [(1.5, False), (5, True)])
def test_the_standard_table_has_it_where_limits_matter(position, matter):
    report = compare(drone(position), episodes=1)
    assert report["noise-aware"].loops[0].saturation > 0
    assert ("constrained" in [result.policy for result in report.results]) == matter
    assert ("saved little in a trial" in " ".join(report.notes)) != matter


@pytest.mark.parametrize("start", [3.0, 1e12])
def test_a_hopeless_state_gets_the_best_input_within_the_hard_limits(start):
    loop = Loop(
        1.5, 1, input_limit={"low": -1, "high": 2}, trip={"limits": 0.1, "cost": 9}, initial_state=start
    )
    assert simulate(Scenario([loop], horizon=3), "constrained-mpc").inputs[0][0] == pytest.approx(-1)


def test_a_failed_solve_gives_the_best_first_input_which_clipping_is_not(monkeypatch):
    monkeypatch.setattr("daqp.solve", lambda H, *_: (np.full(len(H), np.nan), 0, -1, {}))
    loop = Loop(0.9, [[1, 1]], R=[0.01, 1], input_limit=[1, 9], initial_state=5)
    scenario = Scenario([loop], max_wait=1, horizon=1)
    P = designers(scenario)[0].riccati(1).item()
    second = -P * (0.9 * 5 - 1) / (1 + P)  # the first input is at its limit, and the second makes up for it
    assert simulate(scenario, "constrained-mpc").inputs[0][0] == pytest.approx([-1, second])
    assert "solver-failed" in row(scenario).flags


def test_a_loop_keeps_its_own_gain():
    scenario = Scenario(
        [Loop([[1, 1], [0, 1]], [0, 1], K=[0.2, 0.8], input_limit=1, initial_state=[20, 0])], max_wait=1
    )
    np.testing.assert_allclose(
        *(simulate(scenario, name).inputs[0] for name in ("constrained-mpc", "mpc")), atol=1e-5
    )


def test_it_runs_outside_the_simulator_and_under_a_learner_but_not_as_c(tmp_path):
    scenario = drones(5, horizon=60)
    policy = Constrained(scenario, base="mpc")
    trace, manager = simulate(scenario, policy), NetworkManager(policy, horizon=60)
    for slot in range(60):
        for index, command in manager.step({i: trace.states[i][slot] for i in manager.due}).items():
            assert command.input == pytest.approx(trace.inputs[index][slot])
    env = gym.make("stmpc/Network-v1", scenario=scenario, control="constrained-mpc")
    steps, _ = play(env, lambda observation, _: policy.predict(observation)[0])
    assert -sum(step[3] for step in steps) == pytest.approx(np.sum(trace.control_costs))
    with pytest.raises(InputError, match=r"Constrained is not a lookup table, so it cannot be exported"):
        export_c(policy, tmp_path)


def test_a_base_must_be_an_mpc_for_this_scenario():
    for base, message in (
        ("lookahead", "unknown base"),
        (SelfTriggeredMPC("integrator"), "another scenario"),
        (3, "but must be"),
    ):
        with pytest.raises(InputError, match=message):
            Constrained("two-loop", base)


@pytest.mark.parametrize("suffix", ["toml", "json", "yaml"])
def test_unequal_trip_limits_are_kept_in_a_file(tmp_path, suffix):
    loop = Loop(np.eye(2) / 2, [1, 1], trip={"limits": {"low": [-1, -np.inf], "high": 3}, "cost": 5})
    (scenario := Scenario([loop])).save(path := tmp_path / f"trip.{suffix}")
    assert Scenario.load(path) == scenario
    assert Scenario.load(path).loops[0].trip.bounds.tolist() == [[-1, -np.inf], [3, 3]]
    equal = replace(loop, trip={"limits": {"low": -3, "high": 3}, "cost": 5})
    assert equal.trip.limits == (3, 3)
    for limits, message in (({"low": 1}, "at most 0"), ({"high": 0}, "holds 0"), ({"hi": 1}, "Did you mean")):
        with pytest.raises(InputError, match=message):
            replace(loop, trip={"limits": limits, "cost": 5})
