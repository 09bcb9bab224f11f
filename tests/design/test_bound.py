import control
import numpy as np
import pytest
from hypothesis import given, settings
from scipy.linalg import block_diag
from scipy.optimize import linprog

from stmpc_gym.benchmark import compare
from stmpc_gym.design import lower_bound
from tests.support import scenarios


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


@settings(max_examples=8)
@given(scenarios(horizon=3000))
def test_no_policy_lies_significantly_below_the_bound(scenario):
    report = compare(scenario, ["mpc", "random", "best-periodic", "noise-aware", "lookahead"], episodes=8)
    for result in report.results:
        assert result.cost + 2 * (result.cost_ci[1] - result.cost) > report.lower_bound
