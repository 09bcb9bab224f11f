import re
from dataclasses import replace

import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stmpc_gym import InputError, Loop, Scenario
from stmpc_gym.design import control_law, designers, slot_price
from stmpc_gym.design._riccati import NumericalError, lift, solve_riccati
from stmpc_gym.scenario import random_scenario
from tests.support import ALIASED, random_loop


def test_the_papers_table():
    (table,) = control_law("paper-single").tables
    np.testing.assert_allclose(table.P.ravel(), [1.6972, 1.7295, 1.8850, 2.0840, 2.3028], atol=5e-5)
    np.testing.assert_allclose(table.L.ravel(), [0.6972, 0.4591, 0.3449, 0.2774, 0.2324], atol=5e-5)
    (table,) = control_law(Scenario.load("paper-single").override(max_wait=15)).tables
    np.testing.assert_allclose(table.P.ravel()[:2], [1.8323, 1.7391], atol=5e-5)
    lifted = lift(Scenario.load("paper-single").loops[0].model, 5)
    assert (lifted.R.ravel()[1:].tolist(), lifted.N.ravel()[1:].tolist()) == (
        [1, 3, 8, 18, 35],
        [0, 1, 3, 6, 10],
    )


def minimise_open_loop(loop, x0, wait, period, moves=40):
    """Least squares over inputs held for `wait`, then `period` slots each. Gives the cost and u(0)."""
    roots = np.linalg.cholesky(loop.Q).T, np.linalg.cholesky(loop.R).T
    inputs = np.eye(moves * loop.inputs + 1)[1:].reshape(moves, loop.inputs, -1)  # as maps of (1, all inputs)
    x, rows = np.outer(x0, np.eye(inputs.shape[-1])[0]), []
    for u, slots in zip(inputs, [wait] + [period] * (moves - 1), strict=True):
        for _ in range(slots):
            rows += [roots[0] @ x, roots[1] @ u]
            x = loop.A @ x + loop.B @ u
    stacked = np.vstack(rows)
    best = np.linalg.lstsq(stacked[:, 1:], -stacked[:, 0])[0]
    return np.sum((stacked[:, 0] + stacked[:, 1:] @ best) ** 2), best[: loop.inputs]


@pytest.mark.parametrize("seed", range(8))
def test_tables_minimise_the_open_loop_cost(seed):
    generator = np.random.default_rng(seed)
    loop = random_loop(generator, radius=1.05)
    (table,) = control_law(Scenario([loop], waits=[1, 2, 4, 7], period=4)).tables
    for wait, L, P in zip(table.waits, table.L, table.P, strict=True):
        x0 = generator.normal(size=loop.states)
        cost, first_input = minimise_open_loop(loop, x0, wait, 4)
        assert x0 @ P @ x0 == pytest.approx(cost, rel=1e-6)
        np.testing.assert_allclose(-L @ x0, first_input, atol=1e-6)


@given(st.integers(0, 10**6))
def test_the_every_slot_gain_is_dlqr(seed):
    loop = random_loop(np.random.default_rng(seed), radius=1.5)
    (table,) = control_law(Scenario([loop], max_wait=2), 1).tables
    K, P, _ = control.dlqr(loop.A, loop.B, loop.Q, loop.R)
    np.testing.assert_allclose(table.L[0], K, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(table.P[0], P, rtol=1e-6, atol=1e-9)


def test_an_unsound_riccati_solution_is_caught():
    with pytest.raises(NumericalError, match="fails its check"):
        solve_riccati(lift(Loop(**ALIASED).model, 4), 4)
    with pytest.raises(InputError, match=r'loop "blind": the Riccati solution .* fails its check.* Q weighs'):
        control_law(Scenario([Loop(1, 1, Q=0, name="blind")]))


@pytest.mark.parametrize(
    "plant", [*({"A": A, "B": 1, "continuous": False} for A in (2, 50)), {"plant": "batch-reactor"}]
)
def test_overflow_names_the_longest_wait_that_works(plant):
    scenario = Scenario([Loop(**plant)], max_wait=256, slot_seconds=0.05)
    with pytest.raises(InputError, match="longest wait that works") as refusal:
        control_law(scenario)
    longest = int(re.search(r"works is (\d+)", str(refusal.value))[1])
    assert np.isfinite(control_law(scenario.override(max_wait=longest)).tables[0].P).all()
    with pytest.raises(InputError):
        control_law(scenario.override(max_wait=longest + 1))


def test_variants_that_have_the_same_gains_design_them_once():
    scenario = Scenario([random_loop(np.random.default_rng(77))], horizon=50)
    (table,) = control_law(scenario).tables
    for variant in ({"horizon": 51}, {"alpha": 7}, {"channels": 2}):
        assert control_law(scenario.override(**variant)).tables[0] is table
    loop = scenario.loops[0]
    for keys in ({"R": 2 * loop.R}, {"Q": 2 * loop.Q}, {"B": 2 * loop.B}, {"K": table.L[-1]}, {"delay": 1}):
        (other,) = control_law(Scenario([replace(loop, **keys)])).tables
        assert not np.array_equal(other.P, table.P)


@pytest.mark.parametrize("seed", range(6))
def test_rounding_does_not_decide_the_best_periods_at_the_clearing_price(seed):
    scenario = random_scenario(seed, loops=6, channels=1)
    price = slot_price(scenario)
    below, above = (
        [designer.best_period(price * factor) for designer in designers(scenario)]
        for factor in (1 - 1e-13, 1 + 1e-13)
    )
    assert below == above and sum(1 / period for period in above) <= 1 + 1e-9
