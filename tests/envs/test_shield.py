import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from stmpc_gym import InputError, Loop, Scenario
from stmpc_gym.benchmark import simulate
from stmpc_gym.design import control_law
from stmpc_gym.policies import Periodic
from stmpc_gym.simulation import ObservationLayout
from tests.support import FRAGILE, make, scenarios

SCENARIO = Scenario([Loop(**FRAGILE, initial_state=[1, 1])], max_wait=5, horizon=600)


def always_four(observation):
    return 3


def worst_allowed(observation):
    seen, (table,) = ObservationLayout(SCENARIO).decode(observation), control_law(SCENARIO).tables
    return np.where(seen.mask, table.P @ seen.sample @ seen.sample, -1).argmax()


def test_always_waiting_four_diverges_without_the_shield():
    assert simulate(SCENARIO, always_four).diverged


@pytest.mark.parametrize("policy", [always_four, "random", worst_allowed])
def test_any_agent_converges_with_the_shield(policy):
    trace = simulate(SCENARIO, policy, shield=True)
    samples = trace.states[0][[decision.slot for decision in trace.decisions]]
    values = (samples @ control_law(SCENARIO).tables[0].P[-1] * samples).sum(axis=1)
    assert (np.diff(values) < 0).all()
    assert np.abs(samples[-1]).max() < 1e-6


@given(scenarios(), st.integers(0, 10**6))
def test_the_shield_leaves_a_wait_and_no_unsafe_one(scenario, seed):
    tables, trace = control_law(scenario).tables, simulate(scenario, "random", seed=seed, shield=True)
    for decision in trace.decisions:
        assert decision.wait in decision.feasible
        if decision.slot and decision.received:
            table, x = tables[decision.loop], trace.states[decision.loop][decision.slot]
            values = dict(zip(table.waits, table.P @ x @ x, strict=True))
            assert table.period in decision.feasible
            assert max(values[wait] for wait in decision.feasible) <= values[table.period] * (1 + 1e-9)


@given(scenarios(), st.integers(0, 10**6), st.sampled_from([0, 1, 1e4]))
def test_the_shield_keeps_the_mpcs_choice(scenario, seed, alpha):
    assume(
        all(waits[-1] == period for waits, period in zip(scenario.wait_sets, scenario.periods, strict=True))
    )
    free, shielded = (simulate(scenario.override(alpha=alpha), seed=seed, shield=on) for on in (False, True))
    assert [decision.wait for decision in free.decisions] == [
        decision.wait for decision in shielded.decisions
    ]


@pytest.mark.parametrize("control", [lambda: "noise-aware", lambda: Periodic("two-loop", 2).control])
def test_the_shield_is_refused_under_other_gains(control):
    with pytest.raises(InputError, match="stability proof"):
        make("two-loop", shield=True, control=control())
