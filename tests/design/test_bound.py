import control
import numpy as np
import pytest
from hypothesis import given, settings
from scipy.linalg import block_diag
from scipy.optimize import linprog

from stmpc_gym import Loop, Scenario
from stmpc_gym.benchmark import compare
from stmpc_gym.design import lower_bound, tight_bound
from stmpc_gym.policies import Lookahead, NoiseAware
from tests.real import KEYS
from tests.support import random_loop, scenarios


@pytest.mark.parametrize(("name", "bound"), [("two-loop", 1.505), ("congested", 13.51)])
def test_known_bounds(name, bound):
    assert lower_bound(name) == pytest.approx(bound, rel=4e-4)


@given(scenarios())
def test_the_bound_solves_its_linear_programme(scenario):
    floor, costs = 0.0, []
    for loop, waits in zip(scenario.loops, scenario.wait_sets, strict=True):
        K, P, _ = control.dlqr(loop.A, loop.B, loop.Q, loop.R)
        G, W = K.T @ (loop.R + loop.B.T @ P @ loop.B) @ K, [0 * P]
        while len(W) < waits[-1]:
            W.append(loop.A @ W[-1] @ loop.A.T + loop.W)
        floor += np.trace(P @ loop.W)
        costs += [loop.alpha / wait + np.trace(G @ sum(W[:wait])) for wait in waits]
    each_slot_once = block_diag(*scenario.wait_sets), np.ones(len(scenario.loops))
    solution = linprog(costs, np.ones((1, len(costs))), [scenario.channels], *each_slot_once)
    assert lower_bound(scenario) == pytest.approx(floor + solution.fun, rel=1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("rough_tuning")
@settings(max_examples=3)
@given(scenarios(horizon=3000))
def test_no_policy_lies_significantly_below_the_bound(scenario):
    report = compare(scenario, ["mpc", "random", "best-periodic", "noise-aware", "lookahead"], episodes=8)
    for result in report.results:
        assert result.cost + 2 * (result.cost_ci[1] - result.cost) > report.lower_bound


@pytest.mark.parametrize(("name", "bound"), [("integrator", 0.5876), ("two-loop", 1.6436)])
def test_known_tight_bounds_and_their_convergence(name, bound):
    assert tight_bound(name) == pytest.approx(bound, rel=0.002)
    assert tight_bound(name, points=97) == pytest.approx(tight_bound(name), rel=0.001)


def test_the_tight_bound_is_that_of_plain_value_iteration():
    """Every input on a grid, for the integrator.

    Time is made uniform by staying put with some probability.
    """
    x, values, waits = np.linspace(-6, 6, 601), np.zeros(601), range(1, 10)
    costs, moves = [], []
    for i in waits:
        u, steps = (x - x[:, None]) / i, np.arange(i)  # from x to each mean
        costs.append(5 / i + 0.1 * i * u**2 + sum((x[:, None] + j * u) ** 2 + 0.1 * j for j in steps))
        moves.append(np.exp(-((x - x[:, None]) ** 2) / (0.2 * i)))
    moves = [move / move.sum(axis=1, keepdims=True) for move in moves]
    for _ in range(60):
        change = np.min(
            [
                ((c + m @ values).min(axis=1) - values) / i
                for i, c, m in zip(waits, costs, moves, strict=True)
            ],
            axis=0,
        )
        values += change - change[300]
    assert tight_bound("integrator") == pytest.approx(change[300], rel=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2, 3])
def test_no_policy_lies_below_the_tight_bound(seed):
    generator, loops = np.random.default_rng(seed), []
    keys = [
        {},
        {"gusts": KEYS["gusts"]},
        {"impulse_probability": 0.05, "impulse_variance": 2},
        {"measurement_variance": 0.1},
    ][seed % 4]
    while len(loops) < 1 + seed // 3:
        loops += [loop for loop in [random_loop(generator, **keys)] if loop.states <= 2]
    scenario = Scenario(loops, max_wait=5, horizon=8000)
    policies = {"aware": NoiseAware(scenario, scenario.periods, 0), "planned": Lookahead(scenario, width=4)}
    report = compare(
        scenario,
        policies | ({"adaptive": "adaptive"} if "gusts" in keys else {}),
        episodes=15 if seed % 4 else 5,
    )
    best = min(report.results, key=lambda result: result.cost)
    assert (
        (report.lower_bound or 0) <= report.tight_bound < best.cost_ci[1] + (best.cost_ci[1] - best.cost) / 2
    )
    assert len(loops) > 1 or best.cost < 1.1 * report.tight_bound


def test_where_the_tight_bound_holds_and_when_it_is_worked_out():
    assert 14.4 <= tight_bound("congested") < 15.5
    assert tight_bound("balance") is compare("two-loop", "mpc", episodes=2).tight_bound is None
    many = Scenario([Loop(1 - k / 1000, 1, noise_variance=1) for k in range(50)], max_wait=16, channels=5)
    with pytest.warns(UserWarning, match="skipped"):
        assert tight_bound(many) is None
