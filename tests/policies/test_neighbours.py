"""The schedulers of the neighbouring literature."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings

import stmpc_gym.policies
from stmpc_gym import Loop, Scenario
from stmpc_gym.benchmark import compare, simulate
from stmpc_gym.design import designers
from tests.support import random_loop, scenarios


def copied(name):
    """As a user would run it, outside the package."""
    path = Path(stmpc_gym.policies.__file__).with_name(f"_{name}.py")
    assert not re.search(r"\._[a-z]|import _", path.read_text(encoding="utf-8"))
    return runpy.run_path(str(path))[name.title()]


@settings(max_examples=12)
@given(scenarios())
def test_they_keep_to_the_mask_on_any_network(scenario):
    for policy in (
        copied("whittle")(scenario, True),
        copied("whittle")(scenario, False),
        copied("lyapunov")(scenario, 1),
    ):
        assert not any(decision.repaired for decision in simulate(scenario, policy).decisions)


@pytest.mark.parametrize("seed", range(5))
def test_alone_on_the_network_whittle_takes_the_best_period(seed):
    scenario = Scenario([random_loop(np.random.default_rng(seed))], max_wait=8, horizon=30)
    waits = {decision.wait for decision in simulate(scenario, copied("whittle")(scenario, True)).decisions}
    assert waits == {designers(scenario)[0].best_period(0)}


def test_lyapunov_takes_the_longest_wait_over_which_the_value_falls():
    loop = Loop([[1, 0.1], [0.2, 1]], [0, 0.1], noise_variance=0.01)
    policy = copied("lyapunov")(scenario := Scenario([loop], max_wait=12), 1)
    table, trace = policy.control.tables[0], simulate(scenario, policy)
    L, P = table.at(table.period)
    assert table.period == 1
    decay = np.abs(np.linalg.eigvals(loop.A - loop.B @ L)).max() ** 2

    def falls(start, wait):
        x, u, value = start, -table.at(wait)[0] @ start, start @ P @ start
        return all((x := loop.A @ x + loop.B @ u) @ P @ x <= value * decay ** (k + 1) for k in range(wait))

    expected = [
        max([1, *(w for w in d.feasible if falls(trace.states[0][d.slot], w))]) for d in trace.decisions
    ]
    assert [decision.wait for decision in trace.decisions] == expected
    assert len(set(expected)) > 2


@pytest.mark.slow
@pytest.mark.usefixtures("rough_tuning")
def test_tuned_neither_is_a_straw_man():
    report = compare("two-loop", ["whittle", "lyapunov", "mpc"], episodes=200)
    assert max(report["whittle"].cost, report["lyapunov"].cost) < 0.8 * report["mpc"].cost
